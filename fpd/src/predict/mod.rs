//! Predictors: given what a process referenced so far, which file comes next?

mod types;

pub use types::{Candidate, Context, FileId, History, Prediction, Predictor, ProgramId};
