//! The engine: events in, decisions out. It does no I/O and reads no clock, so its decisions follow
//! from its model, the events, and what the daemon tells it of the memory and the disks.
//!
//! `live` follows the launches of the moment, `model` keeps what they have taught, and `plan` decides
//! what to read. `tuning` has their limits, and the numbers for learning and matching.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod explain;
mod importing;
mod live;
mod model;
mod plan;
mod settings;
#[cfg(test)]
mod tests;
mod tuning;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashSet;

pub use explain::Explanation;
pub use live::CachedFile;
pub use model::exchange::{
    Difference, ExpectedFile, Import, Imported, JobDifference, JobReport, JobSet, Likeness, PathMap,
};
pub use model::selection::Selection;
pub use model::{ImageId, ImageModel, RootId};
pub use model::{
    JobId, JobKind, PageRange, PageSet, Revision, SavedJob, SavedRun, Savings, digest, main_folder,
    pages_for,
};
pub use plan::file_id_of;
pub use plan::{
    Action, Actor, Ancestors, Batch, Decision, Inspection, LaunchId, Need, Purpose, Request,
    RequestKey, Source,
};
pub use settings::{Policy, Rule, Settings, is_under};
pub use tuning::profile::SMALL_FILE;

use crate::clock::Moment;
use crate::trace::{Event, Op};
use live::{Boot, Context, Live};
use model::{EntryKind, Job, Model, Traits};
use plan::{Vote, Voter};

pub struct Engine {
    model: Model,
    vote: Vote,
    live: Live,
    /// When launches and processes were last checked for expiry.
    expired: Moment,
}

/// How much is known.
pub struct Size {
    pub programs: usize,
    pub jobs: usize,
    /// Summed over the jobs.
    pub files: usize,
    pub processes: usize,
    pub bytes: usize,
}

/// A file that some job uses, with the pages that it was seen to use.
pub struct UsedFile {
    pub path: Arc<[u8]>,
    pub pages: PageSet,
    /// The path is one inside a container or chroot.
    pub container: bool,
}

impl Engine {
    pub fn new(settings: Settings) -> Self {
        let model = Model::new(settings);
        Self { vote: Vote::new(&model), model, live: Live::default(), expired: Moment::default() }
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings != self.model.settings {
            self.model.configure(settings);
            self.retrain();
        }
    }

    /// Sets how many bytes a plan may run ahead of its launch.
    pub fn set_window(&mut self, bytes: u64) {
        self.model.window_bytes = bytes.max(tuning::plan::LEAST_WINDOW_BYTES);
    }

    /// Sets how many pages the disk that launches wait for transfers in the time of one small read.
    /// That decides which jobs save the most waiting.
    pub fn set_pages_per_read(&mut self, pages: f32) {
        self.model.jobs.pages_per_read = Some(pages.max(1.0));
    }

    /// Sets by how many nanoseconds the calendar is ahead of the events' clock. Only the dates of
    /// jobs go by the calendar.
    pub fn set_drift(&mut self, nanos: i64) {
        self.model.jobs.drift = nanos;
    }

    /// Rebuilds the predictors from the stored jobs. Call it after restoring some.
    pub fn retrain(&mut self) {
        self.live.drop_predictions();
        self.vote.rebuild(&self.model);
    }

    pub fn handle(&mut self, event: &Event, out: &mut Vec<Action>) {
        let Self { model, vote, live, expired } = self;
        let context = &mut Context { model, vote, out };
        if event.at().abs_diff(*expired) >= tuning::live::EXPIRY_INTERVAL {
            *expired = event.at();
            live.expire(event.at(), context);
            if live.boot.as_ref().is_some_and(|boot| event.at() >= boot.until) {
                live.end_boot(event.at(), context.model);
            }
        }
        while let Some((id, _)) =
            live.launches.next_deferred_plan().filter(|&(_, due)| due <= event.at())
        {
            live.launches.start_planning(id, context);
        }
        live.follow_root(event, context);
        live.hear(event);
        match &event.op {
            Op::Command(command) => live.command(event.pid, command),
            Op::Exec(file) => live.exec(event, file, context),
            Op::Open(file) => live.open(event, file, context),
            Op::Load(file) => live.note(event, EntryKind::Loader, file, context),
            Op::Lookup(file) => live.note(event, EntryKind::Name, file, context),
            Op::Touch(touch) => live.touch(event, *touch, context),
            Op::Discard { dev, ino } => live.discard(event, *dev, *ino),
            Op::Running(file) => live.adopt(event, file, context),
            Op::Fork { child } => live.fork(event.pid, *child, context),
            Op::Exit => live.exit(event.pid, context),
            Op::Lost { .. } => live.lose_events(),
            Op::Probes { awake } => live.set_awake(*awake, event.at(), context),
            Op::Boot { id } => {
                live.end_boot(event.at(), context.model);
                live.boot = Some(Boot::new(*id, event.at(), context.model.settings.boot_window));
            }
            Op::Tick | Op::Wait(_) | Op::Prefetch(_) | Op::Cpu { .. } => {}
        }
        live.launches.fit(context);
        if matches!(event.op, Op::Boot { .. }) {
            self.plan_boot(None, out);
        } else if let Some(uid) = self.live.boot_arrivals.pop() {
            self.plan_boot(Some(uid), out);
        }
    }

