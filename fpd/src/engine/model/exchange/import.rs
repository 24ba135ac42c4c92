//! Takes another model's jobs into ours.
//!
//! An import has two steps. Staging works out the new jobs one at a time and changes no job, so the
//! daemon can handle events in between, and can still give up. The commit is quick and cannot fail.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::combination::{self, Mode};
use super::report::expected_files;
use super::{JobSet, is_boot, pairing, unpack};
use crate::clock::Date;
use crate::engine::model::provenance::Provenance;
use crate::engine::model::{Job, JobId, Model, SavedJob, Savings, retention};
use crate::engine::tuning::memory::STORED_SHARE;

/// What became of the jobs of an import.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Imported {
    pub new: u64,
    pub updated: u64,
    /// We expected the same files and pages already.
    pub known: u64,
    /// The imported jobs that a limit of the model has pushed out again.
    pub dropped: u64,
}

pub struct Import {
    /// The model's name, if it has one. It is escaped.
    name: Option<String>,
    now: Date,
    waiting: std::vec::IntoIter<Job>,
    staged: Vec<Job>,
    /// Our jobs that go with one of theirs. Each does so once, since theirs are distinct.
    paired: HashSet<JobId>,
    outcome: Imported,
}

impl Import {
    pub fn new(theirs: JobSet, name: Option<&str>, now: Date) -> Self {
        Self {
            name: name.map(String::from),
            now,
            waiting: theirs.0.into_iter(),
            staged: Vec::new(),
            paired: HashSet::default(),
            outcome: Imported::default(),
        }
    }

    /// Stages one job. Returns false once there is none left.
    pub(in crate::engine) fn stage_next(&mut self, model: &mut Model) -> bool {
        let Some(mut job) = self.waiting.next() else { return false };
        // A time from the future would outlast everything that is learned here.
        job.usage.last = job.usage.last.min(self.now);
        job.savings = Savings::default();
        let profile = unpack(&job);
        let family = model.jobs.family(job.identity.family()).iter();
        let free = family.filter(|own| !self.paired.contains(&own.id));
        let same_model = |own: &Job| {
            own.provenance.as_ref().is_some_and(|it| Some(&it.model) == self.name.as_ref())
        };
        let mut learned_here = false;
        if let Some(pair) = pairing::find(&job, &profile, free, same_model) {
            self.paired.insert(pair.job.id);
            learned_here = combination::was_learned_here(pair.job);
            job = combination::combine(&job, &profile, &pair, Mode::Update);
            if expected_files(&unpack(&job)) != expected_files(&pair.profile) {
                self.outcome.updated += 1;
            } else {
                self.outcome.known += 1;
                // The model has given nothing to a job that this machine learned by itself.
                if pair.job.provenance.is_none() {
                    return true;
                }
            }
        } else {
            job.id = model.jobs.new_id();
            self.outcome.new += 1;
        }
        let model = self.name.clone().unwrap_or_else(|| "standard input".into());
        job.provenance = Some(Provenance { model, learned_here });
        self.staged.push(job);
        true
    }

    /// The model as it will be after the commit. `own` gives each of the jobs `ids` as it is now.
    pub fn saved_jobs<'a>(
        &'a self,
        ids: Vec<JobId>,
        own: impl FnMut(JobId) -> Option<SavedJob> + 'a,
    ) -> impl Iterator<Item = SavedJob> + 'a {
        let replaced: HashSet<JobId> = self.staged.iter().map(|job| job.id).collect();
        let kept = ids.into_iter().filter(move |id| !replaced.contains(id)).filter_map(own);
        let staged = |boots: bool| {
            self.staged.iter().filter(move |job| is_boot(job) == boots).filter_map(SavedJob::of)
        };
        staged(true).chain(kept).chain(staged(false))
    }

    pub(in crate::engine) fn commit(mut self, model: &mut Model) -> Imported {
        while self.stage_next(model) {}
        // Room is made first, and from other jobs, so that the import does not push out its own.
        let mut arrivals = Vec::new();
        for job in self.staged {
            let predecessor = model.jobs.remove(job.id);
            arrivals.push((job, predecessor));
        }
        let mut unchanged: Vec<JobId> = self.paired.into_iter().collect();
        unchanged.sort_unstable();
        arrivals
            .extend(unchanged.into_iter().filter_map(|id| Some((model.jobs.remove(id)?, None))));
        let needed: usize = arrivals.iter().map(|(job, _)| job.bytes()).sum();
        let room = model.memory(STORED_SHARE).saturating_sub(needed);
        if model.jobs.stored_bytes() > room {
            retention::shrink(&mut model.jobs, room, None);
        }

        let mut admitted = Vec::new();
        for (job, predecessor) in arrivals {
            let id = job.id;
            if model.admit(job) {
                admitted.push(id);
            } else {
                self.outcome.dropped += 1;
                if let Some(old) = predecessor {
                    model.admit(old);
                }
            }
        }
        let evicted = admitted.into_iter().filter(|&id| model.jobs.get(id).is_none());
        self.outcome.dropped += evicted.count() as u64;
        self.outcome
    }
}
