//! Each predictor's counts for each program. An exec counts for the program that made it.

use std::cmp::Reverse;

use foldhash::HashMap;
use serde::Serialize;

use crate::predict::ProgramId;
use crate::replay::paths::Paths;
use crate::replay::scorer::Tally;
use crate::text;

#[derive(Clone, Serialize)]
pub struct ProgramRow {
    /// None where the trace does not tell.
    pub program: Option<String>,
    pub spec: String,
    pub references: u64,
    pub predictions: u64,
    pub correct: u64,
    pub incorrect: u64,
}

pub struct Programs {
    predictors: usize,
    tallies: HashMap<Option<ProgramId>, Vec<Tally>>,
}

impl Programs {
    pub fn new(predictors: usize) -> Self {
        Self { predictors, tallies: HashMap::default() }
    }

    /// One tally for each predictor.
    pub fn of(&mut self, program: Option<ProgramId>) -> &mut [Tally] {
        self.tallies.entry(program).or_insert_with(|| vec![Tally::default(); self.predictors])
    }

    /// The busiest program first.
    pub fn rows(&self, specs: &[String], paths: &Paths) -> Vec<ProgramRow> {
        let mut rows = Vec::new();
        for (program, tallies) in &self.tallies {
            let program = program.map(|program| text::escape(&paths.get(program.0)));
            rows.extend(specs.iter().zip(tallies).map(|(spec, tally)| ProgramRow {
                program: program.clone(),
                spec: spec.clone(),
                references: tally.references,
                predictions: tally.predictions,
                correct: tally.correct,
                incorrect: tally.incorrect(),
            }));
        }
        rows.sort_by(|a, b| {
            (Reverse(a.references), &a.program).cmp(&(Reverse(b.references), &b.program))
        });
        rows
    }
}
