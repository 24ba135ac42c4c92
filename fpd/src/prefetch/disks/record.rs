//! What fpd has measured of one disk, and what reads cost there.

use std::ops::{AddAssign, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A local SSD answers in about 0.1 ms, and network storage in 0.5 ms or more. Below this, asking for
/// a file takes about as much CPU time as it saves in waiting.
const SLOW_LATENCY: Duration = Duration::from_micros(300);
/// A saturated disk whose requests are smaller than this on average is limited by their number.
const LARGE_REQUEST_BYTES: f64 = (64 << 10) as f64;
/// A disk that has never been seen at its bandwidth is taken to have this much, as a default cloud
/// volume and a rotating disk do.
const USUAL_BYTES_PER_SECOND: f64 = 125e6;
/// The latency is the mean of about so many of the latest reads, since seeks vary widely.
const LATENCY_SAMPLES: u32 = 32;
/// No read is priced higher. It keeps a damaged record from giving absurd times.
const LONGEST_SECONDS: f64 = 3600.0;

/// An amount of reading.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub requests: u64,
    pub bytes: u64,
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.bytes += other.bytes;
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(earlier.requests),
            bytes: self.bytes.saturating_sub(earlier.bytes),
        }
    }
}

/// Each figure is 0 until it has been measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskRecord {
    /// What a small read takes when the disk has nothing else to do, and how many that is the mean of.
    pub latency_seconds: f64,
    pub latency_samples: u32,
    /// The most that it has delivered of late, and whether that is known to be all that it can.
    pub bytes_per_second: f64,
    pub bandwidth_is_capped: bool,
    /// Its cap on requests. It stays 0 for a disk that has never been seen at one.
    pub requests_per_second: f64,
}

impl DiskRecord {
    /// Going by the kernel's totals of its reads, and of the time that they took.
    pub fn of_totals(reads: u64, took: Duration) -> Self {
        Self { latency_seconds: took.as_secs_f64() / reads.max(1) as f64, ..Self::default() }
    }

    /// Whether reading a boot's files ahead pays for its CPU time.
    pub fn is_slow(&self) -> bool {
        self.latency() >= SLOW_LATENCY
    }

    pub fn latency(&self) -> Duration {
        duration(self.latency_seconds)
    }

    fn bandwidth(&self) -> f64 {
        let least = if self.bandwidth_is_capped { 0.0 } else { USUAL_BYTES_PER_SECOND };
        self.bytes_per_second.max(least)
    }

    /// For how long this keeps the disk from serving anyone else.
    pub fn service(&self, load: Load) -> Duration {
        let at = |amount: u64, rate: f64| if rate > 0.0 { amount as f64 / rate } else { 0.0 };
        let for_requests = at(load.requests, self.requests_per_second);
        duration(for_requests.max(at(load.bytes, self.bandwidth())))
    }

    /// How long a program waits for `load` if it makes so many round trips, one after the other.
    pub fn wait_for(&self, round_trips: f64, load: Load) -> Duration {
        duration(round_trips * self.latency_seconds).max(self.service(load))
    }

    /// How many pages it transfers in the time of one small read.
    pub fn pages_per_read(&self) -> f64 {
        self.latency_seconds * self.bandwidth() / crate::trace::PAGE as f64
    }

    /// How many bytes it transfers in the time that its cap allows for one request. A smaller request
    /// costs as much as one of this size.
    pub fn bytes_per_request(&self) -> u64 {
        match self.requests_per_second {
            rate if rate > 0.0 => (self.bandwidth() / rate) as u64,
            _ => 0,
        }
    }

    /// A small read took this long, and waited for no other.
    pub fn note_latency(&mut self, took: Duration) {
        self.latency_samples = self.latency_samples.saturating_add(1).min(LATENCY_SAMPLES);
        let error = took.as_secs_f64() - self.latency_seconds;
        self.latency_seconds += error / f64::from(self.latency_samples);
    }

    /// A larger read took this long. That includes its transfer, so it counts only until a small one is seen.
    pub fn note_rough_latency(&mut self, took: Duration) {
        let (known, new) = (self.latency_seconds, took.as_secs_f64());
        if self.latency_samples == 0 {
            self.latency_seconds = if known > 0.0 { (3.0 * known + new) / 4.0 } else { new };
        }
    }

