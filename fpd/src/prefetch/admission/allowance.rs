//! How many requests may be served for launches that show no sign of being cold.

use std::time::Duration;

use hashlink::LruCache;

use super::JobOfUser;
use crate::clock::Moment;
use crate::prefetch::bucket::{Rate, TokenBucket};
use crate::tuning::{Tuning, millis};

/// All jobs together have so many times the allowance of one: at once, and in the long run.
const ALL_BURSTS: f64 = 8.0;
const ALL_RATES: f64 = 16.0;
/// Fewer than this are not worth waking a worker for, unless they are all that is asked.
const LEAST: usize = 16;
const JOBS: usize = 1024;

pub struct Allowances {
    /// The rates of requests: for each job and user, and for all together.
    each_rate: Rate,
    all_rate: Rate,
    warmth: Duration,
    each: LruCache<JobOfUser, TokenBucket>,
    all: TokenBucket,
    warm: LruCache<JobOfUser, Moment>,
}

impl Allowances {
    pub fn new(tuning: &Tuning) -> Self {
        let (burst, per_second) =
            (tuning.allowance_requests.into(), tuning.allowance_requests_per_second.into());
        let all_rate = Rate { burst: burst * ALL_BURSTS, per_second: per_second * ALL_RATES };
        Self {
            each_rate: Rate { burst, per_second },
            all_rate,
            warmth: millis(tuning.warmth_millis),
            each: LruCache::new(JOBS),
            all: TokenBucket::full(all_rate, Moment::default()),
            warm: LruCache::new(JOBS),
        }
    }

    /// How many of `wanted` requests may go now.
    pub fn take(&mut self, job: JobOfUser, wanted: usize, now: Moment) -> usize {
        let mut own = self.each.remove(&job).unwrap_or(TokenBucket::full(self.each_rate, now));
        let available =
            own.balance(self.each_rate, now).min(self.all.balance(self.all_rate, now)) as usize;
        let taken = if available >= wanted.min(LEAST) { wanted.min(available) } else { 0 };
        own.take(taken as f64);
        self.all.take(taken as f64);
        self.each.insert(job, own);
        taken
    }

    /// A launch has ended with no sign of cold.
    pub fn note_warm(&mut self, job: JobOfUser, now: Moment) {
        self.warm.insert(job, now);
    }

    pub fn was_just_warm(&self, job: JobOfUser, now: Moment) -> bool {
        self.warm.peek(&job).is_some_and(|&at| now - at < self.warmth)
    }

    /// The job was cold after all, so what it took was well spent.
    pub fn refill(&mut self, job: JobOfUser, now: Moment) {
        self.warm.remove(&job);
        if let Some(mut own) = self.each.remove(&job) {
            self.all.give_back(self.each_rate.burst - own.balance(self.each_rate, now));
        }
    }
}

/// Takes out all but `kept` items. Those are evenly spaced, since any part of a plan may be cold.
pub fn thin_out<T>(items: &mut Vec<T>, kept: usize) -> Vec<T> {
    let all = items.len();
    let mut places = 0..;
    items
        .extract_if(.., |_| places.next().is_some_and(|at: usize| at * kept % all >= kept))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::JobId;

    const BUSY: JobOfUser = JobOfUser(JobId(1), 0);
    const OTHER: JobOfUser = JobOfUser(JobId(2), 0);

    #[test]
    fn a_warm_job_runs_out_alone_and_recovers_with_time_or_cold() {
        let now = Moment::from_nanos(1 << 60);
        let mut allowances = Allowances::new(&Tuning::DEFAULT);
        assert_eq!(allowances.take(BUSY, 3000, now), 2048);
        assert_eq!(allowances.take(BUSY, 100, now + Duration::from_millis(500)), 0);
        assert_eq!(allowances.take(OTHER, 100, now), 100);
        assert_eq!(allowances.take(BUSY, 100, now + Duration::from_secs(2)), 32);
        allowances.refill(BUSY, now);
        assert_eq!(allowances.take(BUSY, 100, now + Duration::from_secs(2)), 100);
    }

    #[test]
    fn warmth_is_one_jobs_and_ends_with_time_or_cold() {
        let now = Moment::from_nanos(1 << 60);
        let mut allowances = Allowances::new(&Tuning::DEFAULT);
        allowances.note_warm(BUSY, now);
        assert!(allowances.was_just_warm(BUSY, now + allowances.warmth / 2));
        assert!(!allowances.was_just_warm(OTHER, now));
        assert!(!allowances.was_just_warm(BUSY, now + allowances.warmth));
        allowances.refill(BUSY, now);
        assert!(!allowances.was_just_warm(BUSY, now));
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
