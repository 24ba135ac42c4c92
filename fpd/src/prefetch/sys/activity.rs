//! When each disk last did something, and how busy it is.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Disks spin down after minutes of rest at the soonest.
const SURELY_AWAKE: Duration = Duration::from_secs(90);
const SECTOR: u64 = 512;

#[derive(Default)]
pub struct Activity {
    disks: BTreeMap<String, Counters>,
    sampled: Option<Instant>,
}

struct Counters {
    requests: u64,
    sectors: u64,
    busy_millis: u64,
    moved: Option<Instant>,
}

/// The most that any one disk did between two samples. A sum would count a partition or a logical
/// volume once more for the disk below it.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// The share of the time for which it worked.
    pub busy: f64,
    pub bytes: u64,
}

impl Activity {
    pub fn sample(&mut self) -> Load {
        let now = Instant::now();
        let before = std::mem::take(&mut self.disks);
        let elapsed = self.sampled.replace(now).map_or(Duration::MAX, |then| now - then);
        let mut load = Load::default();
        for disk in procfs::diskstats().unwrap_or_default() {
            let mut new = Counters {
                requests: disk.reads.wrapping_add(disk.writes),
                sectors: disk.sectors_read.wrapping_add(disk.sectors_written),
                busy_millis: disk.time_in_progress,
                moved: None,
            };
            if let Some(old) = before.get(&disk.name) {
                new.moved = if old.requests == new.requests { old.moved } else { Some(now) };
                let busy = Duration::from_millis(new.busy_millis.saturating_sub(old.busy_millis));
                load.busy = load.busy.max(busy.div_duration_f64(elapsed));
                let sectors = new.sectors.saturating_sub(old.sectors);
                load.bytes = load.bytes.max(sectors.saturating_mul(SECTOR));
            }
            self.disks.insert(disk.name, new);
        }
        load
    }

    pub fn awake(&self) -> Vec<String> {
        let recent = |disk: &Counters| disk.moved.is_some_and(|at| at.elapsed() < SURELY_AWAKE);
        self.disks.iter().filter(|(_, disk)| recent(disk)).map(|(name, _)| name.clone()).collect()
    }
}
