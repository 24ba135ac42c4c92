//! How often something has recurred in a job's latest launches.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use crate::engine::tuning::learning::{BEYOND_LUCK, DECAY};

/// Up to seven launches, from the first that needed the thing. Each is a bit, set if that launch
/// needed it, with the latest lowest. One more set bit above them marks where they start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recurrence(u8);

static CHANCES: LazyLock<[f32; 256]> = LazyLock::new(|| {
    std::array::from_fn(|bits| {
        let weights = (0..(bits as u8 | 1).ilog2()).map(|age| (age, DECAY.powi(age as i32)));
        let needed = weights.clone().filter(|(age, _)| bits >> age & 1 == 1);
        needed.map(|(_, weight)| weight).sum::<f32>()
            / weights.map(|(_, weight)| weight).sum::<f32>().max(1.0)
    })
});

impl Recurrence {
    /// Needed by the latest launch for the first time, and expected again.
    pub const PROMISING: Self = Self(0b11);
    /// The same, but not expected until it has recurred.
    pub const DOUBTED: Self = Self(0);
    /// Needed once and then not. It is expected again as soon as one more launch needs it.
    pub const LAPSED: Self = Self(0b110);

    pub fn first(promising: bool) -> Self {
        if promising { Self::PROMISING } else { Self::DOUBTED }
    }

    /// Adds a launch.
    pub fn after(self, needed: bool) -> Self {
        let bits = self.bits();
        Self(bits << 1 | bits & 0x80 | u8::from(needed))
    }

    /// Adds a launch that took something else in its place. That counts as two absences, which make
    /// even a long habit unexpected, unless the second would have it forgotten.
    pub fn after_displacement(self) -> Self {
        let once = self.after(false);
        Some(once.after(false)).filter(|twice| !twice.has_faded()).unwrap_or(once)
    }

    /// Whether only the latest launch has needed it.
    pub fn is_new(self) -> bool {
        self.bits() == Self::PROMISING.0
    }

    pub fn in_latest(self) -> bool {
        self.bits() & 1 == 1
    }

    /// How many of the launches needed it.
    pub fn hits(self) -> u32 {
        self.bits().count_ones() - 1
    }

    /// Whether every launch since the first has needed it.
    pub fn is_unbroken(self) -> bool {
        self.hits() == self.bits().ilog2()
    }

    /// Whether the next launch needs it with at least this chance.
    pub fn is_expected(self, chance: f32) -> bool {
        self == Self::PROMISING || self.hits() > 1 && CHANCES[usize::from(self.0)] >= chance
    }

    pub fn is_beyond_luck(self) -> bool {
        self.hits() > 2 && self.is_expected(BEYOND_LUCK)
    }

    /// Whether it has been absent for too long to be kept.
    pub fn has_faded(self) -> bool {
        self.hits() == 0 || self.bits().trailing_zeros() > self.hits().min(4)
    }

    fn bits(self) -> u8 {
        if self == Self::DOUBTED { Self::PROMISING.0 } else { self.0 }
    }
}
