//! Names the program of a process whose exec the probes did not see.

use std::os::unix::ffi::OsStrExt;

use foldhash::HashSet;

use crate::trace::{Event, File, MAX_PATH, Op};

/// Past this many live processes the set starts afresh, which only costs lookups.
const PROCESSES: usize = 65_536;

#[derive(Default)]
pub struct Elders {
    introduced: HashSet<u32>,
}

impl Elders {
    /// The event to put before `event`, if that is the first of an unknown process.
    pub fn introduce(&mut self, event: &Event) -> Option<Event> {
        if self.introduced.len() >= PROCESSES {
            self.introduced.clear();
        }
        match event.op {
            Op::Exit => {
                self.introduced.remove(&event.pid);
                return None;
            }
            Op::Fork { child } => drop(self.introduced.insert(child)),
            _ => {}
        }
        if !self.introduced.insert(event.pid) || matches!(event.op, Op::Exec(_)) {
            return None;
        }
        // Only the link is read. Following it could hang on the program's filesystem.
        let link = std::fs::read_link(format!("/proc/{}/exe", event.pid)).ok()?;
        let path = link.as_os_str().as_bytes();
        let path = path.strip_suffix(b" (deleted)").unwrap_or(path);
        (path.len() <= MAX_PATH).then(|| Event { op: Op::Running(File::named(path)), ..*event })
    }
}
