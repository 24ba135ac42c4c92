//! Last Successor: what followed a file last time will follow it again.
//!
//! Lei and Duchamp's predictor, and the baseline of all five papers.

use super::Predictor;
use super::noah::Noah;

/// It is Noah that asks for no stability.
pub fn build() -> Box<dyn Predictor> {
    Box::new(Noah::new(0))
}
