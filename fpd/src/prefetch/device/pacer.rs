//! How much is asked of a disk at once.
//!
//! With too little, a slow disk idles between requests. With too much, each read of the launch
//! itself waits behind ours. So the bytes in flight are held to a *window*: what the disk was seen
//! to deliver in about twice the time that one read takes when it has nothing else to do.
//!
//! `WILLNEED` does not tell when its reads are done. They are therefore counted in *batches*, and
//! the worker whose read fills a batch waits for its last page. That takes a handful of threads,
//! however many reads are in flight.

use std::time::Duration;

use crate::engine::PageSet;
use crate::trace::PAGE;

const MIN_WINDOW: u64 = 128 << 10;
const FIRST_WINDOW: u64 = 512 << 10;
const MAX_WINDOW: u64 = 32 << 20;
/// A small read occupies a disk about as long as one of this size.
const SMALLEST_READ: u64 = 16 << 10;
/// A read may take twice the disk's latency and this much, in which a worker gets to run again.
const SLACK: Duration = Duration::from_millis(4);
/// The most that one measurement multiplies the bytes in flight by.
const MAX_GROWTH: f64 = 4.0;
/// A latency that was measured too high makes for a long queue, which then hides the true one. So
/// the disk is left to drain after this many bytes, and then after every so many windows.
const FIRST_DRAIN: u64 = 2 << 20;
const WINDOWS_PER_DRAIN: u64 = 64;
const BATCHES_PER_WINDOW: u64 = 8;
const PIECES_PER_WINDOW: u64 = 4;
/// Pieces are powers of two from this size up, so that they split no block of a compressed file.
const SMALLEST_PIECE: u64 = 128 << 10;

/// A lookup blocks its thread, so a slower disk needs more of them for the same rate of lookups.
const LATENCY_PER_WORKER: Duration = Duration::from_micros(160);
pub const USUAL_WORKERS: usize = 16;
const MAX_WORKERS: usize = 128;
/// As many as the smallest window has room for.
const MIN_WORKERS: usize = (MIN_WINDOW / SMALLEST_READ) as usize;

pub struct Pacer {
    window: u64,
    /// Bytes that workers are about to ask for, and those of the batches that they wait for.
    committed: u64,
    /// Bytes that were asked for since the last batch was full.
    unbatched: u64,
    /// The running total of the batches that have arrived.
    delivered: u64,
    /// Once so much has been delivered, one read goes alone.
    drain_at: u64,
    /// The numbers of the batches in flight, oldest first.
    in_flight: Vec<u64>,
    batches: u64,
    /// The highest-numbered batch that has arrived, and how long it took.
    newest: Option<(u64, Duration)>,
    /// What a read takes when nothing of ours is ahead of it. It errs on the high side.
    latency: Duration,
}

/// Reads whose last page a worker waits for.
pub struct ReadBatch {
    number: u64,
    bytes: u64,
    delivered_before: u64,
    /// So little was in flight that its time is the disk's own.
    unloaded: bool,
    /// The disk was drained for it.
    alone: bool,
}

impl Default for Pacer {
    fn default() -> Self {
        Self {
            window: FIRST_WINDOW,
            committed: 0,
            unbatched: 0,
            delivered: 0,
            drain_at: FIRST_DRAIN,
            in_flight: Vec::new(),
            batches: 0,
            newest: None,
            latency: Duration::ZERO,
        }
    }
}

impl Pacer {
    pub fn latency(&self) -> Duration {
        self.latency
    }

    pub fn has_room(&self) -> bool {
        self.committed == 0 || !self.is_draining() && self.committed + self.unbatched < self.window
    }

    fn is_draining(&self) -> bool {
        self.delivered >= self.drain_at
    }

    /// How many workers may look up and open files at once.
    pub fn workers(&self) -> usize {
        let wanted = self.latency.div_duration_f64(LATENCY_PER_WORKER) as usize;
        wanted.clamp(USUAL_WORKERS, MAX_WORKERS).min((self.window / SMALLEST_READ) as usize)
    }

    pub fn batches_in_flight(&self) -> usize {
        self.in_flight.len()
    }

    /// Sets room aside for the first of so many pages. Returns its size in bytes.
    pub fn reserve(&mut self, pages: u32) -> u64 {
        let window = if self.is_draining() { 0 } else { self.window };
        let piece = 1 << (window / PIECES_PER_WINDOW).max(SMALLEST_PIECE).ilog2();
        let bytes = (u64::from(pages) * PAGE).clamp(SMALLEST_READ, piece);
        self.committed += bytes;
        bytes
    }

    pub fn release(&mut self, reserved: u64) {
        self.committed -= reserved;
    }

    /// Counts the pages as in flight. The worker must wait for them if this returns a batch, as it
    /// does when asked to with `wait`. `busy` is the number of workers that use the disk.
    pub fn send(&mut self, pages: &PageSet, wait: bool, busy: usize) -> Option<ReadBatch> {
        let size = |count| (u64::from(count) * PAGE).max(SMALLEST_READ);
        self.unbatched += pages.ranges().iter().map(|range| size(range.count())).sum::<u64>();
        let full = self.unbatched >= self.window / BATCHES_PER_WINDOW;
        if !(wait || full || self.in_flight.is_empty()) {
            return None;
        }
        let bytes = std::mem::take(&mut self.unbatched);
        self.committed += bytes;
        self.batches += 1;
        self.in_flight.push(self.batches);
        Some(ReadBatch {
            number: self.batches,
            bytes,
            delivered_before: self.delivered,
            alone: self.is_draining() && self.in_flight.len() == 1,
            unloaded: self.committed <= MIN_WINDOW && busy <= MIN_WORKERS,
        })
    }

