//! A launch in progress: what it has read, which job it resembles, and what was requested for it.

use std::sync::Arc;

use foldhash::HashMap;

use super::recording::Recording;
use crate::clock::Moment;
use crate::engine::model::{
    ChildCommand, Coverage, Entry, EntryKind, FileKey, Identity, JobId, JobKind, Model,
    Observation, PageRange, Traits, Usage, own_name,
};
use crate::engine::plan::{
    Action, Actor, Amount, Ancestors, Ballots, Basis, Batch, Decision, LaunchId, LaunchStart,
    Matcher, Planner, Purpose, Source, Vote, Wanted, file_id,
};
use crate::engine::settings::Policy;
use crate::engine::tuning::live::*;
use crate::engine::tuning::memory::{LAUNCH_PART, LIVE_SHARE};
use crate::engine::tuning::plan::FRESH_FILES;
use crate::engine::tuning::profile::CHILDREN_PER_PROGRAM;
use crate::predict::FileId;
use crate::trace::{File, Flags, Touch};
use crate::tuning::millis;

/// Shared by a process, those of its children that do not exec, and its siblings with the same
/// command line.
pub struct Launch {
    pub id: LaunchId,
    /// It may have inherited open files from the first.
    pub ancestors: Ancestors,
    pub members: u32,
    /// For the process that started it.
    pub actor: Actor,
    pub recording: Recording,
    pub planner: Planner,
    pub coverage: Coverage,
    /// It has met a file that was not cached.
    pub cold: bool,
    /// No job that was recorded whole explained its exec.
    pub unknown: bool,
    /// It is one of many, all of them warm so far. It gets no plan and no predictions, and if it ends
    /// that way it is only counted. Only [`super::launches::Launches`] sets this.
    pub deferred: bool,
    /// A digest of the program that its user launched before it, if no launch started it.
    pub after: Option<u32>,
    /// It begins with an exec, or is the first episode after one: a worker that has changed its
    /// user, or a server's first request.
    pub is_start: bool,
    /// Its parent runs the same program beside it, with other arguments.
    pub has_siblings: bool,
    pub started: Moment,
    pub last_event: Moment,
    last_news: Moment,
    /// Like `last_news`, but new pages of its files do not count.
    last_new_file: Moment,
    opens: usize,
    pub arguments: Arc<[u8]>,
    /// For its job, if it turns out to be a new one.
    new_job: JobId,
    /// So much of it was missed that it must not compete with a launch that was seen whole.
    cut_short: bool,
    /// It was meeting no more new files when the probes fell asleep.
    met_all_files: bool,
    /// Its recording was given up, for lack of memory or because its job was forgotten.
    pub abandoned: bool,
    /// When it last opened each file, or a vote requested that.
    fresh: HashMap<FileId, Moment>,
}

impl Launch {
    pub fn new(
        id: LaunchId,
        identity: Identity,
        arguments: Arc<[u8]>,
        pid: u32,
        now: Moment,
        model: &mut Model,
    ) -> Self {
        let new_job = model.jobs.new_id();
        let actor = Actor { pid, ..Actor::of_job(&identity, new_job, own_name(&identity).into()) };
        let is_launch = identity.kind == JobKind::Launch;
        let launch_start =
            LaunchStart { identity, digests: arguments.iter().copied().collect(), foreseen: false };
        let matcher = Matcher::at_exec(model, &launch_start);
        let explains = |job: JobId| {
            let known = model.jobs.get(job);
            known.is_some_and(|job| {
                !job.cut_short && job.identity.stamp == launch_start.identity.stamp
            })
        };
        let unknown =
            !matcher.hypotheses.iter().any(|it| it.mergeable && it.trusted && explains(it.job));
        let mut launch = Self {
            id,
            ancestors: Ancestors::default(),
            members: 1,
            actor,
            recording: Recording::new(model.memory(LIVE_SHARE * LAUNCH_PART)),
            planner: Planner::new(model, launch_start, matcher),
            coverage: Coverage { start: true, end: true, lookups: false },
            cold: false,
            unknown: unknown && is_launch,
            deferred: false,
            after: None,
            is_start: is_launch,
            has_siblings: false,
            started: now,
            last_event: now,
            last_news: now,
            last_new_file: now,
            opens: 0,
            arguments,
            new_job,
            cut_short: false,
            met_all_files: false,
            abandoned: false,
            fresh: HashMap::default(),
        };
        launch.name_job(model);
        launch
    }

