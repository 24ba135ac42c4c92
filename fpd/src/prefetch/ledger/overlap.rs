//! Turns the waiting that each process was spared into time that its command has gained.
//!
//! Processes that run side by side, as in a parallel build, would have waited side by side too. So
//! time is cut into short intervals, and within each only the process that was spared the most counts.

use crate::clock::Moment;

use std::time::Duration;

use smallvec::SmallVec;

const INTERVAL: Duration = Duration::from_millis(20);
/// Past this many processes, an interval ends early.
const MAX_PROCESSES: usize = 256;

#[derive(Default)]
pub struct Overlap {
    interval_start: Moment,
    /// In the current interval: what each process was spared, and the most of those.
    processes: SmallVec<[(u32, Duration); 2]>,
    credited: Duration,
}

impl Overlap {
    /// How much more the command has gained, now that this process has been spared a wait.
    pub fn gain(&mut self, pid: u32, spared: Duration, now: Moment) -> Duration {
        if now.abs_diff(self.interval_start) >= INTERVAL || self.processes.len() >= MAX_PROCESSES {
            *self = Self { interval_start: now, ..Self::default() };
        }
        let known = self.processes.iter().position(|&(known, _)| known == pid);
        let total = known.map_or(spared, |at| self.processes.swap_remove(at).1 + spared);
        self.processes.push((pid, total));
        let gain = total.saturating_sub(self.credited);
        self.credited += gain;
        gain
    }
}