    /// `took` leaves out the wait for a processor, and is `None` if the read failed.
    pub fn arrived(&mut self, batch: ReadBatch, took: Option<Duration>) {
        let was_oldest = self.in_flight.first() == Some(&batch.number);
        self.in_flight.retain(|&number| number != batch.number);
        self.committed -= batch.bytes;
        self.delivered += batch.bytes;
        if batch.alone {
            self.drain_at = self.delivered + WINDOWS_PER_DRAIN * self.window;
        }
        let Some(took) = took else { return };

        // A batch that a later one has overtaken was slow for a reason of its own, as on a volume
        // that fetches each part at its first read. Only the later one's time was spent in a queue.
        let queued = match self.newest {
            Some((number, its_time)) if number > batch.number => took.min(its_time),
            _ => self.newest.insert((batch.number, took)).1,
        };
        let known = self.latency;
        if known.is_zero() {
            self.latency = took;
        } else if batch.alone && took < known {
            self.latency = took.max(known / 4);
        } else if batch.unloaded || was_oldest && took < known || took - queued > 2 * known + SLACK
        {
            self.latency = (3 * known + took) / 4;
        }

        let allowed = 2 * self.latency + SLACK;
        let growth = allowed.div_duration_f64(queued).min(MAX_GROWTH);
        let fitting = ((self.delivered - batch.delivered_before) as f64 * growth) as u64;
        // A quick batch may have had little beside it, so it says only that this much fits.
        let window = if queued <= allowed {
            self.window.max(fitting)
        } else {
            self.window.min((3 * self.window + fitting) / 4)
        };
        self.window = window.clamp(MIN_WINDOW, MAX_WINDOW);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::engine::PageRange;

    const MS: Duration = Duration::from_millis(1);

    /// Keeps a model disk supplied for five seconds. It serves `rate` bytes a second in order, and
    /// its Nth read then takes `latency(N)`. Returns the share of that rate that was used, and the
    /// longest that a newcomer would have queued after the first second.
    fn drive(rate: f64, pages: u32, latency: impl Fn(u64) -> Duration) -> (f64, Duration) {
        let end = Duration::from_secs(5);
        let mut pacer = Pacer::default();
        let mut arrivals = BTreeMap::new();
        let [mut now, mut busy_until, mut longest_queue] = [Duration::ZERO; 3];
        let mut reads = 0;
        while now < end {
            while pacer.has_room() {
                let bytes = pacer.reserve(pages);
                pacer.release(bytes);
                reads += 1;
                busy_until = busy_until.max(now) + Duration::from_secs_f64(bytes as f64 / rate);
                if now > end / 5 {
                    longest_queue = longest_queue.max(busy_until - now);
                }
                let piece = PageRange::head((bytes / PAGE) as u32).into();
                if let Some(batch) = pacer.send(&piece, false, 1) {
                    arrivals.insert((busy_until + latency(reads), reads), (batch, now));
                }
            }
            let ((at, _), (batch, sent)) = arrivals.pop_first().unwrap();
            now = at;
            pacer.arrived(batch, Some(now - sent));
        }
        (pacer.delivered as f64 / now.as_secs_f64() / rate, longest_queue)
    }

    #[test]
    fn any_disk_is_kept_busy_with_a_queue_of_a_few_times_its_latency() {
        for (rate, latency) in [(2e9, MS / 10), (250e6, MS), (250e6, 20 * MS), (100e6, 100 * MS)] {
            for pages in [4, 256] {
                let (used, queue) = drive(rate, pages, |_| latency);
                // At 100 ms, the window takes most of the first second to grow.
                assert!(used > 0.8, "{used} of {rate} at {latency:?}");
                assert!(queue < 3 * latency + 15 * MS, "{queue:?} at {latency:?}");
            }
        }
    }

    #[test]
    fn a_disk_of_little_bandwidth_gets_little_at_a_time() {
        let (used, queue) = drive(8e6, 256, |_| MS);
        assert!(used > 0.95 && queue < 100 * MS, "{used}, {queue:?}");
    }

    #[test]
    fn a_slow_start_does_not_leave_a_long_queue_for_good() {
        let (_, queue) = drive(8e6, 256, |read| if read <= 4 { 150 * MS } else { MS });
        assert!(queue < 150 * MS, "{queue:?}");
    }

    #[test]
    fn a_volume_that_is_slow_at_first_reads_is_kept_busy_whatever_their_share() {
        for slow_in_ten in [1, 5, 9] {
            let latency = |read| if read * 7 % 10 < slow_in_ten { 100 * MS } else { MS };
            let (used, _) = drive(100e6, 256, latency);
            assert!(used > 0.75, "{used} with {slow_in_ten} slow reads in ten");
        }
        let (used, _) = drive(100e6, 256, |read| if read < 50 { MS } else { 100 * MS });
        assert!(used > 0.6, "{used} after a quick start");
    }
}
