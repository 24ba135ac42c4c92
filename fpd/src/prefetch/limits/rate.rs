//! `budget.per_second`, and each cgroup's `io.max`.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use hashlink::LruCache;

use crate::clock::Moment;
use crate::engine::PageSet;
use crate::prefetch::bucket::{Rate, TokenBucket};
use crate::prefetch::sys::cgroup::{CgroupId, ReadLimit, Unit};
use crate::trace::PAGE;

/// How far reading may run ahead of a rate, in seconds.
const BURST: f64 = 0.1;
/// What a cgroup read before a pause of this length says nothing of what it is reading now.
const STALE: Duration = Duration::from_secs(1);
const LIMITS: usize = 1024;

pub struct Rates {
    configured: Option<TokenBucket>,
    cgroups: LruCache<(CgroupId, u64, Unit), Shared>,
}

/// A cgroup's own reads and ours for it draw on one bucket, so that together they keep its limit.
struct Shared {
    bucket: TokenBucket,
    /// Its own reads that have been charged, as a running total.
    charged: u64,
    looked_at: Moment,
}

impl Default for Rates {
    fn default() -> Self {
        Self { configured: None, cgroups: LruCache::new(LIMITS) }
    }
}

impl Rates {
    /// How long it is until none of the limits is overdrawn, if one is.
    pub fn debt(
        &mut self,
        configured: u64,
        limits: &[&ReadLimit],
        now: Moment,
    ) -> Option<Duration> {
        let configured = rate(configured);
        let bucket = self.configured.get_or_insert(TokenBucket::full(configured, now));
        let mut debt = bucket.debt(configured, now);
        for limit in limits {
            let rate = rate(limit.per_second);
            let mut shared = self.cgroups.remove(&key(limit)).unwrap_or(Shared {
                bucket: TokenBucket::full(rate, now),
                charged: limit.used,
                looked_at: now,
            });
            shared.bucket.balance(rate, now);
            if now - shared.looked_at < STALE {
                shared.bucket.take(limit.used.saturating_sub(shared.charged) as f64);
            }
            shared.charged = shared.charged.max(limit.used);
            shared.looked_at = now;
            debt = debt.max(shared.bucket.debt(rate, now));
            self.cgroups.insert(key(limit), shared);
        }
        debt
    }

    /// Follows a call of [`Self::debt`] with the same limits.
    pub fn take(&mut self, limits: &[&ReadLimit], pages: &PageSet, chunk_pages: u32) {
        if let Some(bucket) = &mut self.configured {
            bucket.take(pages.bytes() as f64);
        }
        let requests: u32 = pages.ranges().iter().map(|it| it.count().div_ceil(chunk_pages)).sum();
        for limit in limits {
            if let Some(shared) = self.cgroups.get_mut(&key(limit)) {
                shared.bucket.take(match limit.unit {
                    Unit::Bytes => pages.bytes() as f64,
                    Unit::Requests => requests.into(),
                });
            }
        }
    }
}

/// The first of `pages`, up to one burst of each limit, and at least one page.
pub fn affordable(pages: &PageSet, limits: &[&ReadLimit], chunk_pages: u32) -> PageSet {
    let cut = |pages: PageSet, limit: &&ReadLimit| {
        let burst = rate(limit.per_second).burst;
        match limit.unit {
            Unit::Bytes => {
                pages.split((burst as u32 / PAGE as u32).max(1)).next().unwrap_or_default()
            }
            Unit::Requests => {
                let requests = pages.ranges().iter().flat_map(|range| range.chunks(chunk_pages));
                requests.take((burst as usize).max(1)).collect()
            }
        }
    };
    limits.iter().fold(pages.clone(), cut)
}

fn rate(per_second: u64) -> Rate {
    let per_second = per_second.max(1) as f64;
    Rate { per_second, burst: per_second * BURST }
}

fn key(limit: &ReadLimit) -> (CgroupId, u64, Unit) {
    (limit.cgroup, limit.device, limit.unit)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::PageRange;

    /// The pages that get through in ten seconds, while the cgroup itself reads `own` in each.
    fn pages_read(unit: Unit, per_second: u64, own: u64) -> u32 {
        let mut rates = Rates::default();
        let start = Moment::from_nanos(1 << 60);
        let read = |millis: u64| {
            let used = 1_000_000_000 + own * millis / 1000;
            let limits = [&ReadLimit { cgroup: CgroupId(1, 1), device: 1, unit, per_second, used }];
            if rates.debt(u64::MAX, &limits, start + Duration::from_millis(millis)).is_some() {
                return 0;
            }
            let pages = affordable(&PageRange::head(256).into(), &limits, 32);
            rates.take(&limits, &pages, 32);
            pages.count()
        };
        (0..10_000).map(read).sum()
    }

    #[test]
    fn we_read_what_the_cgroup_leaves_of_its_limit() {
        assert!((1000..=1020).contains(&pages_read(Unit::Bytes, 100 * PAGE, 0)));
        assert!((250..=270).contains(&pages_read(Unit::Bytes, 100 * PAGE, 75 * PAGE)));
        assert!((100..=102).contains(&(pages_read(Unit::Requests, 10, 0) / 32)));
    }
}