    fn plan_boot(&mut self, uid: Option<u32>, out: &mut Vec<Action>) {
        let boots = self.model.jobs.iter().filter(|job| {
            job.identity.kind == JobKind::Boot && uid.is_none_or(|uid| uid == job.identity.uid)
        });
        let ids: Vec<JobId> = boots.map(|job| job.id).collect();
        if self.model.settings.policy == Policy::Lookahead {
            let batches = self.warm(&ids, Purpose::Boot, self.model.settings.launch_bytes);
            out.extend(batches.into_iter().map(Action::Fetch));
        }
    }

    /// Takes what is cached as evidence of what the boot read before it was traced. Unless it is
    /// `early` in the boot, that only confirms what earlier boots have read.
    pub fn note_cached_files(&mut self, files: Vec<CachedFile>, early: bool) {
        if let Some(boot) = &mut self.live.boot {
            boot.note_cached(files, early, &self.model);
        }
    }

    /// The images whose models are kept.
    pub fn image_ids(&self) -> Vec<ImageId> {
        self.model.jobs.images.ids().collect()
    }

    /// Offers an image's jobs to the launches under `root`, also to those that have begun. If its
    /// model is kept already, `found` is not needed.
    pub fn add_image_model(
        &mut self,
        root: RootId,
        image: ImageId,
        found: ImageModel,
        now: Moment,
        out: &mut Vec<Action>,
    ) {
        let jobs = &mut self.model.jobs;
        let ids = (0..found.job_count()).map(|_| jobs.new_id()).collect();
        jobs.images.insert(image, found, ids);
        if jobs.images.attach(root, image) {
            let context = &mut Context { model: &mut self.model, vote: &mut self.vote, out };
            self.live.use_image_model(root, now, context);
        }
    }

    /// An [`Action::FindImageModel`] could not be carried out. A later event may ask again.
    pub fn retry_image_model(&mut self, root: RootId) {
        self.live.roots.retry(root);
    }

    /// Learns all that is still being recorded, and forgets the processes.
    pub fn finish(&mut self, out: &mut Vec<Action>) {
        let context = &mut Context { model: &mut self.model, vote: &mut self.vote, out };
        self.live.end_all(self.expired, context);
        self.live.forget_processes();
    }

    /// Whether the mere passing of time would end something. If so, send [`Op::Tick`].
    pub fn awaits_time(&self) -> bool {
        !self.live.launches.is_empty() || self.live.boot.is_some()
    }

    /// When the next deferred launch is due to be planned after all. Send [`Op::Tick`] then.
    pub fn next_deferred_plan(&self) -> Option<Moment> {
        self.live.launches.next_deferred_plan().map(|(_, due)| due)
    }

    /// The launches that are cold or are no known job, and are still meeting new files. Each comes
    /// with whether it is the latter.
    pub fn launches_to_follow(&self, now: Moment) -> impl Iterator<Item = (&Actor, bool)> {
        let launches = self.live.launches.iter();
        let followed =
            launches.filter(move |it| (it.cold || it.unknown) && it.meets_new_files(now));
        followed.map(|launch| (&launch.actor, launch.unknown))
    }

    /// The launch that a process belongs to at present.
    pub fn launch_of(&self, pid: u32) -> Option<(LaunchId, &Actor)> {
        self.live.launch_of(pid).map(|launch| (launch.id, &launch.actor))
    }

    /// The pages that jobs use of this same file at any path, as far as they may serve the user.
    pub fn pages_used_of(&self, file: &crate::trace::File, uid: u32) -> Option<PageSet> {
        let stamp = model::Stamp::of(file.size, file.mtime);
        self.vote.files.pages_used_of(crate::text::base_name(&file.path), stamp, uid)
    }

    /// The program of a process that only goes round the same files. An open of its that is flagged
    /// as routine gets no prediction, unless it ends the loop.
    pub fn looping_program(&self, pid: u32) -> Option<&Arc<[u8]>> {
        self.live.looping_program(pid, &self.model.settings)
    }

    pub fn select(&self, selection: &Selection) -> Vec<JobId> {
        selection.jobs(&self.model)
    }

    /// These jobs, and all that their launches start.
    pub fn with_children(&self, ids: &[JobId]) -> Vec<JobId> {
        plan::with_children(&self.model, ids).into_iter().collect()
    }

    /// With `reader`, only the files that this user's own jobs opened with that user's rights are shown.
    pub fn explain(&self, ids: &[JobId], reader: Option<u32>) -> Explanation {
        explain::explain(&self.model, ids, reader)
    }

