//! Models that travel between machines: importing, merging, comparing and moving them.
//!
//! `pairing` decides which jobs of two models are the same job, and `combination` makes one job of
//! such a pair. `import` and [`JobSet::sum`] apply the two to whole models.

mod combination;
mod import;
mod pairing;
mod path_map;
mod report;

use std::collections::BTreeMap;

use foldhash::HashSet;

pub use import::{Import, Imported};
pub use path_map::PathMap;
pub use report::{Difference, ExpectedFile, JobDifference, JobReport, Likeness};

use super::job::Family;
use super::{Job, JobId, JobKind, Model, Profile, SavedJob, digest};
use combination::Mode;

/// The jobs of one model, without the tables that planning needs.
#[derive(Default)]
pub struct JobSet(Vec<Job>);

impl JobSet {
    pub fn take_from(model: &mut Model) -> Self {
        let ids: Vec<JobId> = model.jobs.iter().map(|job| job.id).collect();
        Self(ids.into_iter().filter_map(|id| model.jobs.remove(id)).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn programs(&self) -> usize {
        self.0.iter().map(|job| &job.identity.program).collect::<HashSet<_>>().len()
    }

    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        self.0.iter().map(Job::bytes).sum()
    }

    /// Boots come first, as in a saved model.
    pub fn saved_jobs(&self) -> impl Iterator<Item = SavedJob> {
        let of_kind = |boot: bool| self.0.iter().filter(move |job| is_boot(job) == boot);
        of_kind(true).chain(of_kind(false)).filter_map(SavedJob::of)
    }

    /// All that the models know. Their order makes no difference, since they are sorted first.
    pub fn sum(mut models: Vec<Self>) -> Self {
        models.sort_by_cached_key(Self::digests);
        let mut families: BTreeMap<Family, Vec<Job>> = BTreeMap::new();
        let mut last_id = 0;
        for model in models {
            // Jobs that one machine has kept apart stay apart.
            let mut taken = HashSet::default();
            for mut job in model.0 {
                let family = families.entry(job.identity.family()).or_default();
                let profile = unpack(&job);
                let free = family.iter().filter(|known| !taken.contains(&known.id));
                if let Some(pair) = pairing::find(&job, &profile, free, |_| false) {
                    job = combination::combine(&job, &profile, &pair, Mode::Sum);
                    family.retain(|known| known.id != job.id);
                } else {
                    last_id += 1;
                    job.id = JobId(last_id);
                }
                (job.provenance, job.savings) = Default::default();
                taken.insert(job.id);
                family.push(job);
            }
        }
        let mut jobs: Vec<Job> = families.into_values().flatten().collect();
        jobs.sort_by_key(|job| job.id);
        Self(jobs)
    }

    /// A digest of each job's content.
    fn digests(&self) -> Vec<u32> {
        let text = |job: SavedJob| serde_json::to_vec(&job).unwrap_or_default();
        self.saved_jobs().map(|job| digest(&[&text(job)])).collect()
    }
}

fn is_boot(job: &Job) -> bool {
    job.identity.kind == JobKind::Boot
}

/// Leaves alone the model's cache of profiles, which is for launches.
fn unpack(job: &Job) -> Profile {
    Profile::new(job.packed.entries())
}
