//! Everything that has been learned: jobs, each with a profile of what it needs.

mod arguments;
mod comparison;
mod entry;
pub mod exchange;
mod images;
mod job;
mod jobs;
mod merge;
mod migration;
mod observation;
mod order;
mod page_map;
mod pages;
mod paths;
mod profile;
mod provenance;
mod recurrence;
mod retention;
pub mod selection;
mod snapshot;
pub mod summary;

use std::sync::Arc;

pub use arguments::{Digests, Fit};
pub use entry::{ChildCommand, Entry, EntryKind, OnChange, Traits};
pub use images::{ImageId, ImageModel, RootId};
pub use job::{FileSet, Identity, Job, JobId, JobKind, Savings, Usage, own_name};
pub use jobs::Jobs;
pub use migration::SavedRun;
pub use observation::{Candidate, Coverage, Observation, Observed, PagesSeen};
pub use page_map::Extent;
pub use pages::{PageRange, PageSet, is_similar_length, pages_for};
pub use paths::{FileKey, Move, Stamp, digest, main_folder};
pub use profile::{Profile, Visit};
pub use recurrence::Recurrence;
pub use snapshot::SavedJob;

use super::settings::Settings;
use super::tuning::images::PLANS_PART;
use super::tuning::learning::{DISPLACED, FADE, LEAST_WEIGHT, LOW_WEIGHT, MAX_WEIGHT};
use super::tuning::retention::{BOOT_SHARE, TRIM_TO};
use super::tuning::{memory, plan};
use comparison::Comparison;

pub struct Model {
    pub jobs: Jobs,
    pub settings: Settings,
    /// How many bytes a plan may run ahead of its launch.
    pub window_bytes: u64,
    /// Over the model's whole life, also for jobs that it has forgotten.
    pub savings: Savings,
    pub revision: Revision,
}

/// Moves whenever there is something new to save.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Revision {
    /// For jobs and their profiles.
    pub learned: u64,
    /// For their counts of launches and of time saved.
    pub counted: u64,
}

impl Model {
    pub fn new(settings: Settings) -> Self {
        let mut model = Self {
            jobs: Jobs::default(),
            settings: settings.clone(),
            window_bytes: plan::WINDOW_BYTES,
            savings: Savings::default(),
            revision: Revision::default(),
        };
        model.configure(settings);
        model
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
        self.jobs.set_limits(self.memory(memory::INDEX_SHARE), self.memory(memory::UNPACKED_SHARE));
        self.make_room(None);
    }

    /// A share of `budget.model`, in bytes.
    pub fn memory(&self, share: f32) -> usize {
        (self.settings.model_bytes as f64 * f64::from(share)) as usize
    }

    /// The job's profile for a plan to keep, unless the profiles of other plans leave no room.
    pub fn profile_for_plan(&self, job: &Job) -> Option<Arc<Profile>> {
        let part = if job.carried { PLANS_PART } else { 1.0 };
        self.jobs.lend(job, self.memory(memory::LIVE_SHARE * part))
    }

    /// Counts a launch of which nothing else was seen.
    pub fn confirm(&mut self, id: JobId, usage: &Usage) {
        if let Some(job) = self.jobs.get_mut(id) {
            job.usage.repeat(usage);
            self.revision.counted += 1;
        }
    }

    /// Merges a launch into the job that it was, or makes a new job of it. Returns that job's profile.
    pub fn learn(&mut self, mut launch: Observation) -> Option<Profile> {
        if launch.identity.kind != JobKind::Boot {
            self.mark_shared(&mut launch);
        }
        let comparisons = self.compare(&launch);
        let lighter = comparisons.iter().any(|comparison| comparison.lighter);
        let took_place_of = comparisons.iter().filter(|it| !it.displaced.is_empty());
        let displaced: Vec<JobId> = took_place_of.map(|it| it.candidate.job).collect();
        let belonging = comparisons.into_iter().filter(|comparison| comparison.belongs);
        // A job of this very version comes before any that would have to be upgraded.
        let best = belonging.max_by(|a, b| {
            let rank = |it: &Comparison| (it.certain, !it.upgraded);
            rank(a).cmp(&rank(b)).then(a.likeness.total_cmp(&b.likeness))
        });
        if best.as_ref().is_some_and(|best| !best.certain) {
            return None;
        }
        let old = best.as_ref().and_then(|best| self.jobs.get(best.candidate.job));
        // A daemon that restarts during a boot has seen only the rest of it.
        let is_boot = launch.identity.kind == JobKind::Boot;
        if is_boot && old.is_some_and(|old| old.identity.origin == launch.identity.origin) {
            return None;
        }

        let seen_whole = !launch.cut_short;
        let mut job = Job {
            id: launch.id,
            identity: Identity { root: RootId::default(), ..launch.identity.clone() },
            usage: launch.usage.clone(),
            cut_short: launch.cut_short,
            ..Job::default()
        };
        if let Some(old) = old {
            job.arguments = old.arguments.clone();
            job.usage = old.usage.clone();
            job.usage.repeat(&launch.usage);
            job.usage.weight = (old.usage.weight + 1.0).min(MAX_WEIGHT);
            job.savings = old.savings;
            job.provenance = old.provenance.as_ref().map(provenance::Provenance::after_launch);
            job.cut_short &= old.cut_short;
        } else if lighter {
            job.usage.weight = LOW_WEIGHT;
        }
        if job.cut_short {
            job.usage.weight = LOW_WEIGHT;
        }
        let inputs = launch.entries.iter().filter_map(|new| new.entry.argument).collect();
        job.arguments.learn(&launch.arguments, &inputs);
        let digests: Digests = launch.arguments.iter().copied().collect();

        let profile = Profile::new(match old.zip(best.as_ref()) {
            Some((old, best)) => merge::merged_entries(launch, old, &job.arguments, best),
            None => merge::first_entries(launch),
        });
        let profile = profile.within(self.memory(memory::LIVE_SHARE));
        job.set_profile(&profile);
        match best {
            Some(best) if keeps_predecessor(&best, &job.identity) => {
                self.supersede(best.candidate.job)
            }
            Some(best) => job.id = best.candidate.job,
            None => {}
        }
        if job.usage.weight > LOW_WEIGHT && seen_whole {
            self.fade_rivals(&job, &digests, &displaced);
        }
        self.admit(job).then_some(profile)
    }

