//! First Successor: what followed a file the first time will always follow it.
//!
//! The static baseline in Amer and Long's work on Noah.

use super::rate::Rate;
use super::table::{Scope, Table};
use super::{Context, FileId, Prediction, Predictor};

pub struct FirstSuccessor {
    table: Table<FileId>,
    rate: Rate,
}

impl Default for FirstSuccessor {
    fn default() -> Self {
        Self { table: Table::default(), rate: Rate::starting_at(0.5) }
    }
}

impl Predictor for FirstSuccessor {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        self.table.update(
            Scope::Anyone.key(context),
            || next,
            |first| self.rate.record(*first == next),
        );
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let first = self.table.get(Scope::Anyone.key(context));
        first.map(|&file| Prediction::of(file, self.rate.get())).unwrap_or_default()
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
