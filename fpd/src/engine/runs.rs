//! The stored runs, and which of them goes when there is no room.

use std::collections::{BTreeMap, BinaryHeap};

use foldhash::HashMap;

use super::files::{Entry, Files};
use super::run::{Run, RunKind, StepKind, Usage};
use crate::predict::ProgramId;

/// How many different launches, and how many episodes, are kept per program and user.
const LIVES: usize = 8;
const EPISODES: usize = 16;
/// What a run's weight keeps each time that its program runs otherwise.
const FADE: f32 = 0.85;
pub const MAX_WEIGHT: f32 = 8.0;
const DAY: u64 = 86_400;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RunId(u64);

#[derive(Default)]
pub struct Runs {
    runs: BTreeMap<RunId, Run>,
    by_program: HashMap<ProgramId, Vec<RunId>>,
    last_id: u64,
    bytes: usize,
}

impl Runs {
    pub fn get(&self, id: RunId) -> Option<&Run> {
        self.runs.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RunId, &Run)> {
        self.runs.iter().map(|(&id, run)| (id, run))
    }

    pub fn of(&self, program: ProgramId) -> impl Iterator<Item = (RunId, &Run)> + Clone {
        self.by_program
            .get(&program)
            .into_iter()
            .flatten()
            .filter_map(|&id| Some((id, self.get(id)?)))
    }

    pub fn len(&self) -> usize {
        self.runs.len()
    }

