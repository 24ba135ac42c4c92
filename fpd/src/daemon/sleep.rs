//! Decides when the hooks on opens, lookups and page touches are attached.
//!
//! They cost every process something, and a warm machine gets nothing for it. So they sleep, unless a
//! job asks for them: one that is new, or cold. Each request keeps them awake for [`LINGER`], and is
//! paid from three allowances: the job's, its user's and the machine's. Whatever the workload, that
//! bounds both the time awake and the rate of switching.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use hashlink::LruCache;
use serde::Deserialize;

use crate::clock::Moment;
use crate::engine::{Actor, digest};
use crate::trace::Comm;

/// The probes stay awake for this long after the last reason.
const LINGER: Duration = Duration::from_secs(10);

const JOB: Limit = Limit { burst: Duration::from_secs(60), percent: 1 };
const USER: Limit = Limit { burst: Duration::from_secs(300), percent: 5 };
const MACHINE: Limit = Limit { burst: Duration::from_secs(600), percent: 10 };

/// The most jobs, and the most users, whose allowances are remembered.
const ALLOWANCES: usize = 1024;

/// The setting `probes`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProbeMode {
    #[default]
    Auto,
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    /// There is a job to learn.
    New,
    /// A process waits for the disk. Its misses are seen even asleep, so this gets only half of the
    /// user's and the machine's burst, and cannot crowd out learning.
    Cold,
}

/// Who wants the probes awake, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WakeRequest {
    pub uid: u32,
    /// Any number that tells the user's jobs apart.
    pub job: u64,
    pub reason: Reason,
}

impl WakeRequest {
    pub fn of(actor: &Actor, reason: Reason) -> Self {
        Self { uid: actor.uid, job: actor.job.0.into(), reason }
    }

    /// For a process that has missed the cache, and of which the engine may know nothing.
    pub fn of_miss(uid: u32, comm: Comm) -> Self {
        Self { uid, job: digest(&[comm.as_bytes()]).into(), reason: Reason::Cold }
    }
}

/// In any period, the time awake is at most `burst` and `percent` of the period.
#[derive(Clone, Copy)]
struct Limit {
    burst: Duration,
    percent: u32,
}

/// A token bucket of time awake.
#[derive(Clone, Copy, Default)]
struct AwakeAllowance {
    /// Time awake has been paid for up to here.
    paid_until: Moment,
    /// When the bucket will be full again.
    full_at: Moment,
}

impl AwakeAllowance {
    /// The allowance after it has paid for [`LINGER`] from now, if it can.
    fn pay(self, limit: Limit, now: Moment) -> Option<Self> {
        let refill_time = |awake: Duration| awake * 100 / limit.percent;
        let paid_until = now + LINGER;
        let unpaid = paid_until - self.paid_until.max(now);
        let full_at = self.full_at.max(now) + refill_time(unpaid);
        (full_at - now <= refill_time(limit.burst)).then_some(Self { paid_until, full_at })
    }
}

pub struct Sleep {
    awake_until: Moment,
    jobs: LruCache<(u32, u64), AwakeAllowance>,
    users: LruCache<u32, AwakeAllowance>,
    machine: AwakeAllowance,
    started: Moment,
    /// When the probes last woke, unless they sleep now.
    awake_since: Option<Moment>,
    /// The time awake before that.
    awake_before: Duration,
    pub wakings: u64,
}

impl Sleep {
    /// The probes start awake.
    pub fn new(now: Moment) -> Self {
        Self {
            awake_until: now + LINGER,
            jobs: LruCache::new(ALLOWANCES),
            users: LruCache::new(ALLOWANCES),
            machine: AwakeAllowance::default(),
            started: now,
            awake_since: Some(now),
            awake_before: Duration::ZERO,
            wakings: 0,
        }
    }

    /// Keeps the probes awake at no allowance's cost, for someone who has asked to see everything.
    pub fn hold(&mut self, now: Moment) {
        self.hold_until(now + LINGER);
    }

    pub fn hold_until(&mut self, time: Moment) {
        self.awake_until = self.awake_until.max(time);
    }

    /// Keeps the probes awake, if all three allowances allow it.
    pub fn request(&mut self, WakeRequest { uid, job, reason }: WakeRequest, now: Moment) {
        let share = |limit: Limit| match reason {
            Reason::New => limit,
            Reason::Cold => Limit { burst: limit.burst / 2, ..limit },
        };
        let of_job = self.jobs.get(&(uid, job)).copied().unwrap_or_default();
        let of_user = self.users.get(&uid).copied().unwrap_or_default();
        if let Some(of_job) = of_job.pay(JOB, now)
            && let Some(of_user) = of_user.pay(share(USER), now)
            && let Some(of_machine) = self.machine.pay(share(MACHINE), now)
        {
            self.jobs.insert((uid, job), of_job);
            self.users.insert(uid, of_user);
            self.machine = of_machine;
            self.hold(now);
        }
    }

