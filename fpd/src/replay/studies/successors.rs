//! How many distinct successors a file has, and how many programs use it: what a predictor must store.

use std::hash::Hash;

use foldhash::{HashMap, HashSet};
use serde::Serialize;

use crate::predict::{Context, FileId, ProgramId};
use crate::replay::ratio::ratio;

const COUNTS: [u64; 11] = [1, 2, 3, 4, 5, 6, 10, 20, 50, 100, 1000];

/// The share of files that have at most so many of each.
#[derive(Serialize)]
pub struct SuccessorRow {
    pub at_most: u64,
    pub successors: Option<f64>,
    /// Here a file counts once for each program and user that went on from it.
    pub successors_per_program_and_user: Option<f64>,
    pub programs: Option<f64>,
}

#[derive(Default)]
pub struct Successors {
    successors: HashSet<(FileId, FileId)>,
    per_program_and_user: HashSet<((FileId, ProgramId, u32), FileId)>,
    programs: HashSet<(FileId, ProgramId)>,
}

impl Successors {
    /// `scored` is the stream of the chosen scoring, and `process` the process's own.
    pub fn add(&mut self, scored: Context<'_>, process: Context<'_>, file: FileId) {
        self.successors.extend(scored.history.back(0).map(|last| (last, file)));
        if let Some(program) = process.program {
            self.programs.insert((file, program));
            self.per_program_and_user
                .extend(process.history.back(0).map(|last| ((last, program, process.uid), file)));
        }
    }

    pub fn rows(&self) -> Vec<SuccessorRow> {
        let columns =
            [counts(&self.successors), counts(&self.per_program_and_user), counts(&self.programs)];
        let row = |at_most| {
            let [successors, successors_per_program_and_user, programs] =
                columns.each_ref().map(|counts| {
                    ratio(
                        counts.iter().filter(|&&count| count <= at_most).count() as u64,
                        counts.len() as u64,
                    )
                });
            SuccessorRow { at_most, successors, successors_per_program_and_user, programs }
        };
        COUNTS.map(row).into()
    }
}

/// How many pairs there are for each first half.
fn counts<K: Eq + Hash, V>(pairs: &HashSet<(K, V)>) -> Vec<u64> {
    let mut counts = HashMap::<&K, u64>::default();
    for (key, _) in pairs {
        *counts.entry(key).or_default() += 1;
    }
    counts.into_values().collect()
}
