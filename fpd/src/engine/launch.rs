//! A launch in progress: what it has read, which run it resembles, and what was requested for it.

use std::sync::Arc;

use foldhash::HashMap;

use super::SECOND;
use super::action::{Action, Actor, Ancestors, Batch, Decision, LaunchId, Purpose, Request};
use super::model::Model;
use super::plan::Plan;
use super::recording::Recording;
use super::routine::Dormant;
use super::run::{Label, RunKind, StepKind, Usage};
use super::runs::RunId;
use super::settings::Policy;
use super::tracker::Tracker;
use super::vote::Ballots;
use crate::predict::FileId;
use crate::trace::File;

/// A launch ends after this much silence, or at this age. What follows is an episode.
const SILENCE: u64 = 10 * SECOND;
const LIFETIME: u64 = 60 * SECOND;
const MAX_PLANS: u32 = 48;
/// A file that was used or voted for this recently is taken to be cached still.
const FRESH: u64 = SECOND / 4;
const FRESH_FILES: usize = 2048;
/// Under lookahead, a ballot below the first weight is ignored, and one below the second gets a
/// single request.
const LEAST_WEIGHT: f32 = 0.1;
const FULL_WEIGHT: f32 = 0.4;

/// Shared by a process and those of its children that do not exec.
pub struct Launch {
    pub id: LaunchId,
    pub recording: Recording,
    /// It may have inherited open files from the first.
    pub ancestors: Ancestors,
    pub members: u32,
    pub last_event: u64,
    pub cold: bool,
    /// A digest of the program that its user launched before it, if no launch started it.
    pub after: Option<u32>,
    /// Only [`super::launches::Launches`] sets and clears it.
    pub dormant: Option<Dormant>,
    started: u64,
    tracker: Tracker,
    plan: Plan,
    plans: u32,
    fresh: HashMap<FileId, u64>,
}

impl Launch {
    pub fn new(id: LaunchId, label: Label, foreign: bool, now: u64, model: &mut Model) -> Self {
        let tracker = match label.kind {
            RunKind::Launch => Tracker::at_exec(
                &model.runs,
                label.program,
                label.uid,
                Some(label.comm),
                label.origin,
            ),
            _ => Tracker::default(),
        };
        Self {
            id,
            recording: Recording::new(label, model.recording_bytes(label.kind), &mut model.files),
            ancestors: Ancestors::default(),
            members: 1,
            last_event: now,
            cold: false,
            after: None,
            dormant: None,
            started: now,
            tracker,
            plan: Plan::new(label.uid, foreign, model.settings.launch_bytes),
            plans: 0,
            fresh: HashMap::default(),
        }
    }

    /// About how much memory it takes.
    pub fn burden(&self) -> usize {
        let steps = self.recording.burden + self.dormant.as_ref().map_or(0, |it| it.burden);
        2 * size_of::<Self>() + steps + 32 * (self.plan.len() + self.fresh.len())
    }

    pub fn has_expired(&self, now: u64) -> bool {
        now.saturating_sub(self.last_event) >= SILENCE || now.abs_diff(self.started) >= LIFETIME
    }

    /// The likeliest of the runs that its own user has taught.
    pub fn own_run(&self, model: &Model) -> Option<RunId> {
        let uid = self.recording.label.uid;
        let mut runs = self.tracker.leads.iter().map(|lead| lead.run);
        runs.find(|&id| model.runs.get(id).is_some_and(|run| run.label.uid == uid))
    }

    /// Records a step. A file's first reference is evidence of which run this is, and yields true.
    pub fn note(
        &mut self,
        kind: StepKind,
        id: FileId,
        file: &File,
        link: u32,
        model: &mut Model,
    ) -> bool {
        let first = self.recording.note(kind, id, file, link, &mut model.files);
        let evidence = first && matches!(kind, StepKind::Open | StepKind::List | StepKind::Spawn);
        if evidence && model.settings.policy == Policy::Lookahead {
            let holder = model.files.get(id).and_then(|entry| entry.run);
            self.tracker.observe(&model.runs, id, holder);
        }
        evidence
    }

    /// Brings the queued work in line with the evidence.
    pub fn replan(
        &mut self,
        model: &Model,
        actor: &Actor,
        trigger: &Arc<[u8]>,
        out: &mut Vec<Action>,
    ) {
        if model.settings.policy != Policy::Lookahead || !self.tracker.has_shifted() {
            return;
        }
        self.retract(model, out);
        if self.plans >= MAX_PLANS {
            return;
        }
        let requests = self.plan.extend(model, &self.tracker);
        if !requests.is_empty() {
            self.plans += 1;
            let decision = Decision::Plan {
                trigger: trigger.clone(),
                weight: self.tracker.confidence(),
                requests: requests.len() as u64,
                bytes: requests.iter().map(|request| request.need.bytes()).sum(),
            };
            self.fetch(actor, requests, out);
            out.push(Action::Tell(actor.clone(), decision));
        }
    }

    /// Drops the queued work that the run has diverged from.
    pub fn retract(&mut self, model: &Model, out: &mut Vec<Action>) {
        let keys = self.plan.retract(model, &self.tracker);
        if !keys.is_empty() {
            out.push(Action::Cancel { launch: self.id, keys });
        }
    }

    /// Requests what the predictors name after `current`, unless the plan has it already.
    pub fn follow_vote(
        &mut self,
        model: &Model,
        actor: &Actor,
        current: FileId,
        ballots: &Ballots,
        out: &mut Vec<Action>,
    ) {
        let now = self.last_event;
        if self.fresh.len() >= FRESH_FILES {
            self.fresh.clear();
        }
        self.fresh.insert(current, now);
        let mut requests = Vec::new();
        for candidate in ballots.candidates() {
            let (file, lookahead) = (candidate.file, model.settings.policy == Policy::Lookahead);
            let skip = self.fresh.get(&file).is_some_and(|&at| now.saturating_sub(at) < FRESH)
                || lookahead && candidate.weight < LEAST_WEIGHT
                || lookahead
                    && !self.recording.has_referenced(file)
                    && self.plan.covers(model, &self.tracker, file);
            if !skip {
                self.fresh.insert(file, now);
                let most = if lookahead && candidate.weight < FULL_WEIGHT { 1 } else { usize::MAX };
                requests.extend(self.plan.single(model, &self.recording, file, most));
            }
        }
        if !requests.is_empty() {
            self.fetch(actor, requests, out);
        }
    }

    fn fetch(&self, actor: &Actor, requests: Vec<Request>, out: &mut Vec<Action>) {
        out.push(Action::Fetch(Batch {
            launch: self.id,
            ancestors: self.ancestors,
            purpose: Purpose::Launch,
            actor: actor.clone(),
            requests,
        }));
    }

    pub fn commit(self, model: &mut Model) {
        let usage = Usage {
            count: 1,
            weight: 1.0,
            last: self.last_event / SECOND,
            after: self.after.into_iter().collect(),
        };
        if self.dormant.is_some() {
            if let Some(id) = self.own_run(model) {
                model.confirm(id, &usage);
            }
            return self.recording.finish(usage, &model.files).release(&mut model.files);
        }
        let guides: Vec<RunId> = self.tracker.leads.iter().map(|lead| lead.run).collect();
        model.commit(self.recording, usage, &guides);
    }
}