    /// For how much longer the probes should be awake. `None` if they should sleep.
    pub fn awake_for(&self, now: Moment) -> Option<Duration> {
        (now < self.awake_until).then(|| self.awake_until - now)
    }

    /// Books a switch that has been made.
    pub fn note_switch(&mut self, awake: bool, now: Moment) {
        self.awake_before = self.time_awake(now);
        self.awake_since = awake.then_some(now);
        self.wakings += u64::from(awake);
    }

    /// Gives up on a waking that the kernel has refused, until the next request.
    pub fn give_up(&mut self) {
        self.awake_until = Moment::default();
    }

    pub fn time_awake(&self, now: Moment) -> Duration {
        self.awake_before + self.awake_since.map_or(Duration::ZERO, |since| now - since)
    }

    /// From 0 to 1, since the start.
    pub fn share_awake(&self, now: Moment) -> f64 {
        let total = (now - self.started).max(Duration::from_nanos(1));
        self.time_awake(now).div_duration_f64(total).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HOUR: u64 = 3600;
    const DAY: u64 = 24 * HOUR;

    /// Makes the requests of each second, and returns for each whether the probes were awake.
    fn simulate(seconds: u64, mut requests: impl FnMut(u64) -> Vec<WakeRequest>) -> Vec<bool> {
        let mut sleep = Sleep::new(Moment::default());
        let second = |second: u64| {
            let now = Moment::default() + LINGER + Duration::from_secs(second);
            requests(second).into_iter().for_each(|request| sleep.request(request, now));
            sleep.awake_for(now).is_some()
        };
        (0..seconds).map(second).collect()
    }

    fn seconds_awake(states: &[bool]) -> u64 {
        states.iter().filter(|&&awake| awake).count() as u64
    }

    fn cold(uid: u32, job: u64) -> WakeRequest {
        WakeRequest { uid, job, reason: Reason::Cold }
    }

    fn new(uid: u32, job: u64) -> WakeRequest {
        WakeRequest { uid, job, reason: Reason::New }
    }

    #[test]
    fn one_request_keeps_the_probes_awake_for_ten_seconds() {
        let states = simulate(60, |second| Vec::from_iter((second == 5).then(|| new(0, 1))));
        assert_eq!(states, (0..60).map(|second| (5..15).contains(&second)).collect::<Vec<_>>());
    }

    #[test]
    fn a_job_that_is_cold_all_day_gets_its_first_minute_and_then_one_percent() {
        let states = simulate(DAY, |_| vec![cold(0, 1)]);
        assert_eq!(seconds_awake(&states[..600]), 60);
        assert!((DAY / 110..=60 + DAY / 100).contains(&seconds_awake(&states)));
    }

    #[test]
    fn one_users_scans_get_five_percent_however_many_jobs_they_are() {
        let states = simulate(DAY, |second| vec![cold(1000, second)]);
        assert!((DAY / 22..=150 + DAY / 20).contains(&seconds_awake(&states)));
    }

    #[test]
    fn a_new_job_wakes_the_probes_though_everybody_has_scanned_all_day() {
        for at in (DAY..DAY + 300).step_by(37) {
            let states = simulate(at + 60, |second| {
                let learning = (second >= at).then(|| new(0, 0));
                (0..3).map(|uid| cold(uid, second)).chain(learning).collect()
            });
            assert_eq!(seconds_awake(&states[at as usize..]), 60);
        }
    }

    #[test]
    fn the_share_awake_counts_only_the_time_between_a_waking_and_a_sleep() {
        let at = Moment::from_nanos;
        let mut sleep = Sleep::new(at(100));
        sleep.note_switch(false, at(110));
        sleep.note_switch(true, at(180));
        assert_eq!(
            (sleep.time_awake(at(200)).as_nanos(), sleep.share_awake(at(200)), sleep.wakings),
            (30, 0.3, 1)
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 16,
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn no_workload_passes_the_machines_bounds(users in 1..3000u64, gap in 1..40u64) {
            let states = simulate(6 * HOUR, |second| {
                Vec::from_iter((second % gap == 0).then(|| new((second % users) as u32, second)))
            });
            for hour in states.chunks(HOUR as usize) {
                prop_assert!(seconds_awake(hour) <= 600 + HOUR / 10 + 10);
            }
            prop_assert!(seconds_awake(&states) <= 600 + 6 * HOUR / 10);
            let spells: Vec<_> = states.chunk_by(|a, b| a == b).collect();
            let ended = &spells[..spells.len() - 1];
            prop_assert!(ended.iter().all(|spell| !spell[0] || spell.len() >= 10));
        }
    }
}
