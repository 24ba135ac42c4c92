//! One predictor's run through the trace: its standing predictions and its counts.

use super::Scoring;
use super::streams::{Slot, View};
use crate::predict::{Candidate, FileId, Prediction, Predictor, Spec};

/// The costs of a wrong prediction at which every predictor is scored, beside the user's own.
pub const ALPHAS: [f64; 3] = [0.0, 0.5, 1.0];

/// How a standing prediction fared against one reference.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    files: usize,
    correct: bool,
    guessed: bool,
    /// The part of the prediction's weight that lay on the file that came.
    share: f32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub references: u64,
    pub predictions: u64,
    pub correct: u64,
    pub correct_guesses: u64,
    pub files_predicted: u64,
    pub additive: f64,
}

impl Tally {
    #[inline]
    pub fn add(&mut self, outcome: Outcome) {
        self.references += 1;
        self.predictions += u64::from(outcome.files > 0);
        self.correct += u64::from(outcome.correct);
        self.correct_guesses += u64::from(outcome.guessed);
        self.files_predicted += outcome.files as u64;
        self.additive += f64::from(outcome.share);
    }

    pub fn incorrect(&self) -> u64 {
        self.predictions - self.correct
    }
}

pub struct Scorer {
    pub spec: Spec,
    pub alpha: f64,
    /// At the user's α.
    pub tally: Tally,
    /// The correct and the incorrect predictions at each of [`ALPHAS`].
    pub by_alpha: [[u64; 2]; 3],
    predictor: Box<dyn Predictor>,
    scoring: Scoring,
    /// By slot, or one alone under system scoring.
    standing: Vec<Prediction>,
}

impl Scorer {
    pub fn new(spec: Spec, scoring: Scoring, alpha: f64) -> Self {
        let predictor = spec.build();
        let standing = Vec::new();
        Self {
            spec,
            alpha,
            tally: Tally::default(),
            by_alpha: [[0; 2]; 3],
            predictor,
            scoring,
            standing,
        }
    }

    #[inline]
    pub fn score_and_learn(&mut self, view: &View<'_>, file: FileId) -> Outcome {
        let mut outcome = Outcome::default();
        // At a stream's start, what stands in its place was left by another.
        if view.scored(self.scoring).history.back(0).is_some() {
            let prediction = &self.standing[self.scoring.place(view.slot)];
            let came = prediction.files.iter().find(|candidate| candidate.file == file);
            for (alpha, counts) in ALPHAS.into_iter().zip(&mut self.by_alpha) {
                counts[usize::from(came.is_none())] += u64::from(prediction.offered(alpha as f32));
            }
            outcome.guessed = prediction.guess == Some(file);
            if prediction.offered(self.alpha as f32) {
                (outcome.files, outcome.correct) = (prediction.files.len(), came.is_some());
                outcome.share = came.map_or(0.0, |came| {
                    came.weight / prediction.files.iter().map(|c| c.weight).sum::<f32>()
                });
            }
        }
        self.tally.add(outcome);
        self.predictor.learn(view.context(self.spec.stream()), file);
        outcome
    }

    #[inline]
    pub fn predict(&mut self, view: &View<'_>) {
        let prediction = self.predictor.predict(view.context(self.spec.stream()));
        self.stand(self.scoring.place(view.slot), prediction);
    }

    /// The files of the prediction just made.
    pub fn offered(&self, view: &View<'_>) -> &[Candidate] {
        let prediction = &self.standing[self.scoring.place(view.slot)];
        if prediction.offered(self.alpha as f32) { &prediction.files } else { &[] }
    }

    pub fn fork(&mut self, parent: Slot, child: Slot) {
        if self.scoring == Scoring::Process {
            self.stand(child, self.standing.get(parent).cloned().unwrap_or_default());
        }
    }

    #[inline]
    fn stand(&mut self, place: usize, prediction: Prediction) {
        if self.standing.len() <= place {
            self.standing.resize(place + 1, Prediction::default());
        }
        self.standing[place] = prediction;
    }
}