    pub fn identity(&self) -> &Identity {
        &self.planner.launch_start.identity
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        2 * size_of::<Self>() + self.recording.bytes + self.planner.bytes() + 32 * self.fresh.len()
    }

    pub fn has_expired(&self, now: Moment) -> bool {
        let age = now.abs_diff(self.started);
        let latest = if age < START_UP { self.last_event } else { self.last_news };
        now - latest >= QUIET || age >= LONGEST_LAUNCH
    }

    pub fn is_quiet(&self, now: Moment) -> bool {
        now - self.last_news >= QUIET
    }

    /// Whether it is a start, and has met a new file of late. A database goes on meeting new pages
    /// for far longer, and a file server new files.
    pub fn meets_new_files(&self, now: Moment) -> bool {
        self.is_start && now - self.last_new_file < QUIET
    }

    pub fn is_full(&self) -> bool {
        !self.abandoned && self.recording.is_full()
    }

    /// Whether a deferred launch has to be planned after all, now that it has met this file.
    pub fn needs_plan_after(&self, file: &File) -> bool {
        file.flags.is_watched() || file.flags.contains(Flags::COLD) || self.opens >= DEFERRED_OPENS
    }

    /// Events of it have been lost, or will go unseen.
    pub fn cut_short(&mut self) {
        self.cut_short |= self.coverage.start;
        self.coverage.end = false;
        self.recording.interrupt();
    }

    /// The probes fall asleep. If it has met all its files by now, only its page maps stay partial.
    pub fn suspend(&mut self, now: Moment) {
        if self.coverage.end && !self.meets_new_files(now) {
            self.met_all_files = true;
            self.coverage.end = false;
            self.recording.interrupt();
        } else if !self.met_all_files {
            self.cut_short();
        }
    }

    /// It began while the probes were asleep, and they are awake from now on.
    pub fn resume(&mut self, now: Moment) {
        // Misses and mappings report some of the files that it met asleep. For an older launch, the
        // many others between those would then seem unused.
        if !self.coverage.start && now - self.started <= PROMPT_WAKING {
            self.coverage.end = true;
        }
        self.recording.interrupt();
    }

    /// Frees its recording. Its plan goes on.
    pub fn abandon_recording(&mut self) {
        self.recording = Recording::new(0);
        self.abandoned = true;
    }

    /// Records what it has met, which is evidence of its job unless it is only a lookup.
    pub fn note(
        &mut self,
        entry: &Entry,
        file: &File,
        now: Moment,
        model: &Model,
        out: &mut Vec<Action>,
    ) {
        self.last_event = now;
        self.opens += usize::from(matches!(entry.kind, EntryKind::File | EntryKind::Folder));
        if entry.kind == EntryKind::Program {
            self.coverage.lookups = file.flags.is_watched();
        }
        if file.flags.contains(Flags::COLD)
            && entry.kind.has_pages()
            && !std::mem::replace(&mut self.cold, true)
        {
            out.push(Action::Cold(self.id));
        }
        let file_id = file_id(entry);
        let pages_seen =
            file.flags.contains(Flags::TOUCHES) && !self.abandoned && self.coverage.end;
        match entry.kind {
            kind if kind.has_pages() && !pages_seen => out.push(Action::Opened { file: file_id }),
            EntryKind::Program | EntryKind::Loader => {
                out.push(Action::Used { file: file_id, pages: PageRange::head(1) })
            }
            _ => {}
        }
        if self.recording.note(entry, file) || self.abandoned {
            self.last_news = now;
            self.last_new_file = now;
            if !self.deferred {
                self.weigh(entry, model);
            }
        }
    }

    fn weigh(&mut self, entry: &Entry, model: &Model) {
        let planner = &mut self.planner;
        if is_evidence(entry) {
            planner.matcher.observe(model, &planner.launch_start, entry);
            self.name_job(model);
        }
        if model.settings.plans_launches() {
            let has_opened = |key| self.recording.has_opened(key);
            // This comes first, since the plan may now turn to a job for which the file is usual.
            self.planner.withhold_rivals(model, entry, has_opened);
            self.planner.reconsider(model, Some(entry));
            self.planner.advance(entry, None);
            self.planner.note_open(model, entry);
        }
    }

