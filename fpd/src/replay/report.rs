//! The results of a replay. The field names are those of the JSON and the CSV.

use serde::Serialize;

use super::ratio::ratio;
use super::scorer::{ALPHAS, Scorer, Tally};
use super::studies::{CacheRow, ListRow, ProgramRow, SuccessorRow, Sweep};
use super::{Scoring, Study};
use crate::simulation::Simulation;

/// Raised when a key changes its meaning or goes away.
pub const VERSION: u32 = 1;

#[derive(Serialize)]
pub struct Report {
    pub version: u32,
    pub trace: Summary,
    pub score: Scoring,
    pub alpha: f64,
    pub predictors: Vec<Score>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<Vec<CacheRow>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub successors: Option<Vec<SuccessorRow>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lists: Option<Vec<ListRow>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sweeps: Option<Vec<Score>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub programs: Option<Vec<ProgramRow>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulation: Option<Simulation>,
}

impl Report {
    /// Drops all other studies.
    pub fn keep(&mut self, studies: &[Study]) {
        let unwanted = |study| !studies.contains(&study);
        self.cache.take_if(|_| unwanted(Study::Cache));
        self.successors.take_if(|_| unwanted(Study::Successors));
        self.lists.take_if(|_| unwanted(Study::Lists));
        self.sweeps.take_if(|_| unwanted(Study::Sweeps));
        self.programs.take_if(|_| unwanted(Study::Programs));
    }
}

#[derive(Serialize)]
pub struct Summary {
    pub name: String,
    pub format: &'static str,
    pub events: u64,
    pub references: u64,
    pub files: u64,
    pub processes: u64,
    pub warnings: Vec<String>,
}

/// One predictor's counts and metrics. A ratio is None where its divisor is 0.
#[derive(Serialize)]
pub struct Score {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sweep: Option<Sweep>,
    /// The number that its sweep varies, for the plots.
    #[serde(skip)]
    pub setting: u32,
    pub spec: String,
    pub references: u64,
    pub predictions: u64,
    pub correct: u64,
    pub incorrect: u64,
    pub files_predicted: u64,
    pub correct_guesses: u64,
    pub specific_accuracy: Option<f64>,
    pub general_accuracy: f64,
    pub coverage: f64,
    pub additive_accuracy: f64,
    pub files_per_event: f64,
    pub effective_miss_ratio: f64,
    pub effective_miss_ratio_0: f64,
    pub effective_miss_ratio_0_5: f64,
    pub effective_miss_ratio_1: f64,
    pub predictions_vs_ls: Option<f64>,
    pub correct_vs_ls: Option<f64>,
    pub incorrect_vs_ls: Option<f64>,
    pub misses_vs_ls: Option<f64>,
}

impl Score {
    pub fn new(scorer: &Scorer, base: Tally) -> Self {
        let tally = scorer.tally;
        let share = |count: f64| count / tally.references as f64;
        let miss_ratio = |alpha: f64, [correct, incorrect]: [u64; 2]| {
            share((tally.references - correct) as f64 + alpha * incorrect as f64)
        };
        let at = |index: usize| miss_ratio(ALPHAS[index], scorer.by_alpha[index]);
        Self {
            sweep: None,
            setting: 0,
            spec: scorer.spec.to_string(),
            references: tally.references,
            predictions: tally.predictions,
            correct: tally.correct,
            incorrect: tally.incorrect(),
            files_predicted: tally.files_predicted,
            correct_guesses: tally.correct_guesses,
            specific_accuracy: ratio(tally.correct, tally.predictions),
            general_accuracy: share((tally.correct + tally.correct_guesses) as f64),
            coverage: share(tally.predictions as f64),
            additive_accuracy: share(tally.additive),
            files_per_event: share(tally.files_predicted as f64),
            effective_miss_ratio: miss_ratio(scorer.alpha, [tally.correct, tally.incorrect()]),
            effective_miss_ratio_0: at(0),
            effective_miss_ratio_0_5: at(1),
            effective_miss_ratio_1: at(2),
            predictions_vs_ls: ratio(tally.predictions, base.predictions),
            correct_vs_ls: ratio(tally.correct, base.correct),
            incorrect_vs_ls: ratio(tally.incorrect(), base.incorrect()),
            misses_vs_ls: ratio(tally.references - tally.correct, base.references - base.correct),
        }
    }

    /// At each of [`ALPHAS`].
    pub fn miss_ratios(&self) -> [f64; 3] {
        [self.effective_miss_ratio_0, self.effective_miss_ratio_0_5, self.effective_miss_ratio_1]
    }
}
