//! Names the program of a process whose exec the probes did not see.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use hashlink::LruCache;

use crate::trace::{Event, File, Flags, MAX_PATH, Op};

/// The engine forgets processes that are long silent, or too many. These limits are half of its
/// own, so that one which turns out to be alive is always introduced again.
const PROCESSES: usize = 8192;
const SILENCE_NANOS: u64 = 300_000_000_000;

pub struct RunningProcesses {
    /// When each process was last heard from.
    introduced: LruCache<u32, u64>,
}

impl Default for RunningProcesses {
    fn default() -> Self {
        Self { introduced: LruCache::new(PROCESSES) }
    }
}

impl RunningProcesses {
    /// The event to put before `event`, if that is the first of an unknown process.
    pub fn introduce(&mut self, event: &Event) -> Option<Event> {
        match event.op {
            Op::Exit => {
                self.introduced.remove(&event.pid);
                return None;
            }
            // A wait in `execve` comes before its exec, when the link may name either program.
            Op::Wait(_) => return None,
            Op::Fork { child } => drop(self.introduced.insert(child, event.ts)),
            _ => {}
        }
        let heard = self.introduced.insert(event.pid, event.ts);
        let known = heard.is_some_and(|at| event.ts.saturating_sub(at) < SILENCE_NANOS);
        if known || matches!(event.op, Op::Command(_) | Op::Exec(_)) {
            return None;
        }
        // Only the link is read. Following it could hang on the program's filesystem.
        let link = format!("/proc/{}/exe", event.pid);
        let target = std::fs::read_link(&link).ok()?;
        let path = target.as_os_str().as_bytes();
        let mut program = File::named(path.strip_suffix(b" (deleted)").unwrap_or(path));
        // The kernel gives the link to root if the process's own user may not look into it.
        let owner = std::fs::symlink_metadata(&link).ok()?.uid();
        program.flags.set(Flags::PRIVILEGED, owner != event.uid);
        (program.path.len() <= MAX_PATH).then_some(Event { op: Op::Running(program), ..*event })
    }
}