    pub fn programs(&self) -> usize {
        self.by_program.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The stored run that `run` repeats.
    pub fn twin(&self, run: &Run) -> Option<RunId> {
        let same = |old: &Run| match run.label.kind {
            RunKind::Boot => old.label.kind == RunKind::Boot,
            _ => old.is_repeated_by(run),
        };
        self.of(run.label.program)
            .find(|(_, old)| old.label.uid == run.label.uid && same(old))
            .map(|(id, _)| id)
    }

    /// Learns from a run that has just ended. One that saw no pages only confirms its twin.
    pub fn learn(
        &mut self,
        mut run: Run,
        twin: Option<RunId>,
        saw_pages: bool,
        files: &mut Files,
    ) -> RunId {
        let label = run.label;
        let id = match twin.and_then(|id| Some((id, self.take(id)?))) {
            Some((id, mut old)) => {
                let mut usage = std::mem::take(&mut old.usage);
                usage.repeat(&run.usage);
                usage.weight = (usage.weight + 1.0).min(MAX_WEIGHT);
                if !saw_pages {
                    std::mem::swap(&mut run, &mut old);
                }
                old.release(files);
                (run.usage, run.label) = (usage, label);
                self.put(id, run, files);
                id
            }
            None => self.add(run, files),
        };
        for other in
            self.by_program.get(&label.program).into_iter().flatten().filter(|&&other| other != id)
        {
            if let Some(other) = self
                .runs
                .get_mut(other)
                .filter(|other| other.label.uid == label.uid && other.label.kind == label.kind)
            {
                other.usage.weight *= FADE;
            }
        }
        id
    }

    /// Which run was repeated is only a guess, so the weights stay as they are.
    pub fn confirm(&mut self, id: RunId, usage: &Usage) {
        if let Some(run) = self.runs.get_mut(&id) {
            run.usage.repeat(usage);
        }
    }

    pub fn add(&mut self, run: Run, files: &mut Files) -> RunId {
        self.last_id += 1;
        self.put(RunId(self.last_id), run, files);
        RunId(self.last_id)
    }

    pub fn remove(&mut self, id: RunId, files: &mut Files) {
        if let Some(run) = self.take(id) {
            run.release(files);
        }
    }

    /// Makes the program and user of the run `newest` fit their limits, which spare that run.
    pub fn trim_siblings(&mut self, newest: RunId, max_burden: usize, files: &mut Files) {
        let Some(label) = self.get(newest).map(|run| run.label) else { return };
        loop {
            let owned = self.of(label.program).filter(|(_, run)| run.label.uid == label.uid);
            let limit = if label.kind == RunKind::Episode { EPISODES } else { LIVES };
            let too_many =
                owned.clone().filter(|(_, run)| run.label.kind == label.kind).count() > limit;
            let too_heavy = owned.clone().map(|(_, run)| run.burden).sum::<usize>() > max_burden;
            let victim = owned
                .filter(|&(id, run)| {
                    id != newest && (too_heavy || too_many && run.label.kind == label.kind)
                })
                .min_by(|(_, a), (_, b)| {
                    let launch = |run: &Run| run.label.kind != RunKind::Episode;
                    launch(a).cmp(&launch(b)).then(a.usage.weight.total_cmp(&b.usage.weight))
                });
            match victim {
                Some((id, _)) => self.remove(id, files),
                None => return,
            }
        }
    }

    /// Drops runs until they and all paths fit in `room`. The user who holds the most always pays,
    /// so that nobody can flush what others taught.
    pub fn shrink(&mut self, room: usize, files: &mut Files) {
        let mut by_user: BTreeMap<u32, Vec<(u64, RunId, usize)>> = BTreeMap::new();
        for (id, run) in self.iter() {
            // A path that several runs hold is paid for once, between them.
            let paths = run
                .steps
                .iter()
                .filter_map(|step| files.get(step.file))
                .map(Entry::cost_per_holder);
            let burden = run.bytes + paths.sum::<usize>();
            by_user.entry(run.label.uid).or_default().push((self.worth(id, run), id, burden));
        }
        let mut users: BinaryHeap<_> = by_user
            .into_values()
            .map(|mut runs| {
                runs.sort_unstable_by(|a, b| b.cmp(a));
                (runs.iter().map(|&(_, _, burden)| burden).sum::<usize>(), runs)
            })
            .collect();
        while self.bytes + files.bytes() > room
            && let Some((total, mut runs)) = users.pop()
        {
            if let Some((_, id, burden)) = runs.pop() {
                self.remove(id, files);
                users.push((total - burden, runs));
            }
        }
    }

    /// The time of last use, later for what has proved itself. A scan leaves episodes seen once.
    fn worth(&self, id: RunId, run: &Run) -> u64 {
        let launch = if run.label.kind == RunKind::Episode { 0 } else { 7 * DAY };
        let repeated = if self.launches(id, run) > 1 { 7 * DAY } else { 0 };
        run.usage.last.saturating_add(launch + repeated)
    }

    /// How often the run was seen. An editor opens another document each time, so the latest
    /// launch of a program also stands for those that were seen only once.
    pub fn launches(&self, id: RunId, run: &Run) -> u32 {
        let key = |run: &Run| (run.label.kind, run.label.uid, run.label.comm);
        let alike = self
            .of(run.label.program)
            .filter(|&(other, sibling)| other != id && key(sibling) == key(run));
        let latest = alike
            .clone()
            .all(|(other, sibling)| (sibling.usage.last, other) < (run.usage.last, id));
        let stands_for = alike.filter(|(_, sibling)| {
            latest && sibling.label.kind == RunKind::Launch && sibling.usage.count == 1
        });
        run.usage.count.saturating_add(stands_for.count() as u32)
    }

    fn put(&mut self, id: RunId, run: Run, files: &mut Files) {
        if run.label.kind != RunKind::Boot {
            for file in run.referenced() {
                // A launch's step for its child says nothing of that program's own pages.
                let spawned = run
                    .reference(file)
                    .is_some_and(|at| run.steps[at as usize].kind == StepKind::Spawn);
                if let Some(entry) =
                    files.get_mut(file).filter(|entry| !spawned || entry.run.is_none())
                {
                    entry.run = Some(id);
                }
            }
        }
        self.bytes += run.bytes;
        self.by_program.entry(run.label.program).or_default().push(id);
        self.runs.insert(id, run);
    }

    fn take(&mut self, id: RunId) -> Option<Run> {
        let run = self.runs.remove(&id)?;
        self.bytes -= run.bytes;
        let siblings = self.by_program.get_mut(&run.label.program)?;
        siblings.retain(|&sibling| sibling != id);
        if siblings.is_empty() {
            self.by_program.remove(&run.label.program);
        }
        Some(run)
    }
}
