//! Each process's prediction of its next reference: holding the vote, and scoring it.

use std::sync::Arc;

use super::process::Process;
use super::{Context, Launches};
use crate::engine::plan::{Action, Actor, Ballots, Decision, RecentFiles};
use crate::predict::FileId;
use crate::trace::{Event, File};

/// The prediction that waits for the process's next reference.
#[derive(Clone)]
pub struct OpenPrediction {
    pub id: u64,
    pub borrowed: bool,
    pub actor: Actor,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub ballots: Ballots,
}

impl OpenPrediction {
    pub fn outcome(self, used: bool) -> Action {
        let Self { id, path, borrowed, .. } = self;
        Action::Tell(self.actor, Decision::Outcome { id, path, used, borrowed })
    }
}

/// The process has gone on to `next`. Scores the prediction that waited, and teaches the predictors.
pub fn score_and_learn(
    process: &mut Process,
    event: &Event,
    next: FileId,
    context: &mut Context<'_>,
) {
    if let Some(prediction) = process.prediction.take() {
        context.vote.score(&prediction.ballots, prediction.file, next);
        let used = prediction.file == next;
        context.out.push(prediction.outcome(used));
    }
    if process.history.back(0).is_some() {
        context.vote.learn(context.model, process.context(event.uid), next);
    }
}

/// Holds the vote on what follows `current`, and has the process's launch act on it.
pub fn predict(
    process: &mut Process,
    launches: &mut Launches,
    event: &Event,
    current: FileId,
    trigger: &File,
    context: &mut Context<'_>,
) {
    let Context { model, vote, out } = context;
    // The file that was just opened is being read already.
    let allowed = |files: &RecentFiles, file: FileId| {
        files.get(file).filter(|_| file != current).is_some_and(|known| {
            known.is_shared_with(event.uid) && model.settings.covers_path(&known.entry.path)
        })
    };
    let (ballots, winner) =
        vote.hold(process.context(event.uid), model.settings.tuning.least_ballot_weight, allowed);
    let actor = launches.update(process.launch, |launch| {
        launch.follow_vote(event.pid, current, (&ballots, vote), model, out);
        winner.as_ref().map(|_| Actor { pid: event.pid, comm: event.comm, ..launch.actor.clone() })
    });
    let Some((actor, (predictor, best))) = actor.flatten().zip(winner) else { return };
    let Some(known) = vote.files.get(best.file) else { return };
    let id = vote.predictions;
    let path = known.entry.path.clone();
    let borrowed = !known.is_known_to(event.uid);
    let decision = Decision::Prediction {
        id,
        borrowed,
        trigger: trigger.path.clone(),
        path: path.clone(),
        predictor,
        weight: best.weight,
    };
    out.push(Action::Tell(actor.clone(), decision));
    process.prediction =
        Some(Box::new(OpenPrediction { id, borrowed, actor, file: best.file, path, ballots }));
}
