//! The processes that a command has started, wherever they have moved.
//!
//! The command gets a session of its own, and we adopt its orphans. So its processes are our
//! descendants outside our session, even those that have turned themselves into daemons.

use std::process::Child;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use procfs::FromRead;
use procfs::process::Stat;
use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, waitpid};

/// How long processes have to end after SIGTERM, and then after SIGKILL.
const GRACE: Duration = Duration::from_secs(5);

/// Makes orphans our children, and not those of init.
pub fn adopt_orphans() -> rustix::io::Result<()> {
    rustix::process::set_child_subreaper(Some(getpid()))
}

#[derive(Default)]
pub struct Tree {
    /// For each process that was seen, whether it is the command's. Each is looked at only once.
    known: HashMap<i32, bool>,
}

impl Tree {
    /// The command's processes, those that have ended but are not reaped included.
    pub fn members(&mut self) -> Vec<i32> {
        let names = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids: HashSet<i32> =
            names.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
        self.known.retain(|pid, _| pids.contains(pid));
        let new = pids.iter().filter(|pid| !self.known.contains_key(pid));
        let mut new: Vec<Stat> = new.filter_map(|&pid| stat(pid)).collect();
        // Parents first. A process whose parent has just ended is left for the next time.
        loop {
            let before = new.len();
            new.retain(|process| {
                let verdict = self.is_member(process);
                self.known.extend(verdict.map(|verdict| (process.pid, verdict)));
                verdict.is_none()
            });
            if new.len() == before {
                break;
            }
        }
        self.known.iter().filter(|(_, member)| **member).map(|(&pid, _)| pid).collect()
    }

    fn is_member(&self, process: &Stat) -> Option<bool> {
        if process.ppid == getpid().as_raw_pid() {
            // Our session's leader has no pid if it is outside our pid namespace.
            let own_session = stat(process.ppid)?.session;
            Some(process.session != own_session)
        } else if process.ppid == 0 {
            Some(false)
        } else {
            self.known.get(&process.ppid).copied()
        }
    }

    /// The members that still run, after reaping those that we have adopted.
    pub fn running(&mut self, command: &mut Child) -> Vec<Pid> {
        let _ = command.try_wait();
        let members = self.members().into_iter().filter_map(Pid::from_raw);
        let ended = |pid: Pid| {
            pid != Pid::from_child(command)
                && matches!(waitpid(Some(pid), WaitOptions::NOHANG), Ok(Some(_)))
        };
        members.filter(|&pid| !ended(pid)).collect()
    }

    /// Whether nothing runs any more. It looks twice, since a process may fork and end while `/proc`
    /// is being read.
    pub fn is_empty(&mut self, command: &mut Child) -> bool {
        self.running(command).is_empty() && self.running(command).is_empty()
    }
}

/// Asks all of the command's processes to end, and kills those that do not. False if one survives
/// even that, as in a read from a dead server.
pub fn end(command: &mut Child, mut meanwhile: impl FnMut()) -> bool {
    let mut tree = Tree::default();
    for signal in [Signal::TERM, Signal::KILL] {
        let started = Instant::now();
        let mut told = HashSet::default();
        while started.elapsed() < GRACE {
            for pid in tree.running(command).into_iter().filter(|&pid| told.insert(pid)) {
                let _ = kill_process(pid, signal);
            }
            if tree.is_empty(command) {
                return true;
            }
            meanwhile();
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    false
}

/// The processor time of the members, and of the children that they have reaped.
pub fn cpu(tree: &mut Tree) -> Duration {
    let ticks = |it: Stat| it.utime + it.stime + (it.cutime + it.cstime).unsigned_abs();
    let ticks: u64 = tree.members().into_iter().filter_map(stat).map(ticks).sum();
    Duration::from_millis(ticks * 1000 / procfs::ticks_per_second().max(1))
}

pub fn stat(pid: i32) -> Option<Stat> {
    // A process's name may be any bytes.
    let text = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    Stat::from_read(String::from_utf8_lossy(&text).as_bytes()).ok()
}
