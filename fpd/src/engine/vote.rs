//! The live vote: every configured predictor names the next file, and the heaviest wins.

use std::sync::Arc;

use smallvec::SmallVec;

use super::model::Model;
use super::run::{Run, RunKind, StepKind};
use crate::predict::{Candidate, Context, FileId, History, Predictor, Spec};

/// Retraining stops at this many references, the most recent ones.
const TRAINING: usize = 32_768;

pub struct Voter {
    pub name: Arc<str>,
    pub predictions: u64,
    pub correct: u64,
    pub wins: u64,
    spec: Spec,
    predictor: Box<dyn Predictor>,
    /// How many references it was last rebuilt from.
    trained: usize,
}

/// What each voter said, by its number.
#[derive(Clone, Default)]
pub struct Ballots(SmallVec<[(u8, Candidate); 4]>);

impl Ballots {
    pub fn candidates(&self) -> impl Iterator<Item = Candidate> {
        self.0.iter().map(|&(_, candidate)| candidate)
    }
}

#[derive(Default)]
pub struct Vote {
    pub voters: Vec<Voter>,
}

impl Vote {
    /// Predictors are never stored. They learn from the runs, so that any of them can be configured
    /// at any time, and what the runs forget they forget too.
    pub fn rebuild(&mut self, model: &Model) {
        let mut old = std::mem::take(&mut self.voters);
        for spec in &model.settings.predictors {
            let mut voter = match old.iter().position(|voter| voter.spec == *spec) {
                Some(at) => old.swap_remove(at),
                None => Voter {
                    name: spec.to_string().into(),
                    predictions: 0,
                    correct: 0,
                    wins: 0,
                    spec: spec.clone(),
                    predictor: spec.build(),
                    trained: TRAINING,
                },
            };
            voter.trained = TRAINING;
            voter.retrain(model, model.predictor_bytes());
            self.voters.push(voter);
        }
    }

    pub fn learn(&mut self, model: &Model, context: Context<'_>, next: FileId) {
        for voter in &mut self.voters {
            voter.predictor.learn(context, next);
            if voter.predictor.footprint() > model.predictor_bytes() {
                // Half of its room stays free, so that much is learned before the next time.
                voter.retrain(model, model.predictor_bytes() / 2);
            }
        }
    }

    /// Collects the ballots that `allowed` passes, and names the winner.
    pub fn hold(
        &mut self,
        context: Context<'_>,
        allowed: impl Fn(FileId) -> bool,
    ) -> (Ballots, Option<(Arc<str>, Candidate)>) {
        let mut ballots = Ballots::default();
        let mut winner: Option<(usize, Candidate)> = None;
        for (number, voter) in self.voters.iter_mut().enumerate() {
            let before = ballots.0.len();
            let files = voter.predictor.predict(context).files;
            for candidate in files.into_iter().take(4).filter(|candidate| allowed(candidate.file)) {
                ballots.0.push((number as u8, candidate));
                if winner.is_none_or(|(_, best)| candidate.weight > best.weight) {
                    winner = Some((number, candidate));
                }
            }
            voter.predictions += u64::from(ballots.0.len() > before);
        }
        let winner = winner.map(|(number, candidate)| {
            self.voters[number].wins += 1;
            (self.voters[number].name.clone(), candidate)
        });
        (ballots, winner)
    }

    pub fn score(&mut self, ballots: &Ballots, next: FileId) {
        for &(number, _) in ballots.0.iter().filter(|(_, candidate)| candidate.file == next) {
            if let Some(voter) = self.voters.get_mut(usize::from(number)) {
                voter.correct += 1;
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.voters.iter().map(|voter| voter.predictor.footprint()).sum()
    }
}

impl Voter {
    /// Rebuilds the predictor from as many of the latest references as fit in `room`.
    fn retrain(&mut self, model: &Model, room: usize) {
        self.trained = (2 * self.trained).clamp(1, TRAINING);
        while self.train(model) > room && self.trained > 0 {
            self.trained /= 2;
        }
    }

    /// Returns the footprint.
    fn train(&mut self, model: &Model) -> usize {
        self.predictor = self.spec.build();
        let mut runs: Vec<&Run> = model
            .runs
            .iter()
            .map(|(_, run)| run)
            .filter(|run| run.label.kind != RunKind::Boot)
            .collect();
        runs.sort_by_key(|run| {
            std::cmp::Reverse((run.label.kind == RunKind::Launch, run.usage.last))
        });
        let mut references = 0;
        runs.retain(|run| {
            references += run.steps.iter().filter(|step| step.kind.is_reference()).count();
            references <= self.trained
        });
        for run in runs.into_iter().rev() {
            let mut history = History::default();
            for step in run.steps.iter().filter(|step| step.kind.is_reference()) {
                if step.kind != StepKind::Start {
                    let context = Context {
                        history: &history,
                        program: Some(run.label.program),
                        uid: run.label.uid,
                    };
                    self.predictor.learn(context, step.file);
                }
                // An exec usually happens in a child, and leaves the parent's stream as it was.
                if step.kind != StepKind::Spawn {
                    history.push(step.file);
                }
            }
        }
        self.predictor.footprint()
    }
}
