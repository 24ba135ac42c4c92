//! The sums of the accounts: in all, by program and by job.

use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;

use crate::engine::Actor;
use crate::prefetch::admission::JobOfUser;

const ROWS: usize = 1024;

/// In bytes. What is prefetched and none of the other three still waits for its use.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub prefetched: u64,
    /// Seen to be touched while still cached.
    pub useful: u64,
    /// Seen not to be used in time, or evicted first.
    pub wasted: u64,
    /// Its file was opened, but what was read of it could not be seen.
    pub unobserved: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.prefetched += other.prefetched;
        self.useful += other.useful;
        self.wasted += other.wasted;
        self.unobserved += other.unobserved;
    }
}

/// The closed accounts of one user's job.
#[derive(Default)]
pub struct JobTotal {
    /// Of its latest launch.
    pub actor: Actor,
    pub tally: Tally,
    pub launches_helped: u64,
    pub saved: Duration,
}

pub struct Totals {
    pub programs: LruCache<(Arc<[u8]>, u32), Tally>,
    pub jobs: LruCache<JobOfUser, JobTotal>,
}

impl Default for Totals {
    fn default() -> Self {
        Self { programs: LruCache::new(ROWS), jobs: LruCache::new(ROWS) }
    }
}

impl Totals {
    pub fn add_to_program(&mut self, actor: &Actor, tally: Tally) {
        let key = (actor.program.clone(), actor.uid);
        match self.programs.get_mut(&key) {
            Some(total) => *total += tally,
            None => drop(self.programs.insert(key, tally)),
        }
    }

    pub fn add_to_job(&mut self, actor: &Actor, tally: Tally, saved: Duration) {
        let mut total = self.jobs.remove(&actor.into()).unwrap_or_default();
        total.actor = actor.clone();
        total.tally += tally;
        total.launches_helped += u64::from(!saved.is_zero());
        total.saved += saved;
        self.jobs.insert(actor.into(), total);
    }
}
