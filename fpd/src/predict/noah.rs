//! Noah, or Stable Successor: the last successor, once it has repeated often enough.
//!
//! Amer, Long, Pâris and Burns, "File Access Prediction with Adjustable Accuracy".

use super::rate::Rates;
use super::table::{Record, Scope, Table};
use super::{Context, FileId, Prediction, Predictor};

pub struct Noah {
    stability: u32,
    table: Table<Successor>,
    by_repeats: Rates,
}

#[derive(Default)]
struct Successor {
    last: FileId,
    repeats: u32,
    stable: FileId,
}

impl Record for Successor {}

impl Noah {
    pub fn new(stability: u32) -> Self {
        Self { stability, table: Table::default(), by_repeats: Rates::default() }
    }
}

impl Predictor for Noah {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let first = || Successor { last: next, repeats: 0, stable: next };
        self.table.update(Scope::Anyone.key(context), first, |known| {
            let again = known.last == next;
            self.by_repeats.record(known.repeats as usize, again);
            known.repeats = if again { known.repeats.saturating_add(1) } else { 0 };
            known.last = next;
            if known.repeats >= self.stability {
                known.stable = next;
            }
        });
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        match self.table.get(Scope::Anyone.key(context)) {
            Some(known) if known.repeats >= self.stability => {
                Prediction::of(known.last, self.by_repeats.get(known.repeats as usize))
            }
            known => Prediction { guess: known.map(|known| known.stable), ..Prediction::default() },
        }
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
