//! PLnS and PULnS: the n latest distinct successors of a file, kept apart for each program, or
//! for each program and user.
//!
//! Yeh, Long and Brandt, "Caching Files with a Program-based Last N Successors Model" and
//! "Increasing Predictive Accuracy by Prefetching Multiple Program and User Specific Files".

use smallvec::{SmallVec, smallvec};

use super::rate::Rates;
use super::table::{Record, Scope, Table, push_front};
use super::{Candidate, Context, FileId, Prediction, Predictor};

/// Places in a list that have success rates of their own. Later ones share one more.
const RANKS: usize = 3;

pub struct Plns {
    scope: Scope,
    n: usize,
    table: Table<Successors>,
    /// For each place in the list, by how often the first has repeated.
    rates: [Rates; RANKS + 1],
}

struct Successors {
    /// The latest first.
    files: SmallVec<[FileId; 4]>,
    repeats: u8,
}

impl Record for Successors {
    fn heap(&self) -> usize {
        self.files.heap()
    }
}

impl Plns {
    pub fn new(scope: Scope, n: usize) -> Self {
        Self { scope, n, table: Table::default(), rates: Default::default() }
    }
}

impl Predictor for Plns {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let first = || Successors { files: smallvec![next], repeats: 0 };
        self.table.update(self.scope.key(context), first, |list| {
            let place = list.files.iter().position(|&file| file == next);
            for (rank, rates) in self.rates.iter_mut().enumerate().take(list.files.len()) {
                rates.record(list.repeats.into(), place.map(|p| p.min(RANKS)) == Some(rank));
            }
            list.repeats = if place == Some(0) { list.repeats.saturating_add(1) } else { 0 };
            match place {
                Some(0) => {}
                Some(place) => list.files[..=place].rotate_right(1),
                None => push_front(&mut list.files, next, self.n),
            }
        });
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let mut prediction = Prediction::default();
        let Some(list) = self.table.get(self.scope.key(context)) else { return prediction };
        // The order is by recency, so a later file may not claim more than an earlier one.
        let mut weight = 1f32;
        for (rank, &file) in list.files.iter().enumerate() {
            let sharing = if rank < RANKS { 1 } else { list.files.len() - RANKS };
            let rate = self.rates[rank.min(RANKS)].get(list.repeats.into());
            weight = weight.min(rate / sharing as f32);
            prediction.files.push(Candidate { file, weight });
        }
        prediction
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
