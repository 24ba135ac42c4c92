//! The ways of looking at a stream's past, and their hashes.

use super::slots::Key;
use crate::predict::Context;
use crate::predict::table::Scope::{self, Anyone, Program, ProgramAndUser};

pub struct View {
    scope: Scope,
    /// How many of the latest references it passes over, and how many it then holds.
    skip: usize,
    order: usize,
}

const LONGEST: usize = 16;

pub const VIEWS: [View; 8] = [
    View { scope: ProgramAndUser, skip: 0, order: LONGEST },
    View { scope: ProgramAndUser, skip: 0, order: 2 },
    View { scope: Program, skip: 0, order: 6 },
    View { scope: Program, skip: 0, order: 1 },
    View { scope: Anyone, skip: 0, order: 3 },
    View { scope: Anyone, skip: 0, order: 1 },
    // These two still match when the latest file was never seen before.
    View { scope: Program, skip: 1, order: 2 },
    View { scope: Program, skip: 0, order: 0 },
];

impl View {
    /// How much its votes weigh before anything is learned.
    pub fn trust(&self) -> f32 {
        if self.skip > 0 || self.order == 0 { 0.35 } else { 0.7 + 0.2 * (self.order as f32).log2() }
    }

    /// Whether it is stored even where the other views predict well.
    pub fn is_basic(&self) -> bool {
        self.order <= 1
    }
}

/// One for each view. None at a stream's start, or where the view needs an unknown program.
pub type Keys = [Option<Key>; VIEWS.len()];

/// The hash is fixed, so that a replay meets the same collisions as the live run did.
#[inline]
pub fn keys(context: Context<'_>) -> Keys {
    let mut keys = [None; _];
    if context.history.back(0).is_none() {
        return keys;
    }
    // Running sums, so that any stretch of the past is the difference of two.
    let mut sums = [0u64; LONGEST + 1];
    for age in 0..LONGEST {
        let id = context.history.back(age).map_or(0, |file| u64::from(file.0) + 1);
        sums[age + 1] = sums[age].wrapping_add(id.wrapping_mul(FACTORS[age]));
    }
    let program = context.program.map(|program| u64::from(program.0.0));
    for (index, (view, key)) in VIEWS.iter().zip(&mut keys).enumerate() {
        let owner = match view.scope {
            Anyone => Some(0),
            Program => program,
            ProgramAndUser => program.map(|program| program | u64::from(context.uid) << 32),
        };
        let past = sums[view.skip + view.order].wrapping_sub(sums[view.skip]);
        *key = owner.map(|owner| {
            let owner = (owner ^ FACTORS[index]).wrapping_mul(FACTORS[LONGEST]);
            ((mix(past.wrapping_add(owner)) >> 32) as Key).max(1)
        });
    }
    keys
}

/// Odd numbers without a pattern.
const FACTORS: [u64; LONGEST + 1] = {
    let mut factors = [0; _];
    let mut index = 0;
    while index <= LONGEST {
        factors[index] = mix(mix(index as u64 + 1)) | 1;
        index += 1;
    }
    factors
};

const fn mix(value: u64) -> u64 {
    (value ^ value >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
