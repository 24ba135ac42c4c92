//! One command's account in seconds: how long it waited, and how long it would have without fpd.
//!
//! fpd is credited with the waits that the kernel's own reads of the prefetched pages would have been.
//! It is charged with the waits that it caused: those for its reads to arrive, and the part of the
//! command's own reads that was spent behind them. The difference is saved, or lost.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::overlap::Overlap;
use crate::clock::Moment;
use crate::engine::Request;
use crate::prefetch::disks::{Circumstances, DiskRecord, KnownDisk, Load};

/// So many waits are remembered, to count the time in which threads wait side by side only once.
const SPANS: usize = 64;
/// A command is harmed once fpd has cost it more than a fixed time, one of its reads, and this share of
/// its age. That keeps it within 5% and 20 ms, with room for the time that fpd takes to notice.
const TOLERATED_SHARE: f64 = 0.01;
/// One that fpd reads for is given this many times as long, since its reads pay off only later.
const ADVANCE: u32 = 4;
/// It is also given this share of the time that its plan's small reads would take it, up to a limit.
/// Without that, the first burst of lookups stopped a plan of many small files on a narrow link.
const PLAN_SHARE: f64 = 0.04;
const MOST_FOR_A_PLAN: Duration = Duration::from_millis(200);
const SMALL_READ_BYTES: u64 = 128 << 10;
/// While a command runs, this share of the lookups that were guessed for it is taken to be needless.
const WRONG_GUESSES: f64 = 0.5;
/// So many of a command's reads show how long they usually queue.
const USUAL_READS: u32 = 8;

#[derive(Default)]
pub struct Waiting {
    /// When it has lately been waiting. They do not overlap, and the last ended last.
    spans: VecDeque<(Moment, Moment)>,
    pub waited: Duration,
    caused: Caused,
    overlap: Overlap,
    spared: Duration,
    /// The reads of folders and inodes that were done for it, by disk.
    lookups: Vec<(Arc<KnownDisk>, Load)>,
    /// How many of those reads were guesses.
    guessed_lookups: u64,
    /// For how long the disks have worked on its prefetches.
    service: Duration,
    /// The small reads of the batch of its plans that had the most of them.
    planned: Load,
    /// fpd has read something for it.
    pub is_served: bool,
}

impl Waiting {
    /// Returns the part of the span in which no other of its threads was waiting.
    pub fn add_wait(&mut self, (mut began, mut ended): (Moment, Moment)) -> Duration {
        let mut counted = Duration::ZERO;
        while let Some((from, to)) = self.spans.pop_back_if(|(_, to)| *to > began) {
            counted += to - from;
            (began, ended) = (began.min(from), ended.max(to));
        }
        if self.spans.len() == SPANS {
            self.spans.pop_front();
        }
        self.spans.push_back((began, ended));
        let new = (ended - began).saturating_sub(counted);
        self.waited = self.waited.saturating_add(new);
        new
    }

    /// Charges fpd with its part in a wait of this `length`, of which `new` has been counted.
    pub fn charge(
        &mut self,
        length: Duration,
        new: Duration,
        is_own_read: bool,
        seen: Circumstances,
    ) {
        let share = if length.is_zero() { 0.0 } else { new.div_duration_f64(length) };
        self.caused.add(length, share, is_own_read, seen);
    }

    pub fn note_plan(&mut self, requests: &[Request]) {
        let mut small = Load::default();
        let sizes = requests.iter().map(|it| it.need.bytes()).filter(|&it| it <= SMALL_READ_BYTES);
        sizes.for_each(|bytes| small += Load { requests: 1, bytes });
        if small.requests > self.planned.requests {
            self.planned = small;
        }
    }

    pub fn spare(&mut self, pid: u32, time: Duration, now: Moment) {
        self.spared += self.overlap.gain(pid, time, now);
    }

    pub fn add_lookups(&mut self, disk: Arc<KnownDisk>, load: Load, are_guessed: bool) {
        self.is_served = true;
        self.guessed_lookups += if are_guessed { load.requests } else { 0 };
        match self.lookups.iter_mut().find(|(known, _)| Arc::ptr_eq(known, &disk)) {
            Some((_, sum)) => *sum += load,
            None => self.lookups.push((disk, load)),
        }
    }

