//! When each disk last did something, and how busy it is.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Disks spin down after minutes of rest at the soonest.
const SURELY_AWAKE: Duration = Duration::from_secs(90);

#[derive(Default)]
pub struct Activity {
    disks: BTreeMap<String, Counters>,
    sampled: Option<Instant>,
}

struct Counters {
    requests: u64,
    busy_millis: u64,
    /// The share of the time between the last two samples for which it worked.
    busy: f64,
    moved: Option<Instant>,
}

impl Activity {
    pub fn sample(&mut self) {
        let now = Instant::now();
        let before = std::mem::take(&mut self.disks);
        let elapsed = self.sampled.replace(now).map_or(Duration::MAX, |then| now - then);
        for disk in procfs::diskstats().unwrap_or_default() {
            let mut new = Counters {
                requests: disk.reads.wrapping_add(disk.writes),
                busy: 0.0,
                busy_millis: disk.time_in_progress,
                moved: None,
            };
            if let Some(old) = before.get(&disk.name) {
                new.moved = if old.requests == new.requests { old.moved } else { Some(now) };
                let busy = Duration::from_millis(new.busy_millis.saturating_sub(old.busy_millis));
                new.busy = busy.div_duration_f64(elapsed);
            }
            self.disks.insert(disk.name, new);
        }
    }

    /// The share of the time between the last two samples for which the busiest of the disks that
    /// `picks` worked.
    pub fn busiest(&self, picks: impl Fn(&String) -> bool) -> f64 {
        let picked = self.disks.iter().filter(|(name, _)| picks(name));
        picked.map(|(_, disk)| disk.busy).fold(0.0, f64::max)
    }

    pub fn awake(&self) -> Vec<String> {
        let recent = |disk: &Counters| disk.moved.is_some_and(|at| at.elapsed() < SURELY_AWAKE);
        self.disks.iter().filter(|(_, disk)| recent(disk)).map(|(name, _)| name.clone()).collect()
    }
}
