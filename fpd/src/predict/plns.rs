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

pub fn build(scope: Scope, n: usize) -> Box<dyn Predictor> {
    if n <= 2 {
        Box::new(Plns::<Pair>::new(scope, n))
    } else {
        Box::new(Plns::<Many>::new(scope, n))
    }
}

/// Distinct files, the latest first.
trait List: Record + Send {
    fn of(file: FileId) -> Self;
    fn files(&self) -> &[FileId];
    /// Puts `file` first. `place` is where it stands now, if it is in the list.
    fn promote(&mut self, file: FileId, place: Option<usize>, limit: usize);
}

type Many = SmallVec<[FileId; 4]>;

impl List for Many {
    fn of(file: FileId) -> Self {
        smallvec![file]
    }

    fn files(&self) -> &[FileId] {
        self
    }

    fn promote(&mut self, file: FileId, place: Option<usize>, limit: usize) {
        match place {
            Some(place) => self[..=place].rotate_right(1),
            None => push_front(self, file, limit),
        }
    }
}

/// For the usual n: it halves the table, whose cache misses are most of the cost. A single file
/// stands twice.
#[derive(Default)]
struct Pair([FileId; 2]);

impl Record for Pair {}

impl List for Pair {
    fn of(file: FileId) -> Self {
        Self([file; 2])
    }

    fn files(&self) -> &[FileId] {
        &self.0[..1 + usize::from(self.0[0] != self.0[1])]
    }

    fn promote(&mut self, file: FileId, _: Option<usize>, limit: usize) {
        self.0 = [file, if limit > 1 { self.0[0] } else { file }];
    }
}

struct Plns<L> {
    scope: Scope,
    n: usize,
    table: Table<Successors<L>>,
    /// For each place in the list, by how often the first has repeated.
    rates: [Rates; RANKS + 1],
}

#[derive(Default)]
struct Successors<L> {
    list: L,
    repeats: u8,
}

impl<L: List> Record for Successors<L> {
    fn heap(&self) -> usize {
        self.list.heap()
    }
}

impl<L> Plns<L> {
    fn new(scope: Scope, n: usize) -> Self {
        Self { scope, n, table: Table::default(), rates: Default::default() }
    }
}

impl<L: List> Predictor for Plns<L> {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let first = || Successors { list: L::of(next), repeats: 0 };
        self.table.update(self.scope.key(context), first, |Successors { list, repeats }| {
            let place = list.files().iter().position(|&file| file == next);
            for (rank, rates) in self.rates.iter_mut().enumerate().take(list.files().len()) {
                rates.record((*repeats).into(), place.map(|p| p.min(RANKS)) == Some(rank));
            }
            if place == Some(0) {
                *repeats = repeats.saturating_add(1);
            } else {
                *repeats = 0;
                list.promote(next, place, self.n);
            }
        });
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let mut prediction = Prediction::default();
        let Some(Successors { list, repeats }) = self.table.get(self.scope.key(context)) else {
            return prediction;
        };
        // The order is by recency, so a later file may not claim more than an earlier one.
        let files = list.files();
        let mut weight = 1f32;
        for (rank, &file) in files.iter().enumerate() {
            let rate = self.rates[rank.min(RANKS)].get((*repeats).into());
            weight =
                weight.min(if rank < RANKS { rate } else { rate / (files.len() - RANKS) as f32 });
            prediction.files.push(Candidate { file, weight });
        }
        prediction
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
