//! How much is asked of a disk at once.
//!
//! With too little, a slow disk idles between requests. With too much, each read of the launch
//! itself waits behind ours. So the bytes in flight are held to a *queue depth*: what the disk was seen
//! to deliver in about twice the time that one read takes when it has nothing else to do. While
//! others wait for the disk too, it is only what the disk can deliver with no queue at all.
//!
//! `WILLNEED` does not tell when its reads are done. They are therefore counted in *batches*, and
//! the worker whose read fills a batch waits for its last page. That takes a handful of threads,
//! however many reads are in flight.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use super::meter::Meter;
use crate::clock::Moment;
use crate::engine::PageSet;
use crate::prefetch::disks::{DiskRecord, Load};
use crate::trace::PAGE;
use crate::tuning::{Tuning, millis};

/// The depth has room for at least so many bytes and requests, so that a rotating disk can sort some.
const MIN_DEPTH: u64 = 128 << 10;
const MIN_REQUESTS: u64 = 3;
const FIRST_DEPTH: u64 = 512 << 10;
/// A disk that is quick with large requests may allow few of any size. So their number starts here,
/// whatever the depth, and grows as the disk keeps up.
const FIRST_REQUESTS: u64 = 32;
const MAX_DEPTH: u64 = 32 << 20;
/// A small read occupies any disk about as long as one of this size.
const SMALLEST_READ: u64 = 16 << 10;
/// The most that one measurement multiplies the bytes in flight by.
const MAX_GROWTH: f64 = 4.0;
/// A latency that was measured too high makes for a long queue, which then hides the true one. So
/// a new disk is left to drain after this many bytes, and any disk after so many times its depth.
const FIRST_DRAIN: u64 = 2 << 20;
const DEPTHS_PER_DRAIN: u64 = 64;
const BATCHES_PER_DEPTH: u64 = 8;
const PIECES_PER_DEPTH: u64 = 4;
/// Pieces are powers of two from this size up, so that they split no block of a compressed file.
const SMALLEST_PIECE: u64 = 128 << 10;

pub const USUAL_WORKERS: usize = 16;
const MAX_WORKERS: usize = 128;

/// What the pacer is told of its disk.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub record: DiskRecord,
    /// Others wait for it too.
    pub shared: bool,
    pub now: Moment,
}

/// In the depth, a request counts as at least this many bytes.
fn least_size(record: &DiskRecord) -> u64 {
    record.bytes_per_request().clamp(SMALLEST_READ, MAX_DEPTH / MIN_REQUESTS)
}

/// What the disk delivers in this time.
fn delivered_in(record: &DiskRecord, time: Duration) -> u64 {
    (record.bytes_per_second * time.as_secs_f64()) as u64
}

fn known_depth(record: &DiskRecord, round_trip: Duration, slack: Duration) -> u64 {
    delivered_in(record, 2 * round_trip + slack).min(MAX_DEPTH)
}

pub struct Pacer {
    slack: Duration,
    latency_per_worker: Duration,
    depth: u64,
    /// What its reads take at present when none of them is ahead. It starts as the disk's latency,
    /// and rises where some parts are slow, as on a volume that is restored on demand.
    round_trip: Duration,
    /// Bytes that workers are about to ask for, and those of the batches that they wait for.
    committed: u64,
    /// What was asked for since the last batch was full, and its size in the depth.
    unbatched: Load,
    unbatched_size: u64,
    /// The running total of the sizes of the batches that have arrived.
    delivered: u64,
    /// Running totals of requests, and the most that may be in flight.
    requests_sent: u64,
    requests_arrived: u64,
    most_requests: u64,
    /// Once so much has been delivered, one read goes alone.
    drain_at: u64,
    /// The numbers of the batches in flight, oldest first.
    in_flight: Vec<u64>,
    batches: u64,
    /// The highest-numbered batch that has arrived, and how long it took.
    newest: Option<(u64, Duration)>,
    meter: Meter,
    /// The depth stays as it is, and nothing is measured.
    is_fixed: bool,
    drains_early: bool,
}

/// Room in the depth for one piece of a request.
#[derive(Clone, Copy)]
pub struct Reservation {
    pub pages: u32,
    size: u64,
}

/// Reads whose last page a worker waits for.
pub struct ReadBatch {
    number: u64,
    pub load: Load,
    size: u64,
    delivered_before: u64,
    requests_before: u64,
    /// No other batch was ahead of it, and nobody else was waiting for the disk.
    first: bool,
    is_only_reader: bool,
    /// So little was in flight that its time is the disk's latency.
    unloaded: bool,
    /// The disk was drained for it.
    alone: bool,
    /// Its worker is to bring the kernel's totals for the disk.
    pub wants_totals: bool,
}

