//! Recent Popularity, or best j of k: the most frequent of the last k successors, if it came at
//! least j times.
//!
//! Amer, Long, Pâris and Burns, "File Access Prediction with Adjustable Accuracy".

use smallvec::{SmallVec, smallvec};

use super::rate::Rates;
use super::table::{Record, Scope, Table, most_frequent, push_front};
use super::{Context, FileId, Prediction, Predictor};

pub struct RecentPopularity {
    j: usize,
    k: usize,
    table: Table<Recent>,
    by_share: Rates,
}

#[derive(Default)]
struct Recent {
    /// The latest first.
    files: SmallVec<[FileId; 4]>,
    popular: FileId,
    count: u32,
}

impl Record for Recent {
    fn heap(&self) -> usize {
        self.files.heap()
    }
}

impl Recent {
    /// The popular successor's share of the list, in eighths. A short list proves less.
    fn share(&self) -> usize {
        self.count as usize * 8 / (self.files.len() + 1)
    }
}

impl RecentPopularity {
    pub fn new(j: usize, k: usize) -> Self {
        Self { j, k, table: Table::default(), by_share: Rates::default() }
    }
}

impl Predictor for RecentPopularity {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let first = || Recent { files: smallvec![next], popular: next, count: 1 };
        self.table.update(Scope::Anyone.key(context), first, |recent| {
            self.by_share.record(recent.share(), recent.popular == next);
            push_front(&mut recent.files, next, self.k);
            if let Some((file, count)) = most_frequent(recent.files.iter().copied()) {
                (recent.popular, recent.count) = (file, count as u32);
            }
        });
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        match self.table.get(Scope::Anyone.key(context)) {
            Some(recent) if recent.count as usize >= self.j => {
                Prediction::of(recent.popular, self.by_share.get(recent.share()))
            }
            recent => Prediction { guess: recent.map(|r| r.popular), ..Prediction::default() },
        }
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
