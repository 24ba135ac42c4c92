//! Last Successor's counts, which every report compares with.
//!
//! Every replay pays for this, so it does without a scorer and its general predictor.

use super::Scoring;
use super::scorer::Tally;
use super::streams::{Slot, View};
use super::studies::entry;
use crate::predict::{FileId, Stream};

pub struct Baseline {
    pub tally: Tally,
    scoring: Scoring,
    successors: Vec<Option<FileId>>,
    /// By slot, or one alone under system scoring.
    standing: Vec<Option<FileId>>,
}

impl Baseline {
    pub fn new(scoring: Scoring) -> Self {
        Self { tally: Tally::default(), scoring, successors: Vec::new(), standing: Vec::new() }
    }

    /// `view` is from before the reference.
    #[inline]
    pub fn reference(&mut self, view: &View<'_>, file: FileId) {
        if let Some(last) = view.context(Stream::System).history.back(0) {
            *entry(&mut self.successors, last) = Some(file);
        }
        let next = *entry(&mut self.successors, file);
        let started = view.scored(self.scoring).history.back(0).is_some();
        let predicted = std::mem::replace(self.standing(view.slot), next).filter(|_| started);
        self.tally.references += 1;
        self.tally.predictions += u64::from(predicted.is_some());
        self.tally.correct += u64::from(predicted == Some(file));
    }

    pub fn fork(&mut self, parent: Slot, child: Slot) {
        *self.standing(child) = *self.standing(parent);
    }

    #[inline]
    fn standing(&mut self, slot: Slot) -> &mut Option<FileId> {
        let place = self.scoring.place(slot);
        if self.standing.len() <= place {
            self.standing.resize(place + 1, None);
        }
        &mut self.standing[place]
    }
}
