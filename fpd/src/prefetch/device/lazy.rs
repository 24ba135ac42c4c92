//! What the fetches of a lazily loaded image would have cost a launch on its own.
//!
//! A snapshotter answers a read from its cache at once, or after a round trip to the registry, or
//! after downloading and unpacking megabytes. No one latency and bandwidth describe that. So each
//! unit is priced by the time that its first read took, less the share that it lost to fpd's other
//! fetches. Small files of one folder lie side by side in a layer, and so share their downloads.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::collections::VecDeque;
use std::time::Duration;

use hashlink::LruCache;

use crate::clock::Moment;
use crate::text::parent;

/// The bytes in flight for each processor: one unit that is being unpacked and one on its way. More
/// only delay the first, which the launch needs soonest.
const DEPTH_PER_PROCESSOR: u64 = 8 << 20;
const MAX_DEPTH: u64 = 64 << 20;
/// A unit of up to this size costs a round trip, and next to nothing to download and unpack. It is
/// about what the 50 KB of stargz's smallest download unpack to.
const SMALL_UNIT: u64 = 128 << 10;
/// A read that is quicker was answered from the snapshotter's cache.
const CACHE_HIT: Duration = Duration::from_millis(2);
/// The round trip is taken from so many of the latest.
const ROUND_TRIPS: usize = 31;
/// So many folders are remembered to have had a download.
const FOLDERS: usize = 1024;

/// The fetches in flight for one image.
pub struct Fetches {
    /// How many large units can be unpacked at once without slowing each other.
    processors: usize,
    large_in_flight: usize,
    /// A clock that runs as fast as a large unit advances, and when it was last set.
    progress: (Duration, Moment),
    round_trips: VecDeque<Duration>,
    folders: LruCache<Box<[u8]>, ()>,
}

pub struct Fetch {
    is_large: bool,
    /// The part of a download that a small unit accounts for.
    share: f64,
    began: Moment,
    progress: Duration,
}

impl Fetches {
    pub fn new(processors: usize, now: Moment) -> Self {
        let progress = (Duration::ZERO, now);
        Self {
            processors,
            large_in_flight: 0,
            progress,
            round_trips: VecDeque::new(),
            folders: LruCache::new(FOLDERS),
        }
    }

    /// How many bytes may be in flight.
    pub fn depth(&self) -> u64 {
        (DEPTH_PER_PROCESSOR * self.processors as u64).min(MAX_DEPTH)
    }

    pub fn begin(&mut self, path: &[u8], unit_bytes: u64, now: Moment) -> Fetch {
        let is_large = unit_bytes > SMALL_UNIT;
        let progress = self.advance(now);
        self.large_in_flight += usize::from(is_large);
        let has_neighbours = !is_large && self.folders.insert(parent(path).into(), ()).is_some();
        let share = if has_neighbours { unit_bytes as f64 / SMALL_UNIT as f64 } else { 1.0 };
        Fetch { is_large, share, began: now, progress }
    }

    /// Returns what the unit would have taken alone, given that its first read `took` this long.
    pub fn end(&mut self, fetch: Fetch, took: Duration, now: Moment) -> Duration {
        let progress = self.advance(now).saturating_sub(fetch.progress);
        self.large_in_flight -= usize::from(fetch.is_large);
        let alone = took.mul_f64(progress.div_duration_f64(now - fetch.began).min(1.0));
        if fetch.is_large {
            return alone.max(took.min(self.round_trip()));
        }
        if took <= CACHE_HIT {
            return took;
        }
        self.round_trips.truncate(ROUND_TRIPS - 1);
        self.round_trips.push_front(alone);
        self.round_trip().mul_f64(fetch.share)
    }

    /// Zero until one has been seen. On a busy machine, a cache hit can pass for a very quick fetch,
    /// and most true fetches queue. So this is the lower quartile, without those far below the upper one.
    pub fn round_trip(&self) -> Duration {
        let mut times = Vec::from_iter(self.round_trips.iter().copied());
        times.sort_unstable();
        let upper_quartile = times.get(times.len() * 3 / 4).copied().unwrap_or_default();
        times.retain(|&time| time >= upper_quartile / 4);
        times.get(times.len() / 4).copied().unwrap_or_default()
    }

    fn advance(&mut self, now: Moment) -> Duration {
        let (progress, since) = self.progress;
        let speed = self.processors as f64 / self.large_in_flight.max(self.processors) as f64;
        self.progress = (progress + (now - since).mul_f64(speed), now);
        self.progress.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// The price of each of so many units that are fetched side by side on two processors.
    fn price(fetches: &mut Fetches, count: usize, bytes: u64, took: Duration) -> u128 {
        let now = fetches.progress.1;
        let begun: Vec<_> = (0..count).map(|_| fetches.begin(b"/lib/file", bytes, now)).collect();
        let prices = begun.into_iter().map(|fetch| fetches.end(fetch, took, now + took));
        (prices.sum::<Duration>() / count as u32).as_millis()
    }

    #[test]
    fn a_unit_is_priced_at_what_it_would_have_taken_alone() {
        let fetches = &mut Fetches::new(2, Moment::from_nanos(1 << 60));
        assert_eq!(price(fetches, 1, 4096, 30 * MS), 30, "the first of its folder");
        assert_eq!(price(fetches, 16, SMALL_UNIT / 3 + 1, 30 * MS), 10, "three share a download");
        assert_eq!(price(fetches, 1, 4096, MS), 1);
        assert_eq!(price(fetches, 1, SMALL_UNIT, 200 * MS), 30);
        // Each takes 110 ms alone, and they share the two processors.
        for (count, took) in [(1, 110), (2, 110), (8, 440)] {
            assert_eq!(price(fetches, count, 4 << 20, took * MS), 110, "{count}");
        }
    }

    #[test]
    fn neither_slow_cache_hits_nor_fetches_that_queued_pass_for_the_round_trip() {
        let fetches = &mut Fetches::new(2, Moment::from_nanos(1 << 60));
        for (count, took) in [(10, 5), (8, 30), (6, 70), (7, 100)] {
            price(fetches, count, 4096, took * MS);
        }
        assert_eq!(fetches.round_trip(), 30 * MS);
    }
}