/// What a worker saw of its batch's arrival.
#[derive(Clone, Copy, Default)]
pub struct Arrival {
    /// Without the wait for a processor. `None` if the read failed.
    pub took: Option<Duration>,
    pub totals: Option<Load>,
}

impl Pacer {
    /// It starts at the pace that the disk is known to keep.
    pub fn new(record: &DiskRecord, tuning: &Tuning) -> Self {
        let slack = millis(tuning.pacer_slack_millis);
        let is_known = record.bytes_per_second > 0.0;
        let depth =
            if is_known { known_depth(record, record.latency(), slack) } else { FIRST_DEPTH };
        Self {
            slack,
            latency_per_worker: Duration::from_micros(tuning.latency_per_worker_micros.into()),
            depth,
            round_trip: record.latency(),
            committed: 0,
            unbatched: Load::default(),
            unbatched_size: 0,
            delivered: 0,
            requests_sent: 0,
            requests_arrived: 0,
            most_requests: FIRST_REQUESTS,
            drain_at: FIRST_DRAIN.max(if is_known { DEPTHS_PER_DRAIN * depth } else { 0 }),
            in_flight: Vec::new(),
            batches: 0,
            newest: None,
            meter: Meter::default(),
            is_fixed: false,
            drains_early: false,
        }
    }

    /// For a disk that seeks. It serves the nearest request first, so a long run of ours starves a read
    /// elsewhere, and that wait shows only once it is over. So it is drained each time that what it
    /// has delivered doubles.
    pub fn draining_early(self) -> Self {
        Self { drains_early: true, drain_at: FIRST_DRAIN, ..self }
    }

    /// For storage on which a read's time depends on what it fetches, and says nothing of a queue.
    pub fn fixed(depth: u64) -> Self {
        let unknown = Self::new(&DiskRecord::default(), &Tuning::DEFAULT);
        Self { depth, drain_at: u64::MAX, most_requests: u64::MAX, is_fixed: true, ..unknown }
    }

    fn depth(&self, disk: &Conditions) -> u64 {
        let depth = self.depth.max(MIN_DEPTH).max(MIN_REQUESTS * least_size(&disk.record));
        // Lookups are in flight beside the depth's bytes, so each get half of what fits.
        let without_queue = delivered_in(&disk.record, disk.record.latency() / 2);
        if disk.shared && without_queue > 0 { depth.min(without_queue) } else { depth }
    }

    pub fn has_room(&self, disk: &Conditions) -> bool {
        let in_flight = self.committed + self.unbatched_size;
        let has_requests_left = self.requests_in_flight() < self.most_requests;
        self.committed == 0
            || !self.is_draining() && in_flight < self.depth(disk) && has_requests_left
    }

    pub fn requests_in_flight(&self) -> u64 {
        self.requests_sent - self.requests_arrived
    }

    fn is_draining(&self) -> bool {
        self.delivered >= self.drain_at
    }

    /// How many workers may look up and open files at once.
    pub fn workers(&self, disk: &Conditions) -> usize {
        let wanted =
            self.round_trip.max(disk.record.latency()).div_duration_f64(self.latency_per_worker)
                as usize;
        let fitting = (self.depth(disk) / least_size(&disk.record)).max(1) as usize;
        wanted.clamp(USUAL_WORKERS, MAX_WORKERS).min(fitting)
    }

    pub fn batches_in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Whether reads were sent that are in no batch yet.
    pub fn has_unawaited(&self) -> bool {
        self.unbatched_size > 0
    }

    /// Sets room aside for the first of so many pages. A piece is never smaller than the kernel's own
    /// `readahead`, so that it takes no more requests than the launch would have made.
    pub fn reserve(&mut self, pages: u32, readahead: u32, disk: &Conditions) -> Reservation {
        let depth = if self.is_draining() { 0 } else { self.depth(disk) };
        let least = SMALLEST_PIECE.max(u64::from(readahead) * PAGE).next_power_of_two();
        let piece = 1 << (depth / PIECES_PER_DEPTH).max(least).ilog2();
        let size = (u64::from(pages) * PAGE).min(piece).max(least_size(&disk.record));
        self.committed += size;
        Reservation { pages: (piece / PAGE).min(u32::MAX.into()) as u32, size }
    }

    pub fn release(&mut self, reservation: Reservation) {
        self.committed -= reservation.size;
    }

