//! How many requests may be served for launches that show no sign of being cold.

use std::sync::Arc;
use std::time::Instant;

use hashlink::LruCache;

use crate::engine::Actor;

/// Requests at once, and per second: for each program and user, and for all together.
const EACH: Rate = Rate { burst: 2048.0, per_second: 16.0 };
const ALL: Rate = Rate { burst: 16_384.0, per_second: 256.0 };
/// Fewer than this are not worth waking a worker for, unless they are all that is asked.
const LEAST: usize = 16;
const PROGRAMS: usize = 1024;

struct Rate {
    burst: f64,
    per_second: f64,
}

struct Bucket {
    tokens: f64,
    at: Instant,
}

impl Bucket {
    fn available(&mut self, rate: &Rate, now: Instant) -> usize {
        self.tokens = rate.burst.min(
            self.tokens + now.saturating_duration_since(self.at).as_secs_f64() * rate.per_second,
        );
        self.at = now;
        self.tokens as usize
    }
}

pub struct Allowances {
    each: LruCache<(Arc<[u8]>, u32), Bucket>,
    all: Bucket,
}

impl Default for Allowances {
    fn default() -> Self {
        Self {
            each: LruCache::new(PROGRAMS),
            all: Bucket { tokens: ALL.burst, at: Instant::now() },
        }
    }
}

impl Allowances {
    /// How many of `wanted` requests may go now.
    pub fn take(&mut self, actor: &Actor, wanted: usize, now: Instant) -> usize {
        let key = (actor.program.clone(), actor.uid);
        let mut own = self.each.remove(&key).unwrap_or(Bucket { tokens: EACH.burst, at: now });
        let available = own.available(&EACH, now).min(self.all.available(&ALL, now));
        let taken = if available >= wanted.min(LEAST) { wanted.min(available) } else { 0 };
        own.tokens -= taken as f64;
        self.all.tokens -= taken as f64;
        self.each.insert(key, own);
        taken
    }

    /// The program was cold after all, so what it took was well spent.
    pub fn refill(&mut self, actor: &Actor) {
        if let Some(own) = self.each.remove(&(actor.program.clone(), actor.uid)) {
            self.all.tokens += EACH.burst - own.tokens;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_warm_program_runs_out_alone_and_recovers_with_time_or_cold() {
        let actor = |name: &[u8]| Actor {
            pid: 1,
            uid: 0,
            comm: Default::default(),
            program: name.into(),
            foreign: false,
        };
        let (busy, now) = (actor(b"/cc1"), Instant::now());
        let mut allowances = Allowances::default();
        assert_eq!(allowances.take(&busy, 3000, now), 2048);
        assert_eq!(allowances.take(&busy, 100, now + Duration::from_millis(500)), 0);
        assert_eq!(allowances.take(&actor(b"/vi"), 100, now), 100);
        assert_eq!(allowances.take(&busy, 100, now + Duration::from_secs(2)), 32);
        allowances.refill(&busy);
        assert_eq!(allowances.take(&busy, 100, now + Duration::from_secs(2)), 100);
    }
}
