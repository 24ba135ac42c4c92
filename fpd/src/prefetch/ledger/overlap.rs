//! Turns the waiting that each process was spared into time that its command has gained.
//!
//! Time is cut into short intervals, and two things are taken off within each:
//!
//! - Processes of one command that run side by side, as in a parallel build, would have waited side
//!   by side too. Only the one that was spared the most counts.
//! - A process that uses pages as soon as they arrive spends that interval waiting after all. That
//!   takes off at most half, since its reads were at least made side by side.

use std::time::Duration;

use foldhash::HashMap;

use crate::engine::LaunchId;

pub const INTERVAL: Duration = Duration::from_millis(20);

/// A process's use of prefetched pages.
pub struct Use {
    /// The outermost launch that has an account, of those that led to the process.
    pub command: LaunchId,
    pub pid: u32,
    pub spared: Duration,
    /// The pages were requested so recently that they have only just arrived.
    pub fresh: bool,
    pub at: u64,
}

#[derive(Default)]
pub struct Overlap {
    interval_start: u64,
    /// In the current interval: by pid, and what each command has been credited with.
    processes: HashMap<u32, Process>,
    commands: HashMap<LaunchId, Duration>,
}

#[derive(Default)]
struct Process {
    spared: Duration,
    waited: Duration,
}

impl Overlap {
    /// How much more the command has gained by this use.
    pub fn gain(&mut self, used: Use) -> Duration {
        if Duration::from_nanos(used.at.abs_diff(self.interval_start)) >= INTERVAL {
            self.interval_start = used.at;
            self.processes.clear();
            self.commands.clear();
        }
        let process = self.processes.entry(used.pid).or_default();
        process.spared += used.spared;
        if used.fresh {
            process.waited = INTERVAL;
        }
        let credited = self.commands.entry(used.command).or_default();
        let waited = process.waited.min(process.spared / 2);
        let gain = process.spared.saturating_sub(waited + *credited);
        *credited += gain;
        gain
    }
}
