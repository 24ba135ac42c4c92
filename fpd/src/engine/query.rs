//! Questions and orders about the stored runs: warm, forget, and what comes next.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::action::{Actor, Batch, Purpose};
use super::pages::PageSet;
use super::plan::Plan;
use super::run::{Run, RunKind};
use super::runs::RunId;
use super::tracker::Tracker;
use super::{Engine, SECOND};
use crate::predict::FileId;
use crate::text::{base_name, unescape};
use crate::trace::Comm;

/// A launch's chance halves with each such period since it was last seen.
const HALF_LIFE_SECONDS: f32 = 3.0 * 86_400.0;
/// How much likelier a launch is that has followed its user's latest one before.
const SEQUEL: f32 = 4.0;
const MAX_LIKELY: usize = 256;

/// Picks runs. What is left out picks all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// Paths or names of programs or scripts, escaped.
    pub programs: Vec<String>,
    pub uid: Option<u32>,
}

impl Engine {
    pub fn select(&self, selection: &Selection) -> Vec<RunId> {
        let names: Vec<Vec<u8>> = selection.programs.iter().map(|name| unescape(name)).collect();
        let picked = |run: &Run| {
            selection.uid.is_none_or(|uid| uid == run.label.uid)
                && (names.is_empty() || names.iter().any(|name| self.is_named(run, name)))
        };
        let mut runs: Vec<(RunId, &Run)> =
            self.model.runs.iter().filter(|(_, run)| picked(run)).collect();
        runs.sort_by_key(|(_, run)| {
            (run.label.kind != RunKind::Launch, std::cmp::Reverse(run.usage.count))
        });
        runs.into_iter().map(|(id, _)| id).collect()
    }

    fn is_named(&self, run: &Run, name: &[u8]) -> bool {
        let program = self.model.files.path(run.label.program.0);
        let script = || {
            let opens_it = || run.referenced().any(|file| *self.model.files.path(file) == *name);
            run.label.comm == Comm::new(base_name(name)) && (!name.contains(&b'/') || opens_it())
        };
        *program == *name || base_name(&program) == name || script()
    }

    /// The requests that warm these runs, up to `bytes` per user. A container's runs are left out,
    /// since their paths mean nothing without a process to resolve them.
    pub fn warm(&mut self, ids: &[RunId], purpose: Purpose, bytes: u64) -> Vec<Batch> {
        let mut plans: BTreeMap<u32, Plan> = BTreeMap::new();
        let mut batches = Vec::new();
        for (id, run) in ids.iter().filter_map(|&id| Some((id, self.model.runs.get(id)?))) {
            let (actor, settings) = (self.actor_of(run), &self.model.settings);
            let covered = run.label.kind == RunKind::Boot
                || settings.covers_program(&actor.program, actor.comm.as_bytes());
            if actor.foreign || !covered || !settings.covers_user(actor.uid) {
                continue;
            }
            let plan = plans.entry(actor.uid).or_insert_with(|| Plan::new(actor.uid, false, bytes));
            let requests = plan.extend(&self.model, &Tracker::certain(id));
            if !requests.is_empty() {
                batches.push(Batch {
                    launch: self.launches.next_id(),
                    ancestors: Default::default(),
                    purpose,
                    actor,
                    requests,
                });
            }
        }
        batches
    }

    /// The launches that are likeliest to come and fit in `bytes`, each with its count so far.
    pub fn likely_launches(&self, now: u64, mut bytes: u64) -> Vec<(RunId, u32)> {
        let chance = |run: &Run, launches: u32| {
            let age = (now / SECOND).saturating_sub(run.usage.last) as f32;
            let sequel = self
                .last_launch
                .get(&run.label.uid)
                .is_some_and(|latest| run.usage.after.contains(latest));
            (launches.min(64) as f32).sqrt()
                * (-age / HALF_LIFE_SECONDS).exp2()
                * if sequel { SEQUEL } else { 1.0 }
        };
        let habit = |(id, run)| {
            let launches = self.model.runs.launches(id, run);
            let counts =
                run.label.kind == RunKind::Launch && launches > 1 && !self.actor_of(run).foreign;
            counts.then(|| (chance(run, launches), id, run))
        };
        let mut ranked: Vec<(f32, RunId, &Run)> =
            self.model.runs.iter().filter_map(habit).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        // Most launches share their libraries, so each page counts once.
        let mut counted: HashMap<FileId, PageSet> = HashMap::default();
        let mut likely = Vec::new();
        for (_, id, run) in ranked.into_iter().take(MAX_LIKELY) {
            let mut cost = 0;
            for step in run.steps.iter().filter(|step| !step.pages.is_empty()) {
                let pages = counted.entry(step.file).or_default();
                cost += step
                    .pages
                    .ranges()
                    .iter()
                    .map(|&range| pages.lacks(range).bytes())
                    .sum::<u64>();
                pages.add(&step.pages);
            }
            if let Some(left) = bytes.checked_sub(cost) {
                bytes = left;
                likely.push((id, run.usage.count));
            }
        }
        likely
    }

    /// Drops the runs, with what the predictors learned from them. Returns how many there were.
    pub fn forget(&mut self, selection: &Selection, out: &mut Vec<super::Action>) -> usize {
        // What is still being recorded would bring the knowledge back.
        self.launches.end_where(|_| true, &mut self.model, out);
        self.end_boot(self.swept);
        let ids = self.select(selection);
        ids.iter().for_each(|&id| self.model.runs.remove(id, &mut self.model.files));
        self.model.revision += 1;
        self.retrain();
        ids.len()
    }

    pub(super) fn actor_of(&self, run: &Run) -> Actor {
        let program = run.label.program.0;
        let foreign = self.model.files.get(program).is_some_and(|entry| entry.space.is_foreign());
        Actor {
            pid: 0,
            uid: run.label.uid,
            comm: run.label.comm,
            program: self.model.files.path(program),
            foreign,
            ..Actor::default()
        }
    }
}
