//! Where a plan and its launch stand in one job's profile.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashSet;

use crate::engine::model::{Entry, JobId, Move, Profile};
use crate::engine::plan::Amount;

/// The launch has reached the earliest of so many of its latest places. One file that it needs out
/// of order then does not release a whole further window.
const RECENT_PLACES: usize = 4;

pub struct Cursor {
    pub job: JobId,
    pub profile: Arc<Profile>,
    pub moves: Vec<Move>,
    /// The plan's position among the visits, or `None` once it is through.
    pub position: Option<usize>,
    pub recent_places: [u32; RECENT_PLACES],
    /// What was requested for places that the launch has not reached, and the sum of it.
    pub ahead: VecDeque<(u32, Amount)>,
    pub total_ahead: Amount,
    /// Something behind the plan's position was doubted or cancelled, and may yet be wanted.
    pub has_gaps: bool,
    /// The paths of entries that the job seldom needs, and that the plan takes in after all.
    pub unexpected: HashSet<Arc<[u8]>>,
    /// Set while the large files with this [`Entry::argument`] are all withheld.
    pub withheld_for: Option<Option<u8>>,
}

impl Cursor {
    pub fn new(job: JobId, profile: Arc<Profile>, moves: Vec<Move>) -> Self {
        Self {
            job,
            profile,
            moves,
            position: None,
            recent_places: [0; RECENT_PLACES],
            ahead: VecDeque::new(),
            total_ahead: Amount::default(),
            has_gaps: false,
            unexpected: HashSet::default(),
            withheld_for: None,
        }
    }

    /// The profile's entry for one of the launch.
    pub fn find(&self, entry: &Entry) -> Option<&Entry> {
        self.profile.entries().get(self.profile.counterpart(entry, &self.moves)?)
    }

    /// The place that the launch has reached.
    pub fn reached(&self) -> u32 {
        self.recent_places.into_iter().min().unwrap_or(0)
    }

    /// The launch has got to this entry, or to this page of it.
    pub fn advance(&mut self, entry: &Entry, page: Option<u32>) {
        if self.position.is_none() {
            return;
        }
        let place = self.find(entry).and_then(|known| match page {
            Some(page) => known.map.extent_at(page).map(|extent| extent.place),
            None => Some(known.place),
        });
        let Some(place) = place else { return };
        self.recent_places.rotate_right(1);
        self.recent_places[0] = place;
        let reached = self.reached();
        while let Some((_, amount)) = self.ahead.pop_front_if(|(place, _)| *place < reached) {
            self.total_ahead = self.total_ahead.minus(amount);
        }
    }

    /// Has the plan go over the profile again from `place` on, if it is past that. Returns its
    /// position then.
    pub fn rewind(&mut self, place: u32) -> usize {
        let position = self.profile.position_of_place(place);
        while let Some((_, amount)) = self.ahead.pop_back_if(|(ahead, _)| *ahead >= place) {
            self.total_ahead = self.total_ahead.minus(amount);
        }
        *self.position.insert(self.position.map_or(position, |own| own.min(position)))
    }
}
