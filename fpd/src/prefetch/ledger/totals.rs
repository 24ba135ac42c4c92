//! The sums of the accounts: in all, by source, by program and by job.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;

use super::{Reason, Statement};
use crate::engine::{Actor, Source};
use crate::prefetch::admission::JobOfUser;
use crate::prefetch::outcome::Origin;

const ROWS: usize = 1024;

/// In bytes. What is prefetched and none of the other three still waits for its use.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub prefetched: u64,
    /// Seen to be touched while still cached.
    pub useful: u64,
    /// Seen not to be used in time, or evicted first.
    pub wasted: u64,
    /// It may have been used, but that could not be seen.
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

/// The sums of some statements.
#[derive(Clone, Copy, Default)]
pub struct Times {
    pub launches_helped: u64,
    pub waited: Duration,
    pub saved: Duration,
    pub lost: Duration,
}

impl Times {
    fn add(&mut self, statement: &Statement) {
        self.launches_helped += u64::from(statement.helped);
        self.waited = self.waited.saturating_add(statement.waited);
        self.saved = self.saved.saturating_add(statement.saved);
        self.lost = self.lost.saturating_add(statement.lost);
    }
}

/// The closed accounts of one user's job.
#[derive(Default)]
pub struct JobTotal {
    /// Who made its latest launch.
    pub actor: Actor,
    pub tally: Tally,
    pub times: Times,
}

pub struct Totals {
    pub bytes: Tally,
    /// The part of the prefetched bytes that was read ahead of any launch.
    pub warmed: u64,
    /// The part of the wasted bytes that was evicted before its use.
    pub evicted: u64,
    pub times: Times,
    /// How many launches waited and were not helped, by the reason.
    pub unhelped: BTreeMap<Reason, u64>,
    pub sources: LruCache<Source, Tally>,
    /// By path and uid.
    pub programs: LruCache<(Arc<[u8]>, u32), Tally>,
    pub jobs: LruCache<JobOfUser, JobTotal>,
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            bytes: Tally::default(),
            warmed: 0,
            evicted: 0,
            times: Times::default(),
            unhelped: BTreeMap::new(),
            sources: LruCache::new(ROWS),
            programs: LruCache::new(ROWS),
            jobs: LruCache::new(ROWS),
        }
    }
}

impl Totals {
    pub(super) fn add_bytes(&mut self, origin: &Origin, tally: Tally) {
        let Actor { program, uid, .. } = &origin.requester.actor;
        self.bytes += tally;
        add_to_row(&mut self.sources, origin.source.clone(), tally);
        add_to_row(&mut self.programs, (program.clone(), *uid), tally);
    }

    pub(super) fn add_statement(&mut self, statement: &Statement) {
        self.times.add(statement);
        if let Some(reason) = statement.reason.filter(|_| !statement.helped) {
            *self.unhelped.entry(reason).or_default() += 1;
        }
        if statement.tally.prefetched > 0 || !statement.saved.is_zero() {
            let job = JobOfUser::from(&statement.actor);
            let mut total = self.jobs.remove(&job).unwrap_or_default();
            total.actor = statement.actor.clone();
            total.tally += statement.tally;
            total.times.add(statement);
            self.jobs.insert(job, total);
        }
    }
}

fn add_to_row<K: std::hash::Hash + Eq>(rows: &mut LruCache<K, Tally>, key: K, tally: Tally) {
    match rows.get_mut(&key) {
        Some(total) => *total += tally,
        None => drop(rows.insert(key, tally)),
    }
}
