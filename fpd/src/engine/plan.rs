//! Rolls forward through the likeliest run, and through the runs of the programs that it starts.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::action::{Need, Request, RequestKey, Stamp};
use super::model::Model;
use super::pages::{PageRange, PageSet, pages_for};
use super::recording::Recording;
use super::run::{Run, Step, StepKind};
use super::settings::{Policy, is_plain};
use super::tracker::Tracker;
use crate::predict::{FileId, ProgramId};

/// A file is requested at this probability, and its request is dropped below the second.
const WANTED: f32 = 0.6;
const UNWANTED: f32 = 0.2;
/// Files of up to this many pages are read whole: one request costs the same either way.
const SMALL: u32 = 16;
/// The most pages in one request, so that workers share a large file and can drop its rest.
const REQUEST_PAGES: u32 = 256;
/// The limits of one launch: requests, steps looked at per plan, and generations of children.
const MAX_REQUESTS: usize = 16_384;
const MAX_VISITS: u32 = 32_768;
const MAX_DEPTH: usize = 8;
/// How many steps ahead a joined run is trusted, per file that it got right.
const STEPS_PER_HIT: u32 = 4;

/// What has been requested for one launch.
pub struct Plan {
    uid: u32,
    foreign: bool,
    /// With each request, the file of the launch's own run that it depends on.
    requested: HashMap<RequestKey, FileId>,
    bytes_left: u64,
}

/// One pass over the runs.
struct Pass<'a> {
    model: &'a Model,
    new: Vec<Request>,
    rank: u32,
    followed: Vec<(FileId, u32)>,
}

impl Plan {
    pub fn new(uid: u32, foreign: bool, bytes: u64) -> Self {
        Self { uid, foreign, requested: HashMap::default(), bytes_left: bytes }
    }

    pub fn len(&self) -> usize {
        self.requested.len()
    }

    /// The requests that have become likely enough, earliest need first.
    pub fn extend(&mut self, model: &Model, tracker: &Tracker) -> Vec<Request> {
        let mut pass = Pass { model, new: Vec::new(), rank: 0, followed: Vec::new() };
        self.follow(&mut pass, tracker, None, 0);
        pass.new
    }

    /// The requests that have become unlikely.
    pub fn retract(&mut self, model: &Model, tracker: &Tracker) -> Vec<RequestKey> {
        let unwanted = self
            .requested
            .extract_if(|_, &mut anchor| tracker.support(&model.runs, anchor) < UNWANTED);
        let mut keys: Vec<RequestKey> = unwanted.map(|(key, _)| key).collect();
        keys.sort_unstable();
        keys
    }

    fn follow(
        &mut self,
        pass: &mut Pass<'_>,
        tracker: &Tracker,
        anchor: Option<FileId>,
        depth: usize,
    ) {
        let model = pass.model;
        let Some((best, run)) =
            tracker.leads.first().and_then(|best| Some((best, model.runs.get(best.run)?)))
        else {
            return;
        };
        if tracker.confidence() < WANTED {
            return;
        }
        let (skip, take) = best
            .window
            .map_or((0, u32::MAX), |window| (window.position, window.hits * STEPS_PER_HIT));
        for step in run.steps.iter().skip(skip as usize).take(take as usize) {
            pass.rank += 1;
            if pass.rank > MAX_VISITS
                || self.bytes_left == 0
                || self.requested.len() >= MAX_REQUESTS
            {
                return;
            }
            // A joined run may be another program's, whose executable and children are its own.
            let not_ours = best.window.is_some()
                && (step.kind == StepKind::Spawn || step.file == run.label.program.0);
            let doubtful = best.share < WANTED && tracker.support(&model.runs, step.file) < WANTED;
            if step.kind == StepKind::Again
                || not_ours
                || doubtful
                || !self.may_use(model, run, step)
            {
                continue;
            }
            let anchor = anchor.unwrap_or(step.file);
            if step.kind != StepKind::Spawn {
                let rank = pass.rank + skip;
                self.emit(model, step, MAX_REQUESTS, |plan, request| {
                    let new = plan.requested.insert(request.key, anchor).is_none();
                    if new {
                        pass.new.push(Request { rank, ..request });
                    }
                    new
                });
            } else if depth < MAX_DEPTH && !pass.followed.contains(&(step.file, step.link)) {
                pass.followed.push((step.file, step.link));
                let child =
                    Tracker::at_exec(&model.runs, ProgramId(step.file), self.uid, None, step.link);
                self.follow(pass, &child, Some(anchor), depth + 1);
            }
        }
    }

