//! Stops prefetching for a job whose prefetches are mostly wasted, and tries again later.

use std::sync::Arc;

use foldhash::HashMap;
use hashlink::LruCache;

use super::JobOfUser;
use crate::engine::{Actor, LaunchId};
use crate::prefetch::Tally;

/// A launch is judged if it got at least this much.
const JUDGED_BYTES: u64 = 256 << 10;
/// A job goes without for two launches, then twice as many each time, up to this.
const MAX_SKIPPED_LAUNCHES: u32 = 64;
const JOBS: usize = 4096;

pub struct BackOff {
    /// So many wasteful launches in a row cost a job its next launches.
    allowed_strikes: u32,
    /// The jobs whose last launch was wasteful.
    jobs: LruCache<JobOfUser, Record>,
    /// The live launches that go without, and the job for whose sake.
    refused: HashMap<LaunchId, JobOfUser>,
}

struct Record {
    program: Arc<[u8]>,
    strikes: u32,
    launches_to_skip: u32,
}

impl BackOff {
    pub fn new(allowed_strikes: u32) -> Self {
        Self { allowed_strikes, jobs: LruCache::new(JOBS), refused: HashMap::default() }
    }

    /// Whether this launch must go without, for as long as it resembles this job.
    pub fn refuses(&mut self, launch: LaunchId, actor: &Actor) -> bool {
        let job = JobOfUser::from(actor);
        if self.refused.get(&launch) == Some(&job) {
            return true;
        }
        let Some(record) = self.jobs.get_mut(&job).filter(|it| it.launches_to_skip > 0) else {
            return false;
        };
        record.launches_to_skip -= 1;
        self.refused.insert(launch, job);
        true
    }

    pub fn end(&mut self, launch: LaunchId) {
        self.refused.remove(&launch);
    }

    /// A launch is wasteful if over three quarters of what it got was seen to be wasted, and the rest
    /// did not help it. What could not be observed does not count against it.
    pub fn judge(&mut self, actor: &Actor, tally: Tally, helped: bool) {
        if tally.prefetched < JUDGED_BYTES {
            return;
        }
        let job = JobOfUser::from(actor);
        let strikes = self.jobs.remove(&job).map_or(0, |record| record.strikes).saturating_add(1);
        if !helped && tally.wasted > tally.prefetched / 4 * 3 {
            let launches_to_skip = strikes
                .checked_sub(self.allowed_strikes)
                .map_or(0, |more| MAX_SKIPPED_LAUNCHES.min(2 << more.min(16)));
            let program = actor.program.clone();
            self.jobs.insert(job, Record { program, strikes, launches_to_skip });
        }
    }

    pub fn holds_job(&self, actor: &Actor) -> bool {
        self.jobs.peek(&actor.into()).is_some_and(|record| record.launches_to_skip > 0)
    }

    /// Whether any job of this program and user is backed off.
    pub fn holds_program(&self, program: &[u8], uid: u32) -> bool {
        self.jobs.iter().any(|(&JobOfUser(_, owner), record)| {
            owner == uid && record.launches_to_skip > 0 && *record.program == *program
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::JobId;

    const STRIKES: u32 = crate::tuning::Tuning::DEFAULT.back_off_launches;
    const ALL: u64 = 1 << 20;
    const WASTED: Tally = Tally { prefetched: ALL, useful: 0, wasted: ALL, unobserved: 0 };

    fn actor(job: u32, uid: u32) -> Actor {
        Actor { job: JobId(job), uid, program: b"/python"[..].into(), ..Actor::default() }
    }

    /// Which of 13 launches are served.
    fn served(tally: impl Fn(u64) -> Tally) -> Vec<u64> {
        let mut back_off = BackOff::new(STRIKES);
        let serve = |&launch: &u64| {
            let refused = back_off.refuses(LaunchId(launch), &actor(1, 0));
            if !refused {
                back_off.judge(&actor(1, 0), tally(launch), false);
            }
            !refused
        };
        (1..=13).filter(serve).collect()
    }

    #[test]
    fn three_wasteful_launches_cost_the_next_two_and_a_useful_one_clears_the_record() {
        let useful = Tally { useful: ALL, wasted: 0, ..WASTED };
        let tally = |launch| if launch == 11 { useful } else { WASTED };
        assert_eq!(served(tally), [1, 2, 3, 6, 11, 12, 13]);
    }

    #[test]
    fn waste_costs_nothing_while_the_rest_helps() {
        let mut back_off = BackOff::new(STRIKES);
        (0..2 * STRIKES).for_each(|_| back_off.judge(&actor(1, 0), WASTED, true));
        assert!(!back_off.holds_job(&actor(1, 0)));
    }

    #[test]
    fn what_was_not_observed_costs_nothing() {
        assert_eq!(served(|_| Tally { unobserved: ALL, wasted: 0, ..WASTED }).len(), 13);
    }

    #[test]
    fn other_jobs_of_the_program_and_other_users_of_the_job_are_still_served() {
        let mut back_off = BackOff::new(STRIKES);
        (0..STRIKES).for_each(|_| back_off.judge(&actor(1, 0), WASTED, false));
        assert!(back_off.holds_program(b"/python", 0) && !back_off.holds_program(b"/python", 7));
        assert!(!back_off.refuses(LaunchId(1), &actor(1, 7)));
        // Many batches of two launches at once use up just those two launches.
        for launch in [2, 3, 2, 3] {
            assert!(back_off.refuses(LaunchId(launch), &actor(1, 0)));
        }
        assert!(!back_off.refuses(LaunchId(2), &actor(2, 0)));
    }
}