    /// Records that it has executed a program. Each way of starting one program is a child of its own.
    pub fn note_child(
        &mut self,
        file: &File,
        command: ChildCommand,
        now: Moment,
        model: &Model,
        out: &mut Vec<Action>,
    ) {
        let mut entry = Entry::new(EntryKind::Child, file);
        let program = entry.key();
        let is_this_one = |known: &Entry| {
            known.child.as_ref().is_some_and(|it| {
                (it.origin, &it.arguments) == (command.origin, &command.arguments)
            })
        };
        let nth = (0..CHILDREN_PER_PROGRAM)
            .find(|&nth| self.recording.entry(program.child(nth)).is_none_or(is_this_one));
        entry.child = Some(Box::new(ChildCommand { nth: nth.unwrap_or(0), ..command }));
        self.note(&entry, file, now, model, out);
    }

    /// Returns whether the touch is of a file that this launch has opened. `sees_uses` is false
    /// while the probes report only misses.
    pub fn touch(
        &mut self,
        touch: Touch,
        sees_uses: bool,
        now: Moment,
        out: &mut Vec<Action>,
    ) -> bool {
        self.last_event = now;
        if self.abandoned {
            self.last_news = now;
        }
        let Some(touched) = self.recording.touch(touch) else { return false };
        let file = file_id(touched.entry);
        let pages = touched.pages;
        out.push(if touched.missed && !sees_uses {
            Action::Missed { file, pages }
        } else {
            Action::Used { file, pages }
        });
        self.planner.advance(touched.entry, Some(pages.start));
        if touched.is_news {
            self.last_news = now;
        }
        true
    }

    /// Its image's model has arrived, so it is matched anew from its exec on.
    pub fn match_again(&mut self, model: &Model, out: &mut Vec<Action>) {
        self.planner.matcher = Matcher::at_exec(model, &self.planner.launch_start);
        if !self.deferred {
            self.catch_up(model, out);
        }
    }

    /// Ends its deferral, and weighs all that it has met meanwhile.
    pub fn catch_up(&mut self, model: &Model, out: &mut Vec<Action>) {
        self.deferred = false;
        let planner = &mut self.planner;
        for entry in self.recording.entries().filter(|it| is_evidence(it)) {
            planner.matcher.observe(model, &planner.launch_start, entry);
        }
        self.name_job(model);
        let latest = self.recording.entries().last().cloned();
        if model.settings.plans_launches() {
            self.planner.reconsider(model, latest.as_ref());
        }
        let trigger = latest.map_or(self.actor.program.clone(), |entry| entry.path);
        self.plan(self.actor.pid, &trigger, model, out);
    }

    /// Moves its plan on as far as its window allows, and puts out what has changed.
    pub fn plan(&mut self, pid: u32, trigger: &Arc<[u8]>, model: &Model, out: &mut Vec<Action>) {
        let recording = &self.recording;
        self.planner.extend(model, |key| {
            recording.entry(key).is_some_and(|it| it.kind != EntryKind::Program)
        });
        let new = &self.planner.requests.new;
        let decision = (!new.is_empty()).then(|| Decision::Plan {
            trigger: trigger.clone(),
            weight: self.planner.matcher.confidence(),
            requests: new.len() as u64,
            bytes: new.iter().map(|request| request.need.bytes()).sum(),
        });
        self.put_out(pid, out);
        out.extend(decision.map(|it| Action::Tell(Actor { pid, ..self.actor.clone() }, it)));
    }

    /// Requests what the predictors name after `current`, unless the plan has decided on it.
    pub fn follow_vote(
        &mut self,
        pid: u32,
        current: FileId,
        (ballots, vote): (&Ballots, &Vote),
        model: &Model,
        out: &mut Vec<Action>,
    ) {
        let now = self.last_event;
        if self.fresh.len() >= FRESH_FILES {
            self.fresh.clear();
        }
        self.fresh.insert(current, now);
        let fresh_for = millis(model.settings.tuning.fresh_millis);
        let is_named = |file| ballots.candidates().any(|candidate| candidate.file == file);
        self.planner.requests.settle_votes(current, is_named);
        for (voter, candidate) in ballots.signed(vote) {
            self.planner.requests.source = Source::Predictor(voter);
            let is_fresh = self.fresh.get(&candidate.file).is_some_and(|&at| now - at < fresh_for);
            if let Some(known) = vote.files.get(candidate.file).filter(|_| !is_fresh)
                && self.request_voted(&known.entry, candidate.weight, model)
            {
                self.fresh.insert(candidate.file, now);
            }
        }
        self.planner.requests.source = Source::Planner;
        self.put_out(pid, out);
    }

