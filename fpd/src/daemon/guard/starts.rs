//! The processes that have lately started a program.

use std::sync::Arc;

use foldhash::HashMap;
use hashlink::LruCache;

use crate::engine::{Actor, SECOND};
use crate::trace::{Event, Op};

const PROCESSES: usize = 1024;
/// A process counts as launching for this long. After that, its reads are ordinary work.
const LAUNCHING: u64 = 30 * SECOND;
/// The most cold launches whose reads are followed.
const COLD_LAUNCHES: usize = 64;
/// What an open of an uncached file is taken to read: the file, within these bounds.
const LEAST_READ: u64 = 16 << 10;
const MOST_READ: u64 = 2 << 20;

pub struct Starts {
    /// By pid: when, and which program.
    execs: LruCache<u32, (u64, Arc<[u8]>)>,
    /// Those that have met an uncached file, with the time of their exec.
    cold: HashMap<u32, u64>,
}

impl Default for Starts {
    fn default() -> Self {
        Self { execs: LruCache::new(PROCESSES), cold: HashMap::default() }
    }
}

impl Starts {
    pub fn observe(&mut self, event: &Event) {
        match &event.op {
            Op::Exec(file) => drop(self.execs.insert(event.pid, (event.ts, file.path.clone()))),
            Op::Exit => {
                self.execs.remove(&event.pid);
                self.cold.remove(&event.pid);
            }
            _ => {}
        }
    }

    /// When the launch of this process began. For an older process, that is now.
    pub fn start_of(&self, pid: u32, now: u64) -> u64 {
        self.exec_of(pid, now).unwrap_or(now)
    }

    /// As far as the event tells, which is not the job.
    pub fn actor_of(&self, event: &Event) -> Actor {
        let program = self.execs.peek(&event.pid).map(|(_, program)| program.clone());
        let Event { pid, uid, comm, .. } = *event;
        Actor { pid, uid, comm, program: program.unwrap_or_default(), ..Actor::default() }
    }

    /// Notes an open of an uncached file of this size. If a launch made it, returns about how much
    /// that will read. A short launch is gone before its own counter can be asked.
    pub fn cold_open(&mut self, event: &Event, size: u64) -> u64 {
        let Some(started) = self.exec_of(event.pid, event.ts) else { return 0 };
        if self.cold.len() < COLD_LAUNCHES {
            self.cold.insert(event.pid, started);
        }
        size.clamp(LEAST_READ, MOST_READ)
    }

    /// The processes that are launching, and have met an uncached file.
    pub fn cold_launches(&mut self, now: u64) -> Vec<u32> {
        self.cold.retain(|_, started| now.abs_diff(*started) < LAUNCHING);
        self.cold.keys().copied().collect()
    }

    fn exec_of(&self, pid: u32, now: u64) -> Option<u64> {
        self.execs.peek(&pid).map(|&(at, _)| at).filter(|&at| now.abs_diff(at) < LAUNCHING)
    }
}
