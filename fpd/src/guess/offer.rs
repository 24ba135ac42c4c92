//! What a kind of guess proposes.

use std::cmp::Ordering;

use super::paths::Path;
use crate::engine::{Inspection, PageRange};

#[derive(Clone, Debug, PartialEq)]
pub enum Want {
    Inspect(Inspection),
    /// A file that the launch has yet to open: all of it if it has at most so many pages, and
    /// otherwise its start. Its inode is read first, which tells its size.
    File {
        whole_up_to: u32,
    },
    Pages(PageRange),
}

#[derive(Clone, Debug)]
pub struct Offer {
    pub path: Path,
    /// The filesystem that it is thought to be on.
    pub device: u64,
    pub want: Want,
    /// From 0 to 1: how it compares with the best guesses of its kind.
    pub weight: f32,
}

impl Offer {
    pub fn new(path: Path, device: u64, want: Want, weight: f32) -> Self {
        Self { path, device, want, weight }
    }

    pub fn names(folder: Path, device: u64, weight: f32) -> Self {
        Self::new(folder, device, Want::Inspect(Inspection::Names), weight)
    }
}

/// An offer that waits for its turn. The one of most worth goes first, and then the oldest.
pub struct Guess {
    pub offer: Offer,
    /// Its place in the table of kinds.
    pub kind: usize,
    pub chance: f32,
    /// Its chance, raised if it is small.
    pub worth: f32,
    pub number: u64,
}

impl Ord for Guess {
    fn cmp(&self, other: &Self) -> Ordering {
        self.worth.total_cmp(&other.worth).then(other.number.cmp(&self.number))
    }
}

impl PartialOrd for Guess {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Guess {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Guess {}