    /// Returns whether it was wanted.
    fn request_voted(&mut self, known: &Entry, weight: f32, model: &Model) -> bool {
        let settings = &model.settings;
        if settings.policy == Policy::NextFile {
            let mut wanted = Wanted::whole(known, Basis::Vote, settings);
            wanted.pages.insert(PageRange::head(known.size));
            let limit = Amount { bytes: model.window_bytes, ..Amount::UNLIMITED };
            self.planner.requests.add(wanted, limit, settings);
            return true;
        }
        let tuning = &settings.tuning;
        let key = FileKey::of(&known.path, self.actor.foreign);
        let own = self.recording.entry(key).filter(|own| own.kind != EntryKind::Name);
        let named = known.argument.is_none_or(|it| self.planner.launch_start.digests.contains(it));
        let may_be_input = known.recurrence.is_new() && known.is_large_private_data();
        let likely = named && known.is_expected() && !may_be_input;
        let unwanted = match own {
            Some(own) => own.has(Traits::DISCARDED),
            None => !likely || self.planner.covers(key.id(), known.is_large_data(), tuning),
        };
        if weight < tuning.least_ballot_weight || unwanted {
            return false;
        }
        // A file that it opens again is wanted only as far as it has been used.
        let mut wanted = Wanted::whole(own.unwrap_or(known), Basis::Vote, settings);
        if let Some(own) = own.filter(|own| own.map.pages() > 0) {
            wanted.pages = own.map.extents().iter().map(|extent| extent.pages).collect();
        }
        let requests = tuning.vote_requests.into();
        self.planner.requests.add(wanted, Amount { requests, ..Amount::UNLIMITED }, settings);
        true
    }

    pub fn put_out(&mut self, pid: u32, out: &mut Vec<Action>) {
        let requests = &mut self.planner.requests;
        if !requests.cancelled.is_empty() {
            out.push(Action::Cancel {
                launch: self.id,
                keys: std::mem::take(&mut requests.cancelled),
            });
        }
        if !requests.new.is_empty() {
            out.push(Action::Fetch(Batch {
                launch: self.id,
                ancestors: self.ancestors,
                purpose: Purpose::Launch,
                actor: Actor { pid, ..self.actor.clone() },
                requests: std::mem::take(&mut requests.new),
            }));
        }
    }

    /// Its actions go by the job that it most resembles, once that is likelier than not.
    fn name_job(&mut self, model: &Model) {
        let job = self.planner.matcher.probable_job().and_then(|id| model.jobs.get(id));
        let id = job.map_or(self.new_job, |job| job.id);
        if id != self.actor.job {
            self.actor.job = id;
            // The job's name may be that of a file of another container's.
            let job = job.filter(|job| self.identity().runs_as() == job.identity.uid);
            self.actor.job_name =
                job.map_or_else(|| own_name(self.identity()).into(), |it| it.summary.name.clone());
        }
    }

    /// Has the model learn from it.
    pub fn finish(self, model: &mut Model, vote: &mut Vote) {
        let usage = Usage {
            count: 1,
            weight: 1.0,
            last: model.jobs.date(self.started),
            after: self.after.into_iter().collect(),
        };
        let Planner { launch_start, matcher, .. } = self.planner;
        let unseen = !self.coverage.end && self.opens == 0;
        if self.deferred || self.abandoned || unseen {
            return matcher.sure_job(model).into_iter().for_each(|job| model.confirm(job, &usage));
        }
        let candidates = matcher.candidates(model, &launch_start);
        let identity = launch_start.identity;
        let observation = Observation {
            id: self.new_job,
            identity: identity.clone(),
            arguments: self.arguments,
            usage,
            entries: self.recording.finish(),
            coverage: self.coverage,
            cut_short: self.cut_short || !(self.coverage.end || self.met_all_files),
            has_siblings: self.has_siblings,
            candidates,
        };
        if let Some(profile) = model.learn(observation) {
            // The vote must also hear of a large file that is no longer expected.
            let is_news = |entry: &&Entry| entry.recurrence.in_latest() || entry.is_large_data();
            profile
                .entries()
                .iter()
                .filter(is_news)
                .for_each(|entry| vote.files.note_learned(entry, &identity));
        }
    }
}

/// Whether the entry says anything of which job a launch is. Anyone may look up any name.
fn is_evidence(entry: &Entry) -> bool {
    matches!(entry.kind, EntryKind::File | EntryKind::Folder | EntryKind::Child)
}
