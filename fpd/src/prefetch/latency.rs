//! How long one read takes on a disk that has little else to do, for the estimate of time saved.
//!
//! Most of our reads queue behind each other, so only the quickest show the disk's own time. The
//! figure errs on the low side, unlike the one that the pacer keeps.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

/// The very quickest may have been started by the launch itself, so the median of this many counts.
const QUICKEST: usize = 5;

/// One disk's quickest times, in order. Clones share them, so pages that were requested before the
/// first measurement get their figure too.
#[derive(Clone, Default)]
pub struct Latency(Arc<Mutex<Vec<Duration>>>);

impl Latency {
    /// Zero until it has been measured.
    pub fn get(&self) -> Duration {
        let quickest = self.0.lock();
        quickest.get(quickest.len().saturating_sub(1) / 2).copied().unwrap_or_default()
    }

    /// A worker has waited this long for a read.
    pub fn note(&self, waited: Duration) {
        let mut quickest = self.0.lock();
        let place = quickest.partition_point(|&quick| quick < waited);
        quickest.insert(place, waited);
        quickest.truncate(QUICKEST);
    }

    pub fn is_of_same_disk(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_queued_reads_nor_two_that_were_nearly_done_move_it() {
        let latency = Latency::default();
        assert_eq!(latency.get(), Duration::ZERO);
        for micros in [9000, 20, 1000, 5000, 1100, 30, 7000, 1200, 8000] {
            latency.note(Duration::from_micros(micros));
        }
        assert_eq!(latency.get(), Duration::from_millis(1));
    }
}
