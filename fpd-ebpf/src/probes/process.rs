//! Which processes are traced, and whose pages are watched.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{CgroupArray, HashMap};
use fpd_common::settings::{Field, scope};

use super::kernel::{Address, Typed, offset, setting};

/// Page tracepoints are hot, so a process is watched only for this long and this many records.
const WATCH_NANOS: u64 = 30_000_000_000;
const WATCH_RECORDS: u32 = 65_536;

/// Pid namespaces nested deeper than this cannot hold the daemon.
const PID_LEVELS: u64 = 8;

#[map]
static CGROUP: CgroupArray = CgroupArray::with_max_entries(1, 0);

/// By thread group. Under tree scope, having an entry is being in scope.
#[map]
static MARKS: HashMap<u32, Mark> = HashMap::with_max_entries(32_768, 0);

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Mark {
    watch_until: u64,
    records_left: u32,
    /// The process reads for the daemon.
    ours: u32,
}

impl Mark {
    pub const PLAIN: Self = Self { watch_until: 0, records_left: 0, ours: 0 };
    pub const OURS: Self = Self { ours: 1, ..Self::PLAIN };

    #[inline(always)]
    pub fn watched(&self, now: u64) -> bool {
        self.records_left > 0 && now < self.watch_until
    }

    #[inline(always)]
    pub fn spend_record(&mut self) {
        self.records_left = self.records_left.saturating_sub(1);
    }

    /// Returns false if the table is full.
    #[inline(always)]
    pub fn put(self, tgid: u32) -> bool {
        MARKS.insert(tgid, self, 0).is_ok()
    }
}

#[inline(always)]
pub fn current_tgid() -> u32 {
    (bpf_get_current_pid_tgid() >> 32) as u32
}

#[inline(always)]
pub fn mark_of(tgid: u32) -> Option<&'static mut Mark> {
    // SAFETY: the map's values are preallocated and never freed. Threads may race on the
    // counters, which only blurs the budget.
    MARKS.get_ptr_mut(tgid).map(|mark| unsafe { &mut *mark })
}

#[inline(always)]
pub fn unmark(tgid: u32) {
    let _ = MARKS.remove(tgid);
}

/// The task's thread group as the daemon numbers it, or 0 if the daemon cannot see it.
#[inline(always)]
pub fn visible_pid(task: Typed) -> u32 {
    if setting(|all| &all.pid_namespace) == 0 {
        task.get(Field::TaskTgid)
    } else {
        nested_pid(task.follow(Field::TaskLeader).address().follow(Field::TaskThreadPid))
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
            == setting(|all| &all.pid_namespace)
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
    pub fn current() -> Option<Self> {
        let task = Typed::current_task();
        let (tgid, pid) = (task.get(Field::TaskTgid), visible_pid(task));
        let process = Self { task, tgid, pid, mark: mark_of(tgid) };
        let in_scope = match setting(|all| &all.scope) {
            _ if process.is_daemon() => true,
            _ if pid == 0 || process.mark.as_ref().is_some_and(|mark| mark.ours != 0) => false,
            scope::CGROUP => CGROUP.current_task_under_cgroup(0) == Ok(true),
            scope::TREE => process.mark.is_some(),
            _ => true,
        };
        in_scope.then_some(process)
    }

    #[inline(always)]
    pub fn is_daemon(&self) -> bool {
        self.pid == setting(|all| &all.own_pid)
    }

    #[inline(always)]
    pub fn watched(&self, now: u64) -> bool {
        self.mark.as_ref().is_some_and(|mark| mark.watched(now))
    }

    /// Starts reporting the pages that the process uses. Returns false if the table is full.
    #[inline(always)]
    pub fn watch(&self, now: u64) -> bool {
        Mark { watch_until: now + WATCH_NANOS, records_left: WATCH_RECORDS, ours: 0 }.put(self.tgid)
    }
}