    /// Every file that any job's latest launch read, whether or not it would be prefetched.
    pub fn used_files(&self) -> Vec<UsedFile> {
        let entries = self.model.jobs.iter().flat_map(|job| job.packed.entries());
        let read = entries.filter(|entry| entry.kind.has_pages() && entry.recurrence.in_latest());
        let mut files: hashlink::LinkedHashMap<(Arc<[u8]>, bool), PageSet> = Default::default();
        for entry in read {
            let pages = files
                .entry((entry.path.clone(), entry.has(Traits::FOREIGN)))
                .or_insert_with(PageSet::default);
            entry.map.extents().iter().for_each(|extent| pages.insert(extent.pages));
        }
        let used = files.into_iter().filter(|(_, pages)| !pages.is_empty());
        used.map(|((path, container), pages)| UsedFile { path, pages, container }).collect()
    }

    /// The requests that warm these jobs, up to `bytes` for each user. With no launch to keep pace
    /// with, they are also held to two windows.
    pub fn warm(&mut self, ids: &[JobId], purpose: Purpose, bytes: u64) -> Vec<Batch> {
        let bytes = bytes.min(self.model.window_bytes.saturating_mul(2));
        let batch = |(actor, requests)| Batch {
            launch: self.live.launches.next_id(),
            ancestors: Ancestors::default(),
            purpose,
            actor,
            requests,
        };
        plan::warm(&self.model, ids, purpose, bytes).into_iter().map(batch).collect()
    }

    /// The jobs that idle time should warm within `bytes`, best first, each with its count of launches.
    pub fn likely_launches(&self, now: Moment, bytes: u64) -> Vec<(JobId, u32)> {
        let latest = |uid: u32| self.live.last_launch.get(&uid).copied();
        model::selection::worth_warming(&self.model, latest, self.model.jobs.date(now), bytes)
    }

    /// Drops the jobs, with what the predictors learned from them. Returns how many there were.
    pub fn forget(&mut self, selection: &Selection, out: &mut Vec<Action>) -> usize {
        // What is still being recorded of them would bring the knowledge back.
        let context = &mut Context { model: &mut self.model, vote: &mut self.vote, out };
        let picks = selection.identities();
        self.live.launches.end_where(|launch| picks(launch.identity()), context);
        self.live.end_boot(self.expired, context.model);
        let ids = self.select(selection);
        let jobs: Vec<Job> = ids.iter().filter_map(|&id| self.model.jobs.remove(id)).collect();
        // A job that was picked by its name or script cannot be told from its program's other jobs
        // before a launch ends.
        self.live.launches.update_all(|launch| {
            if jobs.iter().any(|job| job.identity.can_merge_with(launch.identity())) {
                launch.abandon_recording();
            }
        });
        self.model.revision.learned += 1;
        self.retrain();
        ids.len()
    }

    /// Counts what prefetching has saved a launch, and whether that was enough to have `helped` it.
    pub fn credit(&mut self, job: JobId, saved: Duration, helped: bool) {
        let job = self.model.jobs.get_mut(job).map(|job| &mut job.savings);
        job.into_iter()
            .chain([&mut self.model.savings])
            .for_each(|it| it.add(saved.as_secs_f64(), helped));
        self.model.revision.counted += 1;
    }

    /// Over the model's whole life, also for jobs that it has forgotten.
    pub fn lifetime(&self) -> Savings {
        self.model.savings
    }

    pub fn restore_lifetime(&mut self, savings: Savings) {
        self.model.savings = savings;
    }

    /// The id, name and uid of each job that has been helped.
    pub fn savings_by_job(&self) -> impl Iterator<Item = (JobId, &[u8], u32, Savings)> {
        let helped = self.model.jobs.iter().filter(|job| job.savings.launches > 0);
        helped.map(|job| (job.id, &*job.summary.name, job.identity.uid, job.savings))
    }

    pub fn revision(&self) -> Revision {
        self.model.revision
    }

    /// How many votes had a winner, and how many of those were right.
    pub fn predictions(&self) -> (u64, u64) {
        (self.vote.predictions, self.vote.correct)
    }

    pub fn voters(&self) -> &[Voter] {
        &self.vote.voters
    }

    pub fn size(&self) -> Size {
        let jobs = &self.model.jobs;
        let programs: HashSet<&[u8]> = jobs.iter().map(|job| &*job.identity.program).collect();
        Size {
            programs: programs.len(),
            jobs: jobs.len(),
            files: jobs.iter().map(|job| job.summary.references as usize).sum(),
            processes: self.live.processes(),
            bytes: jobs.bytes() + self.vote.bytes() + self.live.launches.bytes(),
        }
    }

    /// Boots come first, so that they can be read from a saved model without the rest of it.
    pub fn job_ids(&self) -> Vec<JobId> {
        let (boots, others): (Vec<_>, Vec<_>) =
            self.model.jobs.iter().partition(|job| job.identity.kind == JobKind::Boot);
        boots.into_iter().chain(others).map(|job| job.id).collect()
    }

    pub fn saved_job(&self, id: JobId) -> Option<SavedJob> {
        SavedJob::of(self.model.jobs.get(id)?)
    }

    pub fn saved_jobs(&self) -> impl Iterator<Item = SavedJob> {
        self.job_ids().into_iter().filter_map(|id| self.saved_job(id))
    }

    /// Adds a job of our own saved model. Call [`Self::retrain`] after the last.
    pub fn restore(&mut self, saved: SavedJob) -> Result<()> {
        self.model.restore(saved)
    }
}
