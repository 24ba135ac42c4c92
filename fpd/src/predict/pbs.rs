//! Program-Based Successors: every file that has followed this one in this program.
//!
//! Yeh, Long and Brandt, "Performing File Prediction with a Program-Based Successor Model".

use super::table::{MAX_SUCCESSORS, Scope};
use super::{Predictor, plns};

/// It is PLnS with lists as long as they come.
pub fn build() -> Box<dyn Predictor> {
    plns::build(Scope::Program, MAX_SUCCESSORS)
}