    /// The disk has delivered `load` in `time`, so it can do at least that much. If requests queued
    /// all the while, it was `saturated` and can do no more.
    pub fn note_delivery(&mut self, load: Load, time: Duration, saturated: bool) {
        if load.requests == 0 || load.bytes == 0 || time.is_zero() {
            return;
        }
        let bytes = load.bytes as f64 / time.as_secs_f64();
        let requests = load.requests as f64 / time.as_secs_f64();
        self.bytes_per_second = self.bytes_per_second.max(bytes);
        if self.requests_per_second > 0.0 {
            self.requests_per_second = self.requests_per_second.max(requests);
        }
        // Large requests may also be at a cap that smaller ones have shown.
        let is_at_known_cap =
            requests >= 0.75 * self.requests_per_second && self.requests_per_second > 0.0;
        if saturated && bytes / requests < LARGE_REQUEST_BYTES {
            self.requests_per_second = halfway(self.requests_per_second, requests);
        } else if saturated && !is_at_known_cap {
            self.bytes_per_second = halfway(self.bytes_per_second, bytes);
            self.bandwidth_is_capped = true;
        }
    }
}

/// The rate whose cost lies halfway between those of two rates. A rate of 0 is no cap, and free.
fn halfway(known: f64, measured: f64) -> f64 {
    let known_cost = if known > 0.0 { 1.0 / known } else { 0.0 };
    2.0 / (known_cost + 1.0 / measured)
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.min(LONGEST_SECONDS)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// Saturates a disk that has these two caps with requests of each of the sizes in turn.
    fn measure(record: &mut DiskRecord, caps: (f64, f64), sizes: &[u64]) {
        let (bytes_per_second, requests_per_second) = caps;
        let disk = DiskRecord {
            bytes_per_second,
            requests_per_second,
            bandwidth_is_capped: true,
            ..DiskRecord::default()
        };
        for size in sizes {
            let load = Load { requests: 100, bytes: 100 * size };
            (0..8).for_each(|_| record.note_delivery(load, disk.service(load), true));
        }
    }

    #[track_caller]
    fn assert_near(rate: f64, expected: f64) {
        assert!((rate / expected - 1.0).abs() < 0.02, "{rate} instead of {expected}");
    }

    #[test]
    fn both_caps_are_found_in_either_order_and_followed_when_they_change() {
        for sizes in [[4096, 1 << 20], [1 << 20, 4096]] {
            let mut record = DiskRecord::default();
            for caps in [(125e6, 3000.0), (12e6, 500.0), (250e6, 16_000.0)] {
                measure(&mut record, caps, &[sizes, sizes].concat());
                assert_near(record.bytes_per_second, caps.0);
                assert_near(record.requests_per_second, caps.1);
            }
        }
    }

    #[test]
    fn a_disk_that_was_never_saturated_has_no_cap_on_requests() {
        let mut record = DiskRecord::default();
        record.note_latency(20 * MS);
        record.note_delivery(Load { requests: 8, bytes: 8 << 12 }, 20 * MS, false);
        assert_eq!(record.bytes_per_request(), 0);
        assert_eq!(record.wait_for(10.0, Load { requests: 10, bytes: 10 << 12 }), 200 * MS);
    }

    #[test]
    fn a_wait_is_the_longest_of_latency_requests_and_bytes() {
        let record = DiskRecord {
            latency_seconds: 0.002,
            bytes_per_second: 1e6,
            requests_per_second: 1000.0,
            bandwidth_is_capped: true,
            ..DiskRecord::default()
        };
        let wait = |trips, requests, bytes| record.wait_for(trips, Load { requests, bytes });
        assert_eq!(
            [wait(5.0, 5, 10), wait(1.0, 50, 10), wait(1.0, 1, 500_000)],
            [10, 50, 500].map(|it| it * MS)
        );
    }

    #[test]
    fn a_damaged_record_gives_a_price_all_the_same() {
        for odd in [f64::NAN, f64::INFINITY, f64::MIN_POSITIVE, -1.0, f64::MAX] {
            let record = DiskRecord {
                latency_seconds: odd,
                bytes_per_second: odd,
                requests_per_second: odd,
                ..DiskRecord::default()
            };
            let wait = record.wait_for(2.0, Load { requests: 2, bytes: 8192 });
            assert!(wait.as_secs_f64() <= LONGEST_SECONDS);
        }
    }
}
