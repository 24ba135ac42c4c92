//! Finite Multi-Order Context: the successors of the longest known context, by frequency.
//!
//! Kroeger and Long's model, as the papers on program-based successors compare with it.

use smallvec::{SmallVec, smallvec};

use super::rate::Rates;
use super::table::{Key, MAX_SUCCESSORS, Table};
use super::{Candidate, Context, FileId, Prediction, Predictor};

pub const MAX_ORDER: usize = 3;

/// Successors and how often each came, the most frequent first.
type Counts = SmallVec<[(FileId, u32); 2]>;

pub struct Fmoc {
    /// Order 1 first.
    orders: Vec<Order>,
}

#[derive(Default)]
struct Order {
    table: Table<Counts>,
    /// How often the next file was listed at all, by the count of the list's first.
    listed: Rates,
}

impl Fmoc {
    pub fn new(order: usize) -> Self {
        Self { orders: (0..order).map(|_| Order::default()).collect() }
    }
}

fn key(context: Context<'_>, order: usize) -> Option<Key> {
    let mut ids = [0; MAX_ORDER];
    for (age, id) in ids.iter_mut().enumerate().take(order) {
        *id = context.history.back(age)?.0;
    }
    Some(Key::new(ids))
}

fn count(counts: &mut Counts, place: usize) {
    counts[place].1 = counts[place].1.saturating_add(1);
    let passed = counts[..place].partition_point(|other| other.1 > counts[place].1);
    counts[passed..=place].rotate_right(1);
}

impl Predictor for Fmoc {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        for (index, Order { table, listed }) in self.orders.iter_mut().enumerate() {
            table.update(
                key(context, index + 1),
                || smallvec![(next, 1)],
                |counts| {
                    let place = counts.iter().position(|&(file, _)| file == next);
                    listed.record(counts[0].1 as usize, place.is_some());
                    let place = place.unwrap_or_else(|| {
                        counts.truncate(MAX_SUCCESSORS - 1);
                        counts.push((next, 0));
                        counts.len() - 1
                    });
                    count(counts, place);
                },
            );
        }
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let longest =
            self.orders.iter().enumerate().rev().find_map(|(index, order)| {
                Some((order, order.table.get(key(context, index + 1))?))
            });
        let Some((order, counts)) = longest else { return Prediction::default() };
        let total: u64 = counts.iter().map(|&(_, count)| u64::from(count)).sum();
        let unit = order.listed.get(counts[0].1 as usize) / total as f32;
        let files =
            counts.iter().map(|&(file, n)| Candidate { file, weight: (n as f32 * unit).min(1.0) });
        Prediction { files: files.collect(), ..Prediction::default() }
    }

    fn footprint(&self) -> usize {
        self.orders.iter().map(|order| order.table.footprint()).sum()
    }
}
