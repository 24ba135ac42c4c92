//! Which processes are traced.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{CgroupArray, HashMap};
use fpd_common::settings::{Field, scope};

use super::kernel::{Address, Typed, offset, setting};
use super::mark::Mark;

/// Pid namespaces nested deeper than this cannot hold the daemon.
const PID_LEVELS: u64 = 8;

#[map]
static CGROUP: CgroupArray = CgroupArray::with_max_entries(1, 0);

/// Under tree scope, the thread groups that are traced.
#[map]
static TREE: HashMap<u32, u8> = HashMap::with_max_entries(32_768, 0);

#[inline(always)]
pub fn has_tree_scope() -> bool {
    setting!(scope) == scope::TREE.into()
}

/// Returns false if the table is full.
#[inline(always)]
pub fn join_tree(tgid: u32) -> bool {
    TREE.insert(tgid, 0, 0).is_ok()
}

#[inline(always)]
pub fn leave_tree(tgid: u32) {
    let _ = TREE.remove(tgid);
}

/// The task's thread group as the daemon numbers it, or 0 if the daemon cannot see it.
#[inline(always)]
pub fn visible_pid(task: Typed) -> u32 {
    if setting!(pid_namespace) == 0 {
        task.get(Field::TaskTgid)
    } else {
        nested_pid(task.address().follow(Field::TaskLeader).follow(Field::TaskThreadPid))
    }
}

/// The same for the thread itself.
#[inline(always)]
pub fn visible_thread(task: Typed) -> u32 {
    if setting!(pid_namespace) == 0 {
        task.get(Field::TaskPid)
    } else {
        nested_pid(task.address().follow(Field::TaskThreadPid))
    }
}

#[inline(never)]
fn nested_pid(pid: Address) -> u32 {
    let deepest = u64::from(pid.get::<u32>(Field::PidLevel));
    for level in 1..PID_LEVELS {
        let number = pid.at(Field::PidNumbers).plus(level * offset(Field::UpidSize));
        if level > deepest {
            break;
        }
        if number.follow(Field::UpidNs).get::<u32>(Field::PidNsInum)
            == setting!(pid_namespace) as u32
        {
            return number.get(Field::UpidNr);
        }
    }
    0
}

/// The current process.
pub struct Process {
    pub task: Typed,
    pub tgid: u32,
    pub pid: u32,
    pub mark: Option<&'static mut Mark>,
}

impl Process {
    /// The current process, if it is in scope or is the daemon.
    #[inline(always)]
    pub fn current(task: Typed) -> Option<Self> {
        Self::in_scope(task, Mark::of(task.get(Field::TaskTgid)))
    }

    /// The same with the time, if it is watched. That is rare, so it is asked first.
    #[inline(always)]
    pub fn current_if_watched(task: Typed) -> Option<(Self, u64)> {
        let mark = Mark::of(task.get(Field::TaskTgid))?;
        let now = mark.watched_now()?;
        Some((Self::in_scope(task, Some(mark))?, now))
    }

    #[inline(always)]
    fn in_scope(task: Typed, mark: Option<&'static mut Mark>) -> Option<Self> {
        let process = Self { task, tgid: task.get(Field::TaskTgid), pid: visible_pid(task), mark };
        let pid = process.pid;
        let in_scope = match setting!(scope) as u32 {
            _ if process.is_daemon() => true,
            _ if pid == 0 || process.mark.as_ref().is_some_and(|mark| mark.ours != 0) => false,
            scope::CGROUP => CGROUP.current_task_under_cgroup(0) == Ok(true),
            scope::TREE => TREE.get_ptr(process.tgid).is_some(),
            _ => true,
        };
        in_scope.then_some(process)
    }

    #[inline(always)]
    pub fn is_daemon(&self) -> bool {
        u64::from(self.pid) == setting!(own_pid)
    }

    #[inline(always)]
    pub fn watched(&self, now: u64) -> bool {
        self.mark.as_ref().is_some_and(|mark| mark.watched(now))
    }
}
