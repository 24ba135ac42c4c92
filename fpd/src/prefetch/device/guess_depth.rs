//! How many requests may be in flight on a disk when a guess is to start.
//!
//! Many guesses are wrong. That costs nothing on a disk that serves them beside the launch's own reads,
//! but on one that serves a request at a time the launch waits for each. No record tells them apart at a
//! first launch, so the depth starts small, and grows only while reads come back without having queued.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use crate::prefetch::disks::{DiskRecord, Load};

/// On a disk of 100 requests a second, a first burst of 60 made a launch 0.6 s slower.
const LEAST: u64 = 3;
const MOST: u64 = 1024;
/// A read has not queued if it takes at most half as long again as it should, and this much.
const JITTER: Duration = Duration::from_millis(1);

pub struct GuessDepth(u64);

impl Default for GuessDepth {
    fn default() -> Self {
        Self(LEAST)
    }
}

impl GuessDepth {
    pub fn has_room(&self, in_flight: u64) -> bool {
        in_flight < self.0
    }

    /// `load` has arrived after so many round trips, which `took` this long together.
    pub fn note(&mut self, round_trips: u64, load: Load, took: Duration, disk: &DiskRecord) {
        let alone = disk.wait_for(round_trips as f64, Load::default()) + disk.service(load);
        self.0 = match took <= alone * 3 / 2 + JITTER {
            true => self.0.saturating_add(load.requests).min(MOST),
            false => self.0.saturating_sub(1).max(LEAST),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The depth after five rounds in which it is filled, on a disk that serves so many at a time.
    fn depth_on(side_by_side: u64) -> u64 {
        let latency = Duration::from_millis(10);
        let disk = DiskRecord { latency_seconds: latency.as_secs_f64(), ..DiskRecord::default() };
        let mut depth = GuessDepth::default();
        for _ in 0..5 {
            // The launch's own read is ahead of them.
            for ahead in 1..=depth.0 {
                let took = latency * (1 + ahead / side_by_side) as u32;
                depth.note(1, Load { requests: 1, bytes: 4096 }, took, &disk);
            }
        }
        depth.0
    }

    #[test]
    fn it_doubles_with_each_round_trip_until_the_disk_has_a_queue() {
        assert_eq!(depth_on(1000), LEAST << 5);
        assert!((8..=16).contains(&depth_on(8)), "{}", depth_on(8));
        assert_eq!(depth_on(1), LEAST);
    }
}
