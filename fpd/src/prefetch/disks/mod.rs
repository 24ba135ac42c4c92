//! The disks that fpd has met, each with one lasting record.
//!
//! The pacer, the account and the engine all go by that record. A network or FUSE mount counts as a
//! disk of its own.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod record;
mod streams;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::{Mutex, MutexGuard};

pub use record::{DiskRecord, Load};
pub use streams::LONG_RUN_PAGES;
pub use traffic::{Circumstances, ThreadWait, Traffic};

use super::Skip;
use crate::clock::Moment;

/// The most disks that are remembered, and the most filesystems whose disk is.
const MAX_DISKS: usize = 256;
const FILESYSTEMS: usize = 1024;
/// A filesystem's disk is looked for again after this long, since its number may name another by then.
const FILESYSTEM_LIFE: Duration = Duration::from_secs(5);
/// A disk that answers sooner on average does not rotate: half a turn takes at least 2 ms, and only
/// some reads follow each other with no seek.
const SHORTEST_SEEK: Duration = Duration::from_micros(1500);
/// A few requests at once are served this much faster than one by one. That leaves only the surest
/// guesses. With all of them, first launches on a rotating disk took a fifth longer.
const SORTING_GAIN: f64 = 1.1;

#[derive(Default)]
pub struct KnownDisk(Mutex<DiskState>);

#[derive(Default)]
pub struct DiskState {
    pub record: DiskRecord,
    pub traffic: Traffic,
    /// The kernel's names for it at present, such as `vda`. A network or FUSE mount has none.
    pub members: Vec<String>,
    /// It is a snapshotter, whose reads take from no time to a second, as their unit decides.
    pub is_lazy: bool,
    /// Many virtual disks say so too.
    pub says_it_rotates: bool,
}

impl DiskState {
    /// Whether it has a head that moves.
    pub fn seeks(&self) -> bool {
        self.says_it_rotates && self.record.latency() >= SHORTEST_SEEK
    }
}

impl KnownDisk {
    /// Nothing that can block is done under this lock.
    pub fn lock(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock()
    }

    pub fn record(&self) -> DiskRecord {
        self.lock().record
    }

    /// The record by which guesses are priced. A disk with one head seeks for each request in turn,
    /// so it has next to no idle time for a guess to use, whatever rate it has reached in a sweep.
    pub fn record_for_guesses(&self) -> DiskRecord {
        let state = self.lock();
        let mut record = state.record;
        if state.seeks() {
            record.requests_per_second = SORTING_GAIN / record.latency_seconds;
        }
        record
    }

    pub fn note_wait(&self, wait: ThreadWait) -> Circumstances {
        let DiskState { record, traffic, .. } = &mut *self.lock();
        traffic.note_wait(wait, record)
    }

    pub fn note_latency(&self, wait: ThreadWait) {
        let DiskState { record, traffic, .. } = &mut *self.lock();
        traffic.note_latency(wait, record);
    }

    /// How long a program would wait for `load` at present, without fpd.
    pub fn wait_for(&self, round_trips: f64, load: Load) -> Duration {
        let state = self.lock();
        let queued = state.traffic.delay_by_others().mul_f64(round_trips);
        state.record.wait_for(round_trips, load) + queued
    }
}

/// The disk under a filesystem, or why fpd may not read there.
pub type Storage = Result<Arc<KnownDisk>, Skip>;

pub struct Disks {
    /// By a name that outlasts a reboot.
    named: Mutex<LruCache<String, Arc<KnownDisk>>>,
    /// By the device number that events give, with when it was last asked for.
    filesystems: Mutex<LruCache<u64, (Option<Storage>, Moment)>>,
}

impl Default for Disks {
    fn default() -> Self {
        Self {
            named: Mutex::new(LruCache::new(MAX_DISKS)),
            filesystems: Mutex::new(LruCache::new(FILESYSTEMS)),
        }
    }
}

impl Disks {
    pub fn named(&self, name: &str) -> Arc<KnownDisk> {
        let mut named = self.named.lock();
        let disk = named.remove(name).unwrap_or_default();
        named.insert(name.into(), disk.clone());
        disk
    }

    /// With their names, the one that was used last at the end.
    pub fn all(&self) -> Vec<(String, Arc<KnownDisk>)> {
        self.named.lock().iter().map(|(name, disk)| (name.clone(), disk.clone())).collect()
    }

    /// The records of the disks that have been measured, in the same order.
    pub fn records(&self) -> Vec<(String, DiskRecord)> {
        let records = self.all().into_iter().map(|(name, disk)| (name, disk.record()));
        records.filter(|(_, record)| *record != DiskRecord::default()).collect()
    }

    /// How many pages the slowest of the disks in use transfers in the time of one small read.
    pub fn pages_per_read(&self) -> Option<f64> {
        let named = self.named.lock();
        let in_use = named.iter().map(|(_, disk)| disk.lock()).filter(|it| !it.members.is_empty());
        let measured = in_use.map(|disk| disk.record).filter(|record| record.latency_samples > 0);
        measured.max_by_key(DiskRecord::latency).map(|record| record.pages_per_read())
    }

    pub fn restore(&self, records: Vec<(String, DiskRecord)>) {
        records.into_iter().for_each(|(name, record)| self.named(&name).lock().record = record);
    }

    /// What lies under the filesystem, if that is known.
    pub fn under(&self, device: u64) -> Option<Storage> {
        self.filesystems.lock().get(&device)?.0.clone()
    }

    /// Whether it is time to find that out. It is then not time again for a while.
    pub fn is_due(&self, device: u64, now: Moment) -> bool {
        let mut filesystems = self.filesystems.lock();
        let known = filesystems.get(&device);
        if known.is_some_and(|(_, asked)| now < *asked + FILESYSTEM_LIFE) {
            return false;
        }
        let storage = known.and_then(|(storage, _)| storage.clone());
        filesystems.insert(device, (storage, now));
        true
    }

    pub fn found_under(&self, device: u64, storage: Storage, now: Moment) {
        self.filesystems.lock().insert(device, (Some(storage), now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_has_no_idle_time_for_guesses_if_it_says_that_it_rotates_and_is_as_slow() {
        let cap = |says_it_rotates: bool, latency_seconds: f64| {
            let record = DiskRecord { latency_seconds, ..DiskRecord::default() };
            let state = DiskState { record, says_it_rotates, ..DiskState::default() };
            KnownDisk(Mutex::new(state)).record_for_guesses().requests_per_second.round()
        };
        assert_eq!([cap(true, 0.01), cap(true, 0.001), cap(false, 0.01)], [110.0, 0.0, 0.0]);
    }
}
