//! Entry points for this repository's benchmarks and fuzz targets. Not a stable interface.

pub mod fuzz;

use std::io::Cursor;
use std::sync::Arc;

use anyhow::Result;

use crate::replay::{self, Options, Scoring};
use crate::trace::Reader;
pub use crate::trace::{Comm, Event, File, Op, Writer};

/// Replays a trace as `fpd replay --predictor` does, and returns the correct predictions.
pub fn replay(trace: Arc<[u8]>, predictor: &str) -> Result<u64> {
    let predictors = vec![predictor.parse()?];
    let options =
        Options { predictors, scoring: Scoring::Process, alpha: 0.0, studies: Vec::new() };
    let report = replay::run(
        &mut Reader::new("trace", Cursor::new(trace))?,
        &options,
        |_, _| {},
        |_| Ok(()),
    )?;
    Ok(report.predictors[0].correct)
}

/// Reads a trace, and returns the number of its events.
pub fn read(trace: Arc<[u8]>) -> Result<usize> {
    Reader::new("trace", Cursor::new(trace))?.try_fold(0, |count, event| event.map(|_| count + 1))
}