    pub fn add_pages(&mut self, disk: Option<&KnownDisk>, load: Load) {
        self.is_served = true;
        self.service += disk.map(|disk| disk.record().service(load)).unwrap_or_default();
    }

    /// The seconds saved, which are negative if fpd has cost it time. `needed` is the share of the
    /// lookups that it would have made. Where its waits were not all `seen`, it is taken to have
    /// waited for as long as the disk worked for it.
    pub fn balance(&self, needed: f64, seen: bool) -> f64 {
        let price =
            |(disk, load): &(Arc<KnownDisk>, Load)| disk.wait_for(load.requests as f64, *load);
        let lookups: Duration = self.lookups.iter().map(price).sum();
        let spared = self.spared.as_secs_f64() + needed * lookups.as_secs_f64();
        let caused = self.caused.seconds();
        let unseen = if seen { 0.0 } else { self.service.as_secs_f64().min(spared) };
        spared - caused.max(unseen)
    }

    /// Whether fpd has cost it more than is tolerated at this `age`, beyond a `fixed` time.
    pub fn is_harmed(&self, age: Duration, fixed: Duration, disk: &DiskRecord) -> bool {
        let mut tolerated = fixed + age.mul_f64(TOLERATED_SHARE);
        if self.is_served {
            let plan = disk.wait_for(self.planned.requests as f64, self.planned);
            tolerated += fixed * (ADVANCE - 1) + plan.mul_f64(PLAN_SHARE).min(MOST_FOR_A_PLAN);
        }
        let lookups: u64 = self.lookups.iter().map(|(_, load)| load.requests).sum();
        let guessed = self.guessed_lookups as f64 / lookups.max(1) as f64;
        -self.balance(1.0 - guessed * WRONG_GUESSES, true) > tolerated.as_secs_f64()
    }
}

/// The waiting that fpd has caused a command.
#[derive(Default)]
struct Caused {
    /// For how much longer its own reads can keep it waiting. The kernel reads ahead, so one miss
    /// can be followed by several waits.
    own_reads_left: Duration,
    /// By how many seconds one of its own reads exceeds its price while fpd is not reading, as it
    /// does behind those of other commands.
    usual_excess: f64,
    /// Its latest own reads beside fpd's: the seconds of their excess, and their number. How much of
    /// that is usual shows only in the reads that follow them.
    recent: (f64, f64),
    reads_since: u32,
    settled: f64,
}

impl Caused {
    /// Only `share` of the wait counts, since other threads were waiting too.
    fn add(&mut self, length: Duration, share: f64, is_own_read: bool, seen: Circumstances) {
        // FUSE, XFS's metadata and direct reads show no misses.
        let is_unshown = self.own_reads_left.is_zero() && (is_own_read || !seen.during_prefetch);
        if let Some(price) = seen.own_reads.or(is_unshown.then_some(seen.small_read)) {
            // The kernel keeps at most two windows in flight.
            self.own_reads_left = self.own_reads_left.min(price) + price;
        }
        let explained = self.own_reads_left.min(length);
        self.own_reads_left -= explained;
        let excess = length.saturating_sub(explained).as_secs_f64();
        if !seen.during_prefetch {
            self.usual_excess += (excess - self.usual_excess) / f64::from(USUAL_READS / 2);
            self.reads_since += 1;
            if self.reads_since >= USUAL_READS {
                (self.settled, self.recent, self.reads_since) =
                    (self.signed_seconds(), (0.0, 0.0), 0);
            }
        } else if explained.is_zero() {
            self.settled += share * excess;
        } else {
            self.recent = (self.recent.0 + share * excess, self.recent.1 + share);
            self.reads_since = 0;
        }
    }

    fn signed_seconds(&self) -> f64 {
        self.settled + self.recent.0 - self.recent.1 * self.usual_excess
    }

    fn seconds(&self) -> f64 {
        self.signed_seconds().max(0.0)
    }
}
