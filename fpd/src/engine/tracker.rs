//! Works out which earlier run a process is repeating.
//!
//! Each candidate is scored by whether it holds the files that the process references, in any
//! order, which tolerates threads, insertions and gaps. Against them all stands the hypothesis
//! that this run is something new. Scores are natural logarithms of odds.

use super::run::{Label, RunKind};
use super::runs::{RunId, Runs};
use crate::predict::{FileId, ProgramId};
use crate::trace::Comm;

const MAX_LEADS: usize = 16;

/// What a file costs a run that lacks it, and what a known file costs the new-run hypothesis.
const MISS: f32 = 2.5;
const HIT: f32 = 0.5;
/// The new-run hypothesis starts this far behind, and never falls further than the second, so
/// that two or three strange files end a plan. A run never falls further than the third.
const NOVEL_START: f32 = 1.5;
const NOVEL_FLOOR: f32 = 3.0;
const LEAD_FLOOR: f32 = 6.0;
/// The handicaps of a run with another script name, launcher or user, where a better one exists.
const OTHER_COMM: f32 = 3.0;
const OTHER_ORIGIN: f32 = 1.5;
const OTHER_USER: f32 = 1.5;
/// A share that moves by this much calls for a new plan.
const SHIFT: f32 = 0.15;

#[derive(Clone, Copy, Debug)]
pub struct Lead {
    pub run: RunId,
    /// The probability that this is the run.
    pub share: f32,
    /// For a run that was joined in the middle: how far it is trusted.
    pub window: Option<Window>,
    score: f32,
    planned_share: f32,
}

/// Trust grows with each file that a joined run gets right, as in TCP's slow start.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub position: u32,
    pub hits: u32,
    planned_hits: u32,
}

#[derive(Default)]
pub struct Tracker {
    /// Likeliest first.
    pub leads: Vec<Lead>,
    novel: f32,
}

impl Tracker {
    /// Starts from the program's earlier launches: this user's first, then anyone's.
    pub fn at_exec(
        runs: &Runs,
        program: ProgramId,
        uid: u32,
        comm: Option<Comm>,
        origin: u32,
    ) -> Self {
        let launches = runs.of(program).filter(|(_, run)| run.label.kind == RunKind::Launch);
        let handicap = |matches: &dyn Fn(&Label) -> bool, label: &Label, cost: f32| {
            if matches(label) { 0.0 } else { cost }
        };
        let mut leads: Vec<Lead> = launches
            .map(|(run, found)| {
                let score = found.usage.weight.max(0.1).ln() / 2.0
                    - handicap(
                        &|label| comm.is_none_or(|comm| comm == label.comm),
                        &found.label,
                        OTHER_COMM,
                    )
                    - handicap(&|label| label.origin == origin, &found.label, OTHER_ORIGIN)
                    - handicap(&|label| label.uid == uid, &found.label, OTHER_USER);
                Lead { run, share: 0.0, window: None, score, planned_share: 0.0 }
            })
            .collect();
        leads.sort_by(|a, b| b.score.total_cmp(&a.score));
        leads.truncate(MAX_LEADS);
        let novel = leads.first().map_or(0.0, |best| {
            let same_script = runs
                .get(best.run)
                .is_some_and(|run| comm.is_none_or(|comm| comm == run.label.comm));
            best.score - NOVEL_START + if same_script { 0.0 } else { OTHER_COMM }
        });
        let mut tracker = Self { leads, novel };
        tracker.normalise();
        tracker
    }

    /// Takes one run for granted.
    pub fn certain(run: RunId) -> Self {
        Self {
            leads: vec![Lead { run, share: 1.0, window: None, score: 0.0, planned_share: 0.0 }],
            novel: -NOVEL_FLOOR,
        }
    }

    /// Weighs a first reference. If no lead has the file, joins `holder`, a run that does: that of
    /// a sibling program, or an episode.
    pub fn observe(&mut self, runs: &Runs, file: FileId, holder: Option<RunId>) {
        let mut known = false;
        for lead in &mut self.leads {
            let Some(position) = runs.get(lead.run).and_then(|run| run.reference(file)) else {
                lead.score -= MISS;
                continue;
            };
            known = true;
            if let Some(window) = &mut lead.window {
                (window.position, window.hits) = (position, window.hits + 1);
            }
        }
        if known {
            self.novel -= HIT;
        } else if let Some((run, position)) =
            holder.and_then(|run| Some((run, runs.get(run)?.reference(file)?)))
        {
            self.leads.truncate(MAX_LEADS - 1);
            let window = Some(Window { position, hits: 1, planned_hits: 0 });
            self.leads.push(Lead {
                run,
                share: 0.0,
                window,
                score: self.novel - 2.0 * HIT,
                planned_share: 0.0,
            });
        }
        self.normalise();
    }

    /// Whether the picture has changed since the last time that this returned true.
    pub fn has_shifted(&mut self) -> bool {
        let doubled = |lead: &Lead| {
            lead.share > 0.5
                && lead.window.is_some_and(|window| window.hits >= 2 * window.planned_hits)
        };
        let shifted = self
            .leads
            .iter()
            .any(|lead| (lead.share - lead.planned_share).abs() >= SHIFT || doubled(lead));
        for lead in self.leads.iter_mut().filter(|_| shifted) {
            lead.planned_share = lead.share;
            if let Some(window) = &mut lead.window {
                window.planned_hits = window.hits;
            }
        }
        shifted
    }

    /// The probability that the process needs this file.
    pub fn support(&self, runs: &Runs, file: FileId) -> f32 {
        let holds = |lead: &&Lead| {
            lead.share > 0.01 && runs.get(lead.run).is_some_and(|run| run.position(file).is_some())
        };
        self.leads.iter().filter(holds).map(|lead| lead.share).sum()
    }

    /// The probability that the process repeats any known run.
    pub fn confidence(&self) -> f32 {
        self.leads.iter().map(|lead| lead.share).sum()
    }

    fn normalise(&mut self) {
        let top = self.leads.iter().map(|lead| lead.score).fold(self.novel, f32::max);
        self.novel = (self.novel - top).max(-NOVEL_FLOOR);
        // A joined run that has fallen behind can be joined anew.
        self.leads.retain(|lead| lead.window.is_none() || lead.score - top > -LEAD_FLOOR);
        for lead in &mut self.leads {
            lead.score = (lead.score - top).max(-LEAD_FLOOR);
        }
        let total = self.novel.exp() + self.leads.iter().map(|lead| lead.score.exp()).sum::<f32>();
        for lead in &mut self.leads {
            lead.share = lead.score.exp() / total;
        }
        self.leads.sort_by(|a, b| b.share.total_cmp(&a.share));
    }
}
