//! Context: the continuation of the longest matching history, for this program and user, else
//! for this program, else for anyone.

use super::rate::Rate;
use super::table::{Key, Table};
use super::{Context, FileId, Prediction, Predictor};

const ORDERS: [usize; 6] = [16, 8, 4, 3, 2, 1];

pub struct LongestMatch {
    table: Table<FileId>,
    rates: [Rate; 3 * ORDERS.len()],
}

impl Default for LongestMatch {
    fn default() -> Self {
        Self { table: Table::default(), rates: [Rate::starting_at(0.5); _] }
    }
}

fn keys(context: Context<'_>) -> impl Iterator<Item = Option<Key>> {
    let program = context.program.map(|program| program.0.0);
    let hashes = ORDERS.map(|order| {
        (0..order).try_fold(order as u32, |hash, age| {
            Some((hash.rotate_left(13) ^ context.history.back(age)?.0).wrapping_mul(0x9e37_79b1))
        })
    });
    let scopes = [program.map(|p| (p, context.uid)), program.map(|p| (p, !0)), Some((!0, !0))];
    scopes
        .into_iter()
        .flat_map(move |scope| hashes.map(|hash| Some(Key::new([hash?, scope?.0, scope?.1]))))
}

impl Predictor for LongestMatch {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let mut first = true;
        for (key, rate) in keys(context).zip(&mut self.rates) {
            self.table.update(
                key,
                || next,
                |last| {
                    if std::mem::take(&mut first) {
                        rate.record(*last == next);
                    }
                    *last = next;
                },
            );
        }
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let mut known = keys(context).zip(&self.rates);
        known
            .find_map(|(key, rate)| Some(Prediction::of(*self.table.get(key)?, rate.get())))
            .unwrap_or_default()
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