    /// Counts the pages as in flight. The worker must wait for them if this returns a batch, as it
    /// does when asked to with `wait`. `busy` is the number of workers that use the disk.
    pub fn send(
        &mut self,
        pages: &PageSet,
        wait: bool,
        busy: usize,
        disk: &Conditions,
    ) -> Option<ReadBatch> {
        let size = |count| (u64::from(count) * PAGE).max(least_size(&disk.record));
        self.unbatched_size += pages.ranges().iter().map(|range| size(range.count())).sum::<u64>();
        self.unbatched += Load { requests: pages.ranges().len() as u64, bytes: pages.bytes() };
        self.requests_sent += pages.ranges().len() as u64;
        let full = self.unbatched_size >= self.depth(disk) / BATCHES_PER_DEPTH
            || self.unbatched.requests >= self.most_requests / BATCHES_PER_DEPTH;
        if !(wait || full || self.in_flight.is_empty()) {
            return None;
        }
        let size = std::mem::take(&mut self.unbatched_size);
        self.committed += size;
        self.batches += 1;
        self.in_flight.push(self.batches);
        let is_light = self.committed <= MIN_DEPTH && busy as u64 <= MIN_DEPTH / SMALLEST_READ;
        let in_flight = Load { requests: busy as u64, bytes: self.committed };
        Some(ReadBatch {
            number: self.batches,
            load: std::mem::take(&mut self.unbatched),
            size,
            delivered_before: self.delivered,
            requests_before: self.requests_arrived,
            first: self.in_flight.len() == 1 && !disk.shared,
            is_only_reader: busy <= 1,
            alone: self.is_draining() && self.in_flight.len() == 1,
            unloaded: is_light && !disk.shared && disk.record.service(in_flight) <= self.round_trip,
            wants_totals: self.meter.sent(self.in_flight.len() == 1, disk.now),
        })
    }

    /// Adapts the depth, and adds to the disk's record.
    pub fn arrived(
        &mut self,
        batch: ReadBatch,
        arrival: Arrival,
        record: &mut DiskRecord,
        now: Moment,
    ) {
        let was_oldest = self.in_flight.first() == Some(&batch.number);
        self.in_flight.retain(|&number| number != batch.number);
        self.committed -= batch.size;
        if self.is_fixed {
            return;
        }
        self.delivered += batch.size;
        self.requests_arrived += batch.load.requests;
        if batch.alone {
            let most = if self.drains_early { self.delivered } else { u64::MAX };
            let until_next = (DEPTHS_PER_DRAIN * self.depth).min(most).max(FIRST_DRAIN);
            self.drain_at = self.delivered + until_next;
        }
        let queued = arrival.took.map(|took| self.time_queued(&batch, took));
        if let Some((took, queued)) = arrival.took.zip(queued) {
            self.note_round_trip(&batch, (took, queued), was_oldest, record);
            let is_small = batch.load.bytes <= SMALLEST_READ;
            if batch.first && is_small && (batch.is_only_reader || record.latency_samples == 0) {
                record.note_latency(took);
            } else if record.latency().is_zero() || self.round_trip < record.latency() {
                record.note_rough_latency(self.round_trip);
            }
            self.adapt(&batch, queued, record);
        }
        let has_queued =
            queued.is_some_and(|queued| queued > record.latency() * 3 / 2 + self.slack / 4);
        self.meter.arrived(batch.load, has_queued, now);
        if batch.wants_totals {
            self.meter.read(arrival.totals, record, now);
        }
    }

    fn note_round_trip(
        &mut self,
        batch: &ReadBatch,
        (took, queued): (Duration, Duration),
        was_oldest: bool,
        record: &DiskRecord,
    ) {
        let known = self.round_trip;
        // It was slow for a reason of its own, or its few bytes cannot explain its time.
        let is_slow_by_itself = took.saturating_sub(queued) > 2 * known + self.slack
            || batch.first
                && self.committed == 0
                && took > 4 * record.service(batch.load).max(known);
        if known.is_zero() {
            self.round_trip = took;
        } else if batch.alone && took < known {
            self.round_trip = took.max(known / 4);
            self.depth = self.depth.min(known_depth(record, self.round_trip, self.slack));
        } else if batch.unloaded || was_oldest && took < known || is_slow_by_itself {
            self.round_trip = (3 * known + took) / 4;
        }
    }

    /// A batch that a later one has overtaken was slow for a reason of its own, as on a volume that
    /// fetches each part at its first read. Only the later one's time was spent in a queue.
    fn time_queued(&mut self, batch: &ReadBatch, took: Duration) -> Duration {
        match self.newest {
            Some((number, its_time)) if number > batch.number => took.min(its_time),
            _ => self.newest.insert((batch.number, took)).1,
        }
    }

