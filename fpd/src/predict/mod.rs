//! Predictors: given what a process referenced so far, which file comes next?
//!
//! Each has a file of its own, and a line in the table of `spec.rs`.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod composite;
mod context;
mod first_successor;
mod fmoc;
mod last_successor;
mod noah;
mod pbs;
mod plns;
mod rate;
mod recent_popularity;
mod spec;
mod table;
#[cfg(test)]
mod tests;
mod types;

pub use spec::{Spec, Stream};
pub use types::{Candidate, Context, FileId, History, Prediction, Predictor, ProgramId};
