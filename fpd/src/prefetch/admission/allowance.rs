//! How many requests may be served for launches that show no sign of being cold.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;

use crate::engine::Actor;

/// Requests at once, and per second: for each program and user, and for all together.
const EACH: Rate = Rate { burst: 2048.0, per_second: 16.0 };
const ALL: Rate = Rate { burst: 16_384.0, per_second: 256.0 };
/// Fewer than this are not worth waking a worker for, unless they are all that is asked.
const LEAST: usize = 16;
/// A program that was warm is taken to be so for this long.
const WARMTH: Duration = Duration::from_secs(60);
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
    each: LruCache<Key, Bucket>,
    all: Bucket,
    warm: LruCache<Key, Instant>,
}

type Key = (Arc<[u8]>, u32);

fn key(actor: &Actor) -> Key {
    (actor.program.clone(), actor.uid)
}

impl Default for Allowances {
    fn default() -> Self {
        Self {
            each: LruCache::new(PROGRAMS),
            all: Bucket { tokens: ALL.burst, at: Instant::now() },
            warm: LruCache::new(PROGRAMS),
        }
    }
}

impl Allowances {
    /// How many of `wanted` requests may go now.
    pub fn take(&mut self, actor: &Actor, wanted: usize, now: Instant) -> usize {
        let key = key(actor);
        let mut own = self.each.remove(&key).unwrap_or(Bucket { tokens: EACH.burst, at: now });
        let available = own.available(&EACH, now).min(self.all.available(&ALL, now));
        let taken = if available >= wanted.min(LEAST) { wanted.min(available) } else { 0 };
        own.tokens -= taken as f64;
        self.all.tokens -= taken as f64;
        self.each.insert(key, own);
        taken
    }

    /// A launch has ended with no sign of cold.
    pub fn note_warm(&mut self, actor: &Actor, now: Instant) {
        self.warm.insert(key(actor), now);
    }

    pub fn was_just_warm(&self, actor: &Actor, now: Instant) -> bool {
        self.warm.peek(&key(actor)).is_some_and(|&at| now.saturating_duration_since(at) < WARMTH)
    }

    /// The program was cold after all, so what it took was well spent.
    pub fn refill(&mut self, actor: &Actor) {
        self.warm.remove(&key(actor));
        if let Some(own) = self.each.remove(&key(actor)) {
            self.all.tokens += EACH.burst - own.tokens;
        }
    }
}

/// Takes out all but `kept` items. Those are evenly spaced, since any part of a plan may be cold.
pub fn thin_out<T>(items: &mut Vec<T>, kept: usize) -> Vec<T> {
    let (all, mut places) = (items.len(), 0..);
    items
        .extract_if(.., |_| places.next().is_some_and(|at: usize| at * kept % all >= kept))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn actor(name: &[u8]) -> Actor {
        Actor { pid: 1, program: name.into(), ..Actor::default() }
    }

    #[test]
    fn a_warm_program_runs_out_alone_and_recovers_with_time_or_cold() {
        let (busy, now) = (actor(b"/cc1"), Instant::now());
        let mut allowances = Allowances::default();
        assert_eq!(allowances.take(&busy, 3000, now), 2048);
        assert_eq!(allowances.take(&busy, 100, now + Duration::from_millis(500)), 0);
        assert_eq!(allowances.take(&actor(b"/vi"), 100, now), 100);
        assert_eq!(allowances.take(&busy, 100, now + Duration::from_secs(2)), 32);
        allowances.refill(&busy);
        assert_eq!(allowances.take(&busy, 100, now + Duration::from_secs(2)), 100);
    }

    #[test]
    fn warmth_is_one_programs_and_ends_with_time_or_cold() {
        let (busy, now) = (actor(b"/cc1"), Instant::now());
        let mut allowances = Allowances::default();
        allowances.note_warm(&busy, now);
        assert!(allowances.was_just_warm(&busy, now + WARMTH / 2));
        assert!(!allowances.was_just_warm(&actor(b"/vi"), now));
        assert!(!allowances.was_just_warm(&busy, now + WARMTH));
        allowances.refill(&busy);
        assert!(!allowances.was_just_warm(&busy, now));
    }

    #[test]
    fn a_sample_has_the_size_that_is_allowed_and_reaches_every_part() {
        for (all, kept) in (0..40).flat_map(|all| (0..=all).map(move |kept| (all, kept))) {
            let mut sample: Vec<usize> = (0..all).collect();
            let rest = thin_out(&mut sample, kept);
            assert_eq!((sample.len(), rest.len()), (kept, all - kept));
            sample.push(all);
            assert!(kept == 0 || sample[0] == 0);
            assert!(sample.windows(2).all(|pair| pair[1] - pair[0] <= all.div_ceil(kept)));
        }
    }
}
