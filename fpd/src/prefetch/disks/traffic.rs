//! Who is using one disk at the moment: for whom fpd reads, and who waits for reads of their own.

use std::collections::VecDeque;
use std::time::Duration;

use super::record::{DiskRecord, Load};
use super::streams::Streams;
use crate::clock::Moment;
use crate::prefetch::CommandId;
use crate::trace::PAGE;

/// Waits are reported a few milliseconds late, so the latest periods of reading are remembered.
const PERIODS: usize = 64;
/// A command counts as using the disk for this long after a wait, or for four times that wait. It
/// has to bridge the time until its next wait has ended and been reported.
const PRESENCE: Duration = Duration::from_millis(50);
/// The delay that others cause is known for this long after it was last measured.
const DELAY_LIFE: Duration = Duration::from_secs(1);
/// A wait for so few pages shows the disk's latency.
const SMALL_READ_PAGES: u32 = 4;
/// About the most that the kernel puts in one request.
const REQUEST_PAGES: u32 = 256;

/// A wait of a traced thread.
#[derive(Clone, Copy)]
pub struct ThreadWait {
    pub command: CommandId,
    pub ended: Moment,
    pub length: Duration,
    /// The pages that it had asked for itself.
    pub missed_pages: u32,
    /// The inode of the file, if the thread was in a `read` of one.
    pub reading: Option<u64>,
}

impl ThreadWait {
    fn began(&self) -> Moment {
        self.ended - self.length
    }

    fn presence_until(&self) -> Moment {
        self.ended + PRESENCE.max(self.length.saturating_mul(4)).min(DELAY_LIFE)
    }
}

/// What a disk knows of the time of a wait.
#[derive(Clone, Copy, Default)]
pub struct Circumstances {
    /// Reads of fpd's were in flight.
    pub during_prefetch: bool,
    /// fpd was holding its reads back.
    pub during_rest: bool,
    /// What one small read takes there.
    pub small_read: Duration,
    /// What the pages that the thread has asked for itself take there, if it has asked for any.
    pub own_reads: Option<Duration>,
}

/// The latest two commands to do something, and until when that counts.
#[derive(Default)]
struct LatestTwo([Option<(CommandId, Moment)>; 2]);

impl LatestTwo {
    fn note(&mut self, command: CommandId, until: Moment) {
        if self.0[0].is_some_and(|(latest, _)| latest != command) {
            self.0[1] = self.0[0];
        }
        self.0[0] = Some((command, until));
    }

    fn at(&self, now: Moment) -> impl Iterator<Item = CommandId> {
        self.0.iter().flatten().filter(move |(_, until)| now < *until).map(|&(command, _)| command)
    }
}

#[derive(Default)]
pub struct Traffic {
    /// The workers that are reading or looking up names.
    readers: usize,
    /// From when to when there were any, oldest first. The last is open while there are.
    periods: VecDeque<(Moment, Moment)>,
    served: LatestTwo,
    waiting: LatestTwo,
    /// By how many seconds reads exceed their price while fpd is not reading, and as of when.
    delay: Option<(f64, Moment)>,
    resting_until: Option<Moment>,
    pub streams: Streams,
    /// Work that is not traced keeps the disk busy.
    pub has_other_work: bool,
}

impl Traffic {
    pub fn start_reading(&mut self, command: CommandId, now: Moment) {
        self.served.note(command, now + DELAY_LIFE);
        self.readers += 1;
        if self.readers == 1 && self.periods.back().is_none_or(|&(_, end)| end < now) {
            if self.periods.len() == PERIODS {
                self.periods.pop_front();
            }
            self.periods.push_back((now, now));
        }
    }

    /// Reads that no worker waits for are still in flight until `arrived_by`.
    pub fn stop_reading(&mut self, arrived_by: Moment) {
        self.readers = self.readers.saturating_sub(1);
        if let Some((_, end)) = self.periods.back_mut() {
            *end = arrived_by.max(*end);
        }
    }

    fn was_reading(&self, from: Moment, to: Moment) -> bool {
        let is_open = self.readers > 0 && self.periods.back().is_some_and(|&(start, _)| start < to);
        is_open || self.periods.iter().rev().any(|&(start, end)| start < to && from < end)
    }

    /// Whether fpd and the traced commands have left the disk alone since then.
    pub fn was_unused(&self, since: Moment, now: Moment) -> bool {
        !self.was_reading(since, now) && self.waiting.at(since).next().is_none()
    }