    /// Stores a job, and makes room for it. Returns false if it is too large.
    pub fn admit(&mut self, job: Job) -> bool {
        let mut room = self.memory(memory::STORED_SHARE);
        if job.identity.kind == JobKind::Boot {
            let boots = self.jobs.iter().filter(|it| it.identity.kind == JobKind::Boot);
            let pinned: usize = boots.filter(|it| it.id != job.id).map(Job::bytes).sum();
            room = ((room as f32 * BOOT_SHARE) as usize).saturating_sub(pinned);
        } else {
            room = (room as f32 * (1.0 - BOOT_SHARE)) as usize;
        }
        if job.bytes() > room || job.packed.unpacked_bytes > self.memory(memory::LIVE_SHARE) {
            return false;
        }
        let id = job.id;
        self.jobs.insert(job);
        self.revision.learned += 1;
        retention::limit_family(&mut self.jobs, id);
        self.make_room(Some(id));
        true
    }

    fn make_room(&mut self, newest: Option<JobId>) {
        let room = self.memory(memory::STORED_SHARE);
        if self.jobs.stored_bytes() > room {
            self.revision.learned += 1;
            retention::shrink(&mut self.jobs, (room as f32 * TRIM_TO) as usize, newest);
        }
    }

    fn compare(&self, launch: &Observation) -> Vec<Comparison> {
        let mut candidates = launch.candidates.clone();
        if launch.identity.kind != JobKind::Launch {
            // These have no exec at which their candidates are gathered.
            let family = self.jobs.family(launch.identity.family()).iter();
            let mergeable = family.filter(|job| job.identity.can_merge_with(&launch.identity));
            let unmoved =
                |job: &Job| Candidate { job: job.id, moves: Vec::new(), moved_unannounced: false };
            candidates = mergeable.map(unmoved).collect();
        }
        let has_large_data = launch.entries.iter().any(Observed::is_large_data);
        let digests: Digests = launch.arguments.iter().copied().collect();
        let compare = |candidate: Candidate| {
            let job = self
                .jobs
                .get(candidate.job)
                .filter(|it| it.identity.can_merge_with(&launch.identity))?;
            // Unpacking is the larger cost, so it is spared where the sizes rule the job out.
            let opened = || launch.entries.iter().filter(|new| new.entry.kind != EntryKind::Name);
            let overlap = opened().filter(|new| job.files.contains(new.entry.key().id()));
            let related = launch.identity.kind == JobKind::Boot
                || !candidate.moves.is_empty()
                || job.cut_short
                || has_large_data && job.arguments.fit(&digests).is_good()
                || 4 * overlap.count() >= opened().count();
            related.then(|| Comparison::new(launch, job, self.jobs.profile(job), candidate))
        };
        candidates.into_iter().filter_map(compare).collect()
    }

    fn mark_shared(&self, launch: &mut Observation) {
        let family = launch.identity.family();
        for Observed { entry, .. } in
            launch.entries.iter_mut().filter(|it| it.entry.kind.has_pages())
        {
            let holder = self.jobs.holder(entry.key().id()).filter(|_| entry.argument.is_none());
            entry
                .traits
                .set(Traits::SHARED, holder.is_some_and(|it| it.identity.family() != family));
        }
    }

    /// The job stays in case its version is launched again, but on probation and in the background.
    fn supersede(&mut self, id: JobId) {
        if let Some(old) = self.jobs.get_mut(id) {
            old.usage.count = 1;
            old.usage.weight = LEAST_WEIGHT;
            old.savings = Savings::default();
        }
    }

    /// A launch with these arguments has turned out to be `job`, and none of the others that they
    /// suggest. Those whose large files it `displaced` fall behind it at once: the next launch then
    /// has to show which files it takes before any of them is read.
    fn fade_rivals(&mut self, job: &Job, digests: &Digests, displaced: &[JobId]) {
        let family = self.jobs.family_mut(job.identity.family()).iter_mut();
        for rival in family.filter(|rival| rival.identity.can_merge_with(&job.identity)) {
            let fit = rival.arguments.fit(digests);
            if fit.is_good() && displaced.contains(&rival.id) {
                rival.usage.weight = rival.usage.weight.min(job.usage.weight) * DISPLACED;
            } else if !matches!(fit, Fit::Differs(_)) {
                rival.usage.weight *= FADE;
            }
        }
    }
}

/// Whether the job's earlier version may still exist beside the one that was launched: as another
/// image, or in another folder. An upgrade in place leaves nothing of it.
fn keeps_predecessor(comparison: &Comparison, identity: &Identity) -> bool {
    let Candidate { moves, moved_unannounced, .. } = &comparison.candidate;
    *moved_unannounced || comparison.upgraded && (identity.foreign || !moves.is_empty())
}
