//! The papers' further measures. Each costs time and memory, so each is asked for by name.

mod cache;
mod lists;
mod programs;
mod successors;
mod sweeps;

pub use cache::{CACHE_SIZES, Cache, CacheRow};
pub use lists::{ListRow, Lists};
pub use programs::{ProgramRow, Programs};
pub use successors::{SuccessorRow, Successors};
pub use sweeps::{Point, Sweep, sweeps};

use crate::predict::FileId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Study {
    /// Hit ratios of an LRU cache of files, alone and with each predictor
    Cache,
    /// Distinct successors and programs for each file
    Successors,
    /// Miss rates of successor lists, by length and replacement policy
    Lists,
    /// The parameters of Noah, Recent Popularity and the composite
    Sweeps,
    /// Each predictor's accuracy for each program
    Programs,
}

/// A file's entry in a table that grows as files appear.
pub fn entry<T: Default>(table: &mut Vec<T>, file: FileId) -> &mut T {
    let index = file.0 as usize;
    if table.len() <= index {
        table.resize_with(index + 1, T::default);
    }
    &mut table[index]
}