    /// At most `most` requests for one predicted file: for its known pages, or for all of it.
    pub fn single(
        &mut self,
        model: &Model,
        recording: &Recording,
        file: FileId,
        most: usize,
    ) -> Vec<Request> {
        let own = model
            .runs
            .of(recording.label.program)
            .map(|(_, run)| run)
            .filter(|run| run.reference(file).is_some());
        let own = own.max_by_key(|run| (run.label.uid == self.uid, run.usage.last));
        let holder = model.files.get(file).and_then(|entry| model.runs.get(entry.run?));
        let stored = own
            .into_iter()
            .chain(holder)
            .find_map(|run| run.whole_step(file).filter(|step| step.kind != StepKind::Spawn));
        let Some(mut step) = stored.or_else(|| recording.whole_step(file)) else {
            return Vec::new();
        };
        if model.settings.policy == Policy::NextFile {
            (step.pages, step.mapped) = (PageRange::head(step.size).into(), true);
        }
        let mut requests = Vec::new();
        self.emit(model, &step, most, |_, request| {
            requests.push(request);
            true
        });
        requests
    }

    /// Whether `file` has been requested as part of the likeliest run.
    pub fn covers(&self, model: &Model, tracker: &Tracker, file: FileId) -> bool {
        let planned = tracker.leads.first().is_some_and(|best| best.window.is_none())
            && !self.requested.is_empty();
        planned && tracker.support(&model.runs, file) >= WANTED
    }

    fn may_use(&self, model: &Model, run: &Run, step: &Step) -> bool {
        run.label.uid == self.uid
            || step.kind != StepKind::Lookup
                && model.files.get(step.file).is_some_and(|entry| entry.shared_with(self.uid))
    }

    /// Offers at most `most` of the step's requests to `accept`, and charges those that it takes.
    fn emit(
        &mut self,
        model: &Model,
        step: &Step,
        most: usize,
        mut accept: impl FnMut(&mut Self, Request) -> bool,
    ) {
        let Some(entry) = model.files.get(step.file) else { return };
        let plain = step.kind == StepKind::Lookup || is_plain(&entry.path);
        if entry.space.is_foreign() != self.foreign
            || !plain
            || !model.settings.covers_path(&entry.path)
        {
            return;
        }
        let mut offer = |plan: &mut Self, need: Need| {
            let (key, bytes) =
                (RequestKey(FixedState::default().hash_one((step.file, &need))), need.bytes());
            if accept(
                plan,
                Request { key, rank: 0, file: step.file, path: entry.path.clone(), need },
            ) {
                plan.bytes_left = plan.bytes_left.saturating_sub(bytes);
            }
        };
        let unmapped = pages_for(model.settings.unmapped_bytes);
        let pages = match step.kind {
            StepKind::List => return offer(self, Need::List),
            StepKind::Lookup => return offer(self, Need::Lookup),
            StepKind::More if step.size <= SMALL => return,
            StepKind::More => step.pages.clone(),
            _ => wanted_pages(step, unmapped),
        };
        if pages.is_empty() {
            return offer(self, Need::Lookup);
        }
        let mut fallback = if step.kind == StepKind::More { 0 } else { unmapped };
        for mut pages in pages.split(REQUEST_PAGES).take(most.min(MAX_REQUESTS)) {
            let room = (self.bytes_left / crate::trace::PAGE).min(u64::from(REQUEST_PAGES)) as u32;
            if pages.count() > room {
                let Some(affordable) = pages.split(room).next().filter(|_| room > 0) else {
                    return;
                };
                pages = affordable;
            }
            offer(
                self,
                Need::Pages { pages, stamp: step.stamp, fallback: std::mem::take(&mut fallback) },
            );
        }
    }
}

fn wanted_pages(step: &Step, unmapped: u32) -> PageSet {
    let mut pages = step.pages.clone();
    if step.stamp == Stamp::of(0, 0) {
        // The trace gave no size. No file has this stamp, so the worker reads the fallback.
        pages.insert(PageRange::head(1));
    } else if step.size <= SMALL {
        pages.insert(PageRange::head(step.size));
    } else if !step.mapped {
        pages.insert(PageRange::head(step.size.min(unmapped)));
    }
    pages
}
