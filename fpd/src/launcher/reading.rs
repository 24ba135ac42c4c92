//! How much a command's processes read, from their counters in `/proc`.
//!
//! Reads from the cache count too, so that a warm launch looks the same as a cold one.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use procfs::process::Process;

use super::tree::{self, Tree};

/// A command has stopped reading once it has read nothing for this long.
pub const QUIET: Duration = Duration::from_secs(1);

/// Fewer bytes between two looks are the wake-ups of an idle event loop, and no file.
const LEAST_READ: u64 = 512;

/// Follows when a command's processes last read.
pub struct Reading {
    pub last: Instant,
    counters: HashMap<i32, Counters>,
}

/// In bytes.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    read_by_calls: u64,
    read_from_disk: u64,
    mapped: u64,
}

impl Reading {
    pub fn since(start: Instant) -> Self {
        Self { last: start, counters: HashMap::default() }
    }

    pub fn look(&mut self, tree: &mut Tree) {
        let before = std::mem::take(&mut self.counters);
        for pid in tree.members() {
            let Some(now) = Counters::of(pid) else { continue };
            let then = before.get(&pid).copied().unwrap_or_default();
            let waits_for_disk = tree::stat(pid).is_some_and(|stat| stat.state == 'D');
            if waits_for_disk
                || now.read_by_calls >= then.read_by_calls + LEAST_READ
                || now.read_from_disk > then.read_from_disk
                || now.mapped > then.mapped
            {
                self.last = Instant::now();
            }
            self.counters.insert(pid, now);
        }
    }

    /// The counters of all processes at the last look. The kernel adds a reaped child's reads to its parent's.
    /// Forked workers map the same pages, so only the largest mapping counts.
    pub fn total(&self) -> Counters {
        self.counters.values().fold(Counters::default(), |total, it| Counters {
            read_by_calls: total.read_by_calls + it.read_by_calls,
            read_from_disk: total.read_from_disk + it.read_from_disk,
            mapped: total.mapped.max(it.mapped),
        })
    }
}

impl Counters {
    fn of(pid: i32) -> Option<Self> {
        let process = Process::new(pid).ok()?;
        let (read_by_calls, read_from_disk) =
            process.io().map_or((0, 0), |io| (io.rchar, io.read_bytes));
        let mapped = process.statm().ok()?.shared * rustix::param::page_size() as u64;
        Some(Self { read_by_calls, read_from_disk, mapped })
    }

    /// About how much was read between then and now.
    pub fn bytes_since(self, then: Self) -> u64 {
        let used = self.read_by_calls.saturating_sub(then.read_by_calls)
            + self.mapped.saturating_sub(then.mapped);
        used.max(self.read_from_disk.saturating_sub(then.read_from_disk))
    }
}