    /// Learns from the wait what it can: the disk's latency, and the delay that others cause.
    pub fn note_wait(&mut self, wait: ThreadWait, record: &mut DiskRecord) -> Circumstances {
        let ThreadWait { command, ended, length, missed_pages, reading } = wait;
        if let Some(ino) = reading {
            self.streams.note(ino, missed_pages, wait.began(), wait.presence_until());
        }
        let began = wait.began();
        let during_prefetch = self.was_reading(began, ended);
        self.note_latency(wait, record);
        if missed_pages > 0 || !during_prefetch {
            self.waiting.note(command, wait.presence_until());
        }
        let requests = missed_pages.div_ceil(REQUEST_PAGES).into();
        let price = record.wait_for(1.0, Load { requests, bytes: u64::from(missed_pages) * PAGE });
        if !during_prefetch && missed_pages > 0 {
            let excess = length.as_secs_f64() - price.as_secs_f64();
            let known = self.measured_delay(ended).unwrap_or(excess);
            self.delay = Some(((7.0 * known + excess) / 8.0, ended));
        }
        Circumstances {
            during_prefetch,
            during_rest: self.rest(began).is_some(),
            small_read: record.wait_for(1.0, Load { requests: 1, bytes: PAGE }),
            own_reads: (missed_pages > 0).then_some(price),
        }
    }

    /// A read that waited behind nobody shows the disk's latency.
    pub fn note_latency(&self, wait: ThreadWait, record: &mut DiskRecord) {
        let began = wait.began();
        let is_alone = !self.was_reading(began, wait.ended)
            && self.waiting.at(began).all(|other| other == wait.command);
        match wait.missed_pages {
            1..=SMALL_READ_PAGES if is_alone => record.note_latency(wait.length),
            1.. if is_alone => record.note_rough_latency(wait.length),
            _ => {}
        }
    }

    fn measured_delay(&self, now: Moment) -> Option<f64> {
        self.delay.filter(|&(_, at)| now < at + DELAY_LIFE).map(|(seconds, _)| seconds)
    }

    /// How long each read queues behind those of other commands at present, without fpd.
    pub fn delay_by_others(&self) -> Duration {
        let known = self.delay.filter(|&(_, at)| self.waiting.at(at).count() > 1);
        let is_current = |&(_, at): &(f64, Moment)| {
            self.periods.back().is_none_or(|&(start, _)| start < at + DELAY_LIFE)
        };
        let seconds = known.filter(is_current).map_or(0.0, |(seconds, _)| seconds);
        Duration::try_from_secs_f64(seconds).unwrap_or_default()
    }

    /// Whether someone waits for the disk who is not the only one that fpd reads for.
    pub fn is_shared(&self, now: Moment) -> bool {
        let is_bystander = |waiter| self.served.at(now).any(|served| served != waiter);
        self.has_other_work || self.waiting.at(now).any(is_bystander)
    }

    /// fpd has delayed the thread's command, and reads nothing here for as long as that goes on waiting.
    pub fn rest_for(&mut self, wait: ThreadWait) {
        self.resting_until = self.resting_until.max(Some(wait.presence_until()));
    }

    /// When fpd may read again, unless it may now.
    pub fn rest(&self, now: Moment) -> Option<Moment> {
        self.resting_until.filter(|&until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn wait(command: u64, ended: Moment, millis: u32) -> ThreadWait {
        ThreadWait {
            command: CommandId(command),
            ended,
            length: millis * MS,
            missed_pages: 1,
            reading: None,
        }
    }

    #[test]
    fn a_disk_is_shared_only_while_another_than_the_served_command_waits() {
        let (mut traffic, record) = (Traffic::default(), &mut DiskRecord::default());
        let now = Moment::from_nanos(1 << 60);
        traffic.start_reading(CommandId(1), now);
        traffic.note_wait(wait(1, now, 1), record);
        assert!(!traffic.is_shared(now));
        traffic.note_wait(wait(2, now, 1), record);
        traffic.note_wait(wait(1, now, 1), record);
        assert!(traffic.is_shared(now) && !traffic.is_shared(now + PRESENCE));
    }

    #[test]
    fn only_a_wait_behind_nobody_counts_as_latency_and_others_queues_are_measured() {
        let (mut traffic, record) = (Traffic::default(), &mut DiskRecord::default());
        let at = {
            let start = Moment::from_nanos(1 << 60);
            move |millis: u32| start + millis * MS
        };
        (3..=10).for_each(|millis| _ = traffic.note_wait(wait(1, at(millis), 2), record));
        traffic.start_reading(CommandId(1), at(11));
        traffic.stop_reading(at(20));
        let behind_fpd = traffic.note_wait(wait(1, at(21), 9), record);
        assert!(behind_fpd.during_prefetch && behind_fpd.small_read == 2 * MS);

        for turn in 0..60 {
            let seen = traffic.note_wait(wait((turn % 2 + 1).into(), at(30 + turn), 8), record);
            assert!(!seen.during_prefetch);
        }
        assert!(record.latency() < 4 * MS, "{record:?}");
        assert!((traffic.delay_by_others() + record.latency()).abs_diff(8 * MS) < MS / 10);
    }
}
