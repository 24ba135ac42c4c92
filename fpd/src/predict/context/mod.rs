//! Context: the continuation of the best matching history.
//!
//! A stream is looked up under eight views of its past: long and short, for this program and
//! user, for this program, and for anyone. Each view that has been seen before votes for
//!
//! - the file that followed it last,
//! - the different one that followed it before, which recovers from a one-off detour, and
//! - if its successor keeps changing, the file that now lies as far back in the stream as that
//!   successor did, which finds a file with a new name that is opened twice.
//!
//! A vote's weight depends on its view, its kind, and how often it has repeated. At first longer
//! matches weigh more. From there the weights are learned as in multinomial logistic regression,
//! so the winner's share is a probability.

mod slots;
mod views;

use super::{Context, FileId, History, Prediction, Predictor};
use slots::{Slot, Slots};
use views::{Keys, VIEWS};

const LEARNING_RATE: f32 = 0.05;

/// The score of "none of these files".
const NONE: f32 = 1.0;

/// After a right prediction this sure, longer views have nothing to add, and take no slot.
const SURE: f32 = 0.6;

#[derive(Clone, Copy)]
enum Kind {
    /// The only successor so far.
    Only,
    Last,
    Other,
    Distance,
}

/// For each [`Kind`], by how often the vote has repeated: never, once, up to 4 times, more.
const FIRST_WEIGHTS: [[f32; 4]; 4] =
    [[1.0, 1.5, 2.0, 2.5], [0.4, 0.9, 1.4, 1.9], [0.0; 4], [0.0, 0.3, 0.6, 0.9]];
const WEIGHTS_PER_VIEW: usize = 16;
const MAX_VOTES: usize = 3 * VIEWS.len();

pub struct ContextModel {
    slots: Slots,
    weights: [f32; VIEWS.len() * WEIGHTS_PER_VIEW],
}

impl Default for ContextModel {
    fn default() -> Self {
        let first = |index: usize| {
            VIEWS[index / WEIGHTS_PER_VIEW].trust()
                * FIRST_WEIGHTS.as_flattened()[index % WEIGHTS_PER_VIEW]
        };
        Self { slots: Slots::default(), weights: std::array::from_fn(first) }
    }
}

/// The votes on one next file.
#[derive(Default)]
struct Poll {
    /// Each candidate's score, and once the poll is closed its probability.
    candidates: [(FileId, f32); MAX_VOTES],
    candidate_count: usize,
    /// The indexes of each vote's weight and candidate.
    votes: [(u8, u8); MAX_VOTES],
    vote_count: usize,
}

impl Poll {
    #[inline]
    fn vote(&mut self, file: FileId, weight_index: usize, weight: f32) {
        let known = self.candidates[..self.candidate_count].iter().position(|c| c.0 == file);
        let place = known.unwrap_or(self.candidate_count);
        self.candidate_count += usize::from(known.is_none());
        self.candidates[place] = (file, self.candidates[place].1 + weight);
        self.votes[self.vote_count] = (weight_index as u8, place as u8);
        self.vote_count += 1;
    }

    /// Turns scores into probabilities, and returns the winner.
    fn close(&mut self) -> Option<(FileId, f32)> {
        let candidates = &mut self.candidates[..self.candidate_count];
        let (winner, top) =
            candidates.iter().copied().reduce(|a, b| if b.1 > a.1 { b } else { a })?;
        // Bounded, so that no share overflows or becomes subnormal.
        let share =
            |score: f32| if score == top { 1.0 } else { (score - top).clamp(-30.0, 30.0).exp() };
        let mut total = share(NONE);
        for (_, score) in &mut *candidates {
            *score = share(*score);
            total += *score;
        }
        candidates.iter_mut().for_each(|(_, share)| *share /= total);
        Some((winner, 1.0 / total))
    }
}

impl ContextModel {
    #[inline]
    fn gather(&self, keys: &Keys, history: &History, poll: &mut Poll) {
        for (view, key) in keys.iter().enumerate() {
            let Some(slot) = key.and_then(|key| self.slots.get(key)) else { continue };
            let mut vote = |file, kind: Kind, repeats: u8| {
                let grade = [0, 1, 2, 2, 2, 3][usize::from(repeats.min(5))];
                let index = view * WEIGHTS_PER_VIEW + kind as usize * 4 + grade;
                poll.vote(file, index, self.weights[index]);
            };
            let Slot { last, other, repeats, other_repeats, distance, distance_repeats, .. } =
                *slot;
            if other == last {
                vote(last, Kind::Only, repeats);
                continue;
            }
            vote(last, Kind::Last, repeats);
            if repeats < 2 {
                vote(other, Kind::Other, other_repeats);
            }
            let again = usize::from(distance).checked_sub(1).and_then(|age| history.back(age));
            if let Some(file) = again.filter(|&file| file != last) {
                vote(file, Kind::Distance, distance_repeats);
            }
        }
    }
}

impl Predictor for ContextModel {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let keys = views::keys(context);
        let mut poll = Poll::default();
        self.gather(&keys, context.history, &mut poll);
        let sure = poll.close().is_some_and(|(file, chance)| file == next && chance > SURE);
        for &(weight, candidate) in &poll.votes[..poll.vote_count] {
            let (file, chance) = poll.candidates[usize::from(candidate)];
            self.weights[usize::from(weight)] += LEARNING_RATE * (f32::from(file == next) - chance);
        }
        let distance = context.history.age(next).map_or(0, |age| age as u8 + 1);
        for (view, key) in VIEWS.iter().zip(keys) {
            let Some(key) = key else { continue };
            match self.slots.reuse(key) {
                Some(slot) => slot.record(next, distance),
                None if !sure || view.is_basic() => self.slots.add(key, next, distance),
                None => {}
            }
        }
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let mut poll = Poll::default();
        self.gather(&views::keys(context), context.history, &mut poll);
        let offer =
            |(file, chance)| Prediction { assurance: Some(chance), ..Prediction::of(file, chance) };
        poll.close().map(offer).unwrap_or_default()
    }

    fn footprint(&self) -> usize {
        self.slots.footprint()
    }

    fn limit(&mut self, bytes: usize) {
        self.slots.limit(bytes);
    }
}
