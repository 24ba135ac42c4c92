//! Which jobs go when the model is full.
//!
//! One rule ranks them: the waiting that a job saves for each byte that it takes. A job with a single
//! launch is on probation, and those share a fixed part of the memory, so that no number of one-off
//! commands can push out a habit. The user who holds the most always pays. A boot never goes.

use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use foldhash::HashMap;

use super::job::{Family, Job, JobId, JobKind};
use super::jobs::Jobs;
use crate::clock::Date;
use crate::engine::tuning::retention::*;

/// How often it is launched, with its launches fading by `half_life`.
pub fn frequency(job: &Job, now: Date, half_life: Duration) -> f32 {
    let age = now - job.usage.last;
    job.usage.count.min(HABIT) as f32 * (-age.div_duration_f32(half_life)).exp2()
}

fn worth(job: &Job, now: Date, pages_per_read: Option<f32>) -> f32 {
    let waiting = job.summary.cold.waiting(pages_per_read);
    frequency(job, now, WORTH_HALF_LIFE) * waiting / job.bytes() as f32
}

fn is_on_probation(job: &Job) -> bool {
    job.usage.count <= 1 || job.cut_short
}

/// Removes jobs until the rest fit in `room` bytes. `newest` goes last.
pub fn shrink(jobs: &mut Jobs, room: usize, newest: Option<JobId>) {
    let now = jobs.iter().map(|job| job.usage.last).max().unwrap_or_default();
    let removable =
        jobs.iter().filter(|it| it.identity.kind != JobKind::Boot && Some(it.id) != newest);
    let mut users: BinaryHeap<UserJobs> =
        by_user(removable).map(|owned| UserJobs::new(owned, now, jobs.pages_per_read)).collect();
    while jobs.stored_bytes() > room
        && let Some(mut user) = users.pop()
    {
        if let Some(victim) = user.next_victim() {
            jobs.remove(victim);
            users.push(user);
        }
    }
}

/// Removes the least valuable jobs that have the family of `newest`, if there are too many.
pub fn limit_family(jobs: &mut Jobs, newest: JobId) {
    let Some(job) = jobs.get(newest) else { return };
    let others = || {
        let family = jobs.family(job.identity.family()).iter();
        family.filter(|other| other.id != newest && other.identity.kind != JobKind::Boot)
    };
    let own = || others().filter(|it| it.identity.uid == job.identity.uid);
    let episodes = || own().filter(|it| it.identity.kind == JobKind::Episode);
    let newcomers = || own().filter(|it| is_on_probation(it));
    let rivals: Vec<&Job> = if episodes().count() >= MAX_EPISODES {
        episodes().collect()
    } else if newcomers().count() >= MAX_NEWCOMERS {
        newcomers().collect()
    } else if others().count() >= MAX_FAMILY {
        by_user(others()).max_by_key(Vec::len).unwrap_or_default()
    } else {
        return;
    };
    let count = rivals.len().div_ceil(FAMILY_TRIM);
    let mut rivals = UserJobs::new(rivals, job.usage.last, jobs.pages_per_read);
    for victim in std::iter::from_fn(|| rivals.next_victim()).take(count) {
        jobs.remove(victim);
    }
}

fn by_user<'a>(jobs: impl Iterator<Item = &'a Job>) -> impl Iterator<Item = Vec<&'a Job>> {
    let mut users: BTreeMap<u32, Vec<&Job>> = BTreeMap::new();
    jobs.for_each(|job| users.entry(job.identity.uid).or_default().push(job));
    users.into_values()
}

/// One user's jobs with their sizes. Each list ends with the job that goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct UserJobs {
    bytes: usize,
    probation_bytes: usize,
    on_probation: Vec<(JobId, usize)>,
    established: Vec<(JobId, usize)>,
}

impl UserJobs {
    fn new(owned: Vec<&Job>, now: Date, pages_per_read: Option<f32>) -> Self {
        let (mut newcomers, established): (Vec<&Job>, Vec<&Job>) =
            owned.into_iter().partition(|job| is_on_probation(job));
        // Nothing tells yet what a newcomer is worth, so the oldest goes. The more newer ones its
        // program has, the faster it ages: a build's many compiles then make way for each other.
        newcomers.sort_by_key(|job| std::cmp::Reverse((job.usage.last, job.id)));
        let mut newer: HashMap<Family, u32> = HashMap::default();
        let youth = |job: &Job| {
            let rank = newer.entry(job.identity.family()).or_default();
            *rank += 1;
            -((now - job.usage.last).as_secs_f32() + 1.0) * *rank as f32
        };
        let on_probation = ranked(newcomers, youth);
        let established = ranked(established, |job| worth(job, now, pages_per_read));
        let total = |jobs: &[(JobId, usize)]| jobs.iter().map(|&(_, bytes)| bytes).sum::<usize>();
        let probation_bytes = total(&on_probation);
        Self {
            bytes: probation_bytes + total(&established),
            probation_bytes,
            on_probation,
            established,
        }
    }

    fn next_victim(&mut self) -> Option<JobId> {
        let crowded = self.probation_bytes as f32 > PROBATION_SHARE * self.bytes as f32;
        let (id, bytes) = if crowded || self.established.is_empty() {
            self.on_probation.pop().inspect(|(_, bytes)| self.probation_bytes -= bytes)?
        } else {
            self.established.pop()?
        };
        self.bytes -= bytes;
        Some(id)
    }
}

/// The highest value first. Of equal ones, the newer job comes first.
fn ranked(jobs: Vec<&Job>, mut value: impl FnMut(&Job) -> f32) -> Vec<(JobId, usize)> {
    let mut valued: Vec<(f32, &Job)> = jobs.into_iter().map(|job| (value(job), job)).collect();
    valued.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.id.cmp(&a.1.id)));
    valued.into_iter().map(|(_, job)| (job.id, job.bytes())).collect()
}
