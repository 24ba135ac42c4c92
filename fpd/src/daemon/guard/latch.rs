//! Keeps a guard from flapping.

use std::time::{Duration, Instant};

/// A guard that trips again this soon after resuming waits twice as long, up to the limit.
/// Reading evicted pages back is itself memory pressure, so resuming may be what tripped it.
const RELAPSE: Duration = Duration::from_secs(60);
const MAX_DOUBLINGS: u32 = 5;

/// Trips at once, and lets go only after a calm spell.
#[derive(Default)]
pub struct Latch {
    pub reason: Option<String>,
    troubled: Option<Instant>,
    released: Option<Instant>,
    doublings: u32,
}

impl Latch {
    pub fn update(&mut self, trouble: Option<String>, calm: bool, wait: Duration, now: Instant) {
        if trouble.is_some() && self.reason.is_none() {
            let relapse = self.released.is_some_and(|at| now - at < RELAPSE);
            self.doublings = if relapse { MAX_DOUBLINGS.min(self.doublings + 1) } else { 0 };
        }
        if trouble.is_some() || !calm {
            self.troubled = Some(now);
            self.reason = trouble.or(self.reason.take());
        } else if self.troubled.is_some_and(|at| now - at >= wait * (1 << self.doublings))
            && self.reason.take().is_some()
        {
            self.released = Some(now);
        }
    }
}