    fn adapt(&mut self, batch: &ReadBatch, queued: Duration, record: &DiskRecord) {
        // Two pieces may be in flight, however long each takes, so that the disk never idles.
        let one_piece = Load { requests: 1, bytes: batch.load.bytes / batch.load.requests.max(1) };
        let allowed = 2 * record.service(one_piece).max(self.round_trip) + self.slack;
        let growth = allowed.div_duration_f64(queued).min(MAX_GROWTH);
        let fitting = ((self.delivered - batch.delivered_before) as f64 * growth) as u64;
        // A quick batch may have had little beside it, so it says only that this much fits.
        let depth = if queued <= allowed {
            let requests = (self.requests_arrived - batch.requests_before) as f64 * growth;
            self.most_requests = self.most_requests.max(requests as u64);
            self.depth.max(fitting)
        } else {
            self.depth.min((3 * self.depth + fitting) / 4)
        };
        self.depth = depth.min(MAX_DEPTH);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::engine::PageRange;

    const MS: Duration = Duration::from_millis(1);

    /// A model disk. It serves reads in order at its two rates, and its Nth then takes `latency(N)`.
    struct Model<L> {
        bytes_per_second: f64,
        requests_per_second: f64,
        latency: L,
        readahead_pages: u32,
        shared: bool,
    }

    fn model<L: Fn(u64) -> Duration>(bytes_per_second: f64, latency: L) -> Model<L> {
        Model {
            bytes_per_second,
            requests_per_second: 1e9,
            latency,
            readahead_pages: 32,
            shared: false,
        }
    }

    struct Driven {
        /// The share of the time for which the disk worked.
        used: f64,
        /// The longest that a newcomer would have queued after the first fifth of the time.
        queue: Duration,
        smallest_read: u32,
    }

    impl<L: Fn(u64) -> Duration> Model<L> {
        /// Keeps it supplied with requests of so many pages.
        fn drive(&self, pages: u32, end: Duration, record: &mut DiskRecord) -> Driven {
            let start = Moment::from_nanos(1 << 60);
            let mut pacer = Pacer::new(record, &Tuning::DEFAULT);
            let mut arrivals = BTreeMap::new();
            let [mut now, mut busy_until, mut queue, mut worked] = [Duration::ZERO; 4];
            let (mut reads, mut smallest_read) = (0, u32::MAX);
            while now < end {
                let disk = Conditions { record: *record, shared: self.shared, now: start + now };
                while pacer.has_room(&disk) {
                    let reservation = pacer.reserve(pages, self.readahead_pages, &disk);
                    pacer.release(reservation);
                    let piece = PageSet::from(PageRange::head(reservation.pages.min(pages)));
                    reads += 1;
                    smallest_read = smallest_read.min(piece.count());
                    let seconds = piece.bytes() as f64 / self.bytes_per_second;
                    let turn = Duration::from_secs_f64(seconds.max(1.0 / self.requests_per_second));
                    worked += turn;
                    busy_until = busy_until.max(now) + turn;
                    if now > end / 5 {
                        queue = queue.max(busy_until - now);
                    }
                    if let Some(batch) = pacer.send(&piece, false, 1, &disk) {
                        arrivals.insert((busy_until + (self.latency)(reads), reads), (batch, now));
                    }
                }
                let ((at, _), (batch, sent)) = arrivals.pop_first().unwrap();
                now = at;
                pacer.arrived(
                    batch,
                    Arrival { took: Some(now - sent), totals: None },
                    record,
                    start + now,
                );
            }
            Driven { used: worked.div_duration_f64(now.max(busy_until)), queue, smallest_read }
        }

        fn drive_new(&self, pages: u32) -> Driven {
            self.drive(pages, 5000 * MS, &mut DiskRecord::default())
        }
    }

    #[test]
    fn any_disk_is_kept_busy_with_a_queue_of_a_few_times_its_latency() {
        for (rate, latency) in [(2e9, MS / 10), (250e6, MS), (250e6, 20 * MS), (100e6, 100 * MS)] {
            for pages in [4, 256] {
                let Driven { used, queue, .. } = model(rate, |_| latency).drive_new(pages);
                // At 100 ms, the depth takes most of the first second to grow.
                assert!(used > 0.8, "{used} of {rate} at {latency:?}");
                assert!(queue < 3 * latency + 15 * MS, "{queue:?} at {latency:?}");
            }
        }
    }

    #[test]
    fn a_disk_of_little_bandwidth_gets_little_at_a_time() {
        let Driven { used, queue, .. } = model(8e6, |_| MS).drive_new(256);
        assert!(used > 0.95 && queue < 100 * MS, "{used}, {queue:?}");
    }

    #[test]
    fn a_slow_start_does_not_leave_a_long_queue_for_good() {
        let queue = model(8e6, |read| if read <= 4 { 150 * MS } else { MS }).drive_new(256).queue;
        assert!(queue < 150 * MS, "{queue:?}");
    }

    #[test]
    fn a_volume_that_is_slow_at_first_reads_is_kept_busy_whatever_their_share() {
        for slow_in_ten in [1, 5, 9] {
            let latency = |read| if read * 7 % 10 < slow_in_ten { 100 * MS } else { MS };
            let used = model(100e6, latency).drive_new(256).used;
            assert!(used > 0.75, "{used} with {slow_in_ten} slow reads in ten");
        }
        let used = model(100e6, |read| if read < 50 { MS } else { 100 * MS }).drive_new(256).used;
        assert!(used > 0.6, "{used} after a quick start");
    }

    #[test]
    fn a_cap_on_requests_is_measured_and_never_makes_reads_smaller_than_the_kernels() {
        let disk =
            Model { requests_per_second: 100.0, readahead_pages: 1024, ..model(250e6, |_| 2 * MS) };
        let record = &mut DiskRecord::default();
        assert_eq!(disk.drive(256, 5000 * MS, record).smallest_read, 256);
        assert!(disk.drive(1, 20_000 * MS, record).queue < 150 * MS);
        assert!((90.0..115.0).contains(&record.requests_per_second), "{record:?}");
        assert!(record.bytes_per_request() >= 512 << 10, "{record:?}");
    }

    #[test]
    fn a_disk_that_seeks_is_drained_each_time_that_its_deliveries_double() {
        let drains_in_64_mib = |pacer: fn(Pacer) -> Pacer| {
            let mut record =
                DiskRecord { latency_seconds: 0.01, bytes_per_second: 150e6, ..Default::default() };
            let disk = Conditions { record, shared: false, now: Moment::default() };
            let mut pacer = pacer(Pacer::new(&record, &Tuning::DEFAULT));
            let is_drained = |_: &u32| {
                let batch = pacer.send(&PageRange::head(256).into(), true, 1, &disk).unwrap();
                let (alone, took) = (batch.alone, Some(10 * MS));
                pacer.arrived(batch, Arrival { took, totals: None }, &mut record, disk.now);
                alone
            };
            (1..=64).filter(is_drained).collect::<Vec<_>>()
        };
        assert_eq!(drains_in_64_mib(Pacer::draining_early), [3, 7, 15, 31, 63]);
        assert!(drains_in_64_mib(|usual| usual).is_empty());
    }

    #[test]
    fn a_fixed_depth_has_as_much_room_after_any_number_of_reads() {
        let disk = Conditions {
            record: DiskRecord::default(),
            shared: true,
            now: Moment::from_nanos(1 << 60),
        };
        let (mut pacer, mut record) = (Pacer::fixed(16 << 20), disk.record);
        let piece = PageSet::from(PageRange::head(256));
        for _ in 0..200 {
            let send = || pacer.has_room(&disk).then(|| pacer.send(&piece, true, 1, &disk))?;
            let batches: Vec<_> = std::iter::from_fn(send).collect();
            assert_eq!(batches.len(), 16);
            for batch in batches {
                let arrival = Arrival { took: Some(500 * MS), ..Arrival::default() };
                pacer.arrived(batch, arrival, &mut record, disk.now);
            }
        }
    }

    #[test]
    fn a_known_disk_is_busy_from_the_start() {
        let (disk, record) = (model(250e6, |_| 20 * MS), &mut DiskRecord::default());
        let first = disk.drive(32, 100 * MS, record).used;
        disk.drive(32, 1000 * MS, record);
        let later = disk.drive(32, 100 * MS, record).used;
        assert!(first < 0.6 && later > 0.9, "{first}, then {later}");
    }

    #[test]
    fn a_shared_disk_gets_no_queue_of_ours_and_still_many_reads_at_once() {
        let (disk, record) = (model(250e6, |_| 20 * MS), &mut DiskRecord::default());
        disk.drive(32, 1000 * MS, record);
        let Driven { used, queue, .. } =
            Model { shared: true, ..disk }.drive(32, 1000 * MS, record);
        assert!(used > 0.3 && queue < 3 * MS, "{used}, {queue:?}");
    }
}
