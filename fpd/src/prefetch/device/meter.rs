//! Measures what a disk delivers while fpd keeps it supplied.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use crate::clock::Moment;
use crate::prefetch::disks::{DiskRecord, Load};

/// A measurement lasts at least this long, and takes in at least so many requests.
const SHORTEST: Duration = Duration::from_millis(10);
const FEWEST_REQUESTS: u64 = 8;
/// A disk that had none of our reads for this long was not kept supplied.
const LONGEST_GAP: Duration = Duration::from_millis(2);

/// Running totals at one moment.
#[derive(Clone, Copy)]
struct Reading {
    at: Moment,
    ours: Load,
    /// The kernel's, which count everyone's reads. A network or FUSE mount has none.
    all: Option<Load>,
}

#[derive(Default)]
pub struct Meter {
    ours: Load,
    start: Option<Reading>,
    /// A batch is in flight whose worker will bring the kernel's totals.
    awaits_reading: bool,
    last_arrival: Option<Moment>,
    /// The batches that had to queue since the start, less those that did not.
    queued: i64,
}

impl Meter {
    /// A batch is sent. Returns whether a reading is to be taken when it arrives.
    pub fn sent(&mut self, is_first_in_flight: bool, now: Moment) -> bool {
        if is_first_in_flight && self.last_arrival.is_none_or(|at| now > at + LONGEST_GAP) {
            self.start = None;
        }
        let is_due = !self.awaits_reading && self.start.is_none_or(|it| now >= it.at + SHORTEST);
        self.awaits_reading |= is_due;
        is_due
    }

    pub fn arrived(&mut self, load: Load, has_queued: bool, now: Moment) {
        self.ours += load;
        self.queued += if has_queued { 1 } else { -1 };
        self.last_arrival = Some(now);
    }

    /// Takes the reading that [`Self::sent`] asked for.
    pub fn read(&mut self, all: Option<Load>, record: &mut DiskRecord, now: Moment) {
        self.awaits_reading = false;
        if let Some(start) = self.start {
            let ours = self.ours - start.ours;
            // A loop device can answer from the cache, and leave the disk below it idle.
            let counted = all.zip(start.all).map(|(now, then)| now - then);
            let load = counted.filter(|all| all.bytes >= ours.bytes / 2).unwrap_or(ours);
            if load.requests < FEWEST_REQUESTS {
                return;
            }
            record.note_delivery(load, now - start.at, self.queued > 0);
        }
        self.start = Some(Reading { at: now, ours: self.ours, all });
        self.queued = 0;
    }
}
