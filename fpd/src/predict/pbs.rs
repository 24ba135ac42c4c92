//! Program-Based Successors: every file that has followed this one in this program.
//!
//! Yeh, Long and Brandt, "Performing File Prediction with a Program-Based Successor Model".

use super::Predictor;
use super::plns::Plns;
use super::table::{MAX_SUCCESSORS, Scope};

/// It is PLnS with lists as long as they come.
pub fn build() -> Box<dyn Predictor> {
    Box::new(Plns::new(Scope::Program, MAX_SUCCESSORS))
}
