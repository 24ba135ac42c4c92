//! Whether prefetching pays on a network or FUSE mount.
//!
//! Unless a FUSE server says otherwise, each open drops the file's cached pages, and with them all
//! that we read. Prefetching then pays only if the server has a cache of its own, and otherwise
//! doubles its work. No mount option tells which is the case, so a *check* finds out: it reads one
//! page, opens the file again, and looks whether the page is still there, or comes faster now.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::prefetch::Skip;
use crate::prefetch::sys::mounts::Mount;

/// A gain is taken to last this long.
const TRUSTED: Duration = Duration::from_secs(30);
/// A second read counts as faster if it takes under half as long, and saves this much.
const LEAST_GAIN: Duration = Duration::from_micros(500);
/// On a busy machine, one or two faster reads may be chance. So many in a row are not.
const FASTER_IN_A_ROW: u32 = 4;
/// After so many checks without a gain, only one request in `CHECK_EVERY` is another. The first
/// files of a launch are often ones that the server has just read, so a few failures prove little.
const FAILURES: u32 = 8;
const CHECK_EVERY: u32 = 13;
/// A mount that is no longer asked for may be gone, and is not reported for ever.
const REPORTED_FOR: Duration = Duration::from_secs(86_400);
const MOUNTS: usize = 256;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum CacheCheck {
    Kept,
    /// The page was dropped, and reading it took this long the first and the second time.
    Dropped(Duration, Duration),
}

/// Where prefetched pages stay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cache {
    Kernel,
    Server,
}

/// By device.
pub struct Payoffs(Mutex<LruCache<u64, Arc<Payoff>>>);

pub struct Payoff {
    mount: Arc<Mount>,
    /// Held during a check, so that no other read of ours disturbs it. A hung server holds it too.
    record: Mutex<Record>,
    /// When it was last found to gain nothing, unless it has gained since.
    fruitless: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Record {
    gain: Option<(Cache, Instant)>,
    faster_in_a_row: u32,
    /// The requests that were refused since the last gain.
    refused: u32,
}

impl Default for Payoffs {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MOUNTS)))
    }
}

impl Payoffs {
    pub fn of(&self, mount: &Arc<Mount>) -> Arc<Payoff> {
        let mut mounts = self.0.lock();
        // Device numbers are used again.
        let is_same = |known: &&Arc<Payoff>| {
            (&known.mount.kind, &known.mount.source) == (&mount.kind, &mount.source)
        };
        if let Some(known) = mounts.get(&mount.dev).filter(is_same) {
            return known.clone();
        }
        let (record, fruitless) = Default::default();
        let new = Arc::new(Payoff { mount: mount.clone(), record, fruitless });
        mounts.insert(mount.dev, new.clone());
        new
    }

    pub fn fruitless(&self) -> Vec<Vec<u8>> {
        let mounts = self.0.lock();
        let stopped = mounts
            .iter()
            .filter(|(_, it)| it.fruitless.lock().is_some_and(|at| at.elapsed() < REPORTED_FOR));
        stopped.map(|(_, payoff)| payoff.mount.point.clone()).collect()
    }
}

impl Payoff {
    /// Whether a request for pages is worth serving. `try_it` runs a check on its file.
    pub fn judge(&self, try_it: impl FnOnce() -> Result<CacheCheck, Skip>) -> Result<Cache, Skip> {
        let mut record = self.record.lock();
        let verdict = record.judge(try_it, Instant::now());
        *self.fruitless.lock() = (record.refused >= FAILURES).then(Instant::now);
        verdict
    }
}

impl Record {
    fn judge(
        &mut self,
        try_it: impl FnOnce() -> Result<CacheCheck, Skip>,
        now: Instant,
    ) -> Result<Cache, Skip> {
        if let Some((cache, _)) = self.gain.filter(|&(_, until)| now < until) {
            return Ok(cache);
        }
        let is_due = self.refused < FAILURES
            || self.refused.is_multiple_of(CHECK_EVERY)
            || self.faster_in_a_row > 0;
        match is_due.then(try_it).transpose()? {
            Some(CacheCheck::Kept) => return Ok(self.gains(Cache::Kernel, now)),
            Some(CacheCheck::Dropped(first, second)) if first > 2 * second + LEAST_GAIN => {
                self.faster_in_a_row += 1;
                if self.faster_in_a_row >= FASTER_IN_A_ROW {
                    return Ok(self.gains(Cache::Server, now));
                }
                // This file gains, even if the mount's others may not.
                if self.refused < FAILURES {
                    return Ok(Cache::Server);
                }
            }
            _ => self.faster_in_a_row = 0,
        }
        self.refused = self.refused.checked_add(1).unwrap_or(FAILURES);
        Err(Skip::NoGain)
    }

    fn gains(&mut self, cache: Cache, now: Instant) -> Cache {
        *self = Self { gain: Some((cache, now + TRUSTED)), ..Self::default() };
        cache
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// How many of 100 requests are served, and how many are checks.
    fn hundred(record: &mut Record, check: CacheCheck, now: Instant) -> (usize, usize) {
        let mut checks = 0;
        let serve = |_: &u32| {
            let try_it = || {
                checks += 1;
                Ok(check)
            };
            record.judge(try_it, now).is_ok()
        };
        let served = (0..100).filter(serve).count();
        (served, checks)
    }

    #[test]
    fn a_mount_is_left_alone_without_a_gain_and_taken_up_again_with_one() {
        let mut record = Record::default();
        let now = Instant::now();
        assert_eq!(hundred(&mut record, CacheCheck::Kept, now), (100, 1));
        let later = now + TRUSTED;
        assert_eq!(hundred(&mut record, CacheCheck::Dropped(5 * MS, 4 * MS), later), (0, 15));
        assert_eq!(hundred(&mut record, CacheCheck::Dropped(5 * MS, MS), later), (93, 4));
    }
}
