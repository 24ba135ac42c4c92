//! What one launch was seen to need, in the form in which the model learns from it.

use std::sync::Arc;

use super::entry::Entry;
use super::job::{Identity, JobId, Usage};
use super::paths::Move;

/// How much was seen of the pages that a launch used of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PagesSeen {
    Nothing,
    /// Only some, such as those that missed the cache. A page that was prefetched never misses.
    Some,
    All,
}

pub struct Observed {
    pub entry: Entry,
    pub pages_seen: PagesSeen,
    pub mtime: i64,
}

/// Which part of a launch was seen. Only there is an absence evidence.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coverage {
    pub start: bool,
    pub end: bool,
    pub lookups: bool,
}

/// A job that the launch resembled, and the folders that have moved since its latest launch.
#[derive(Clone)]
pub struct Candidate {
    pub job: JobId,
    pub moves: Vec<Move>,
    /// One of the moves was found from the files, and not from the command.
    pub moved_unannounced: bool,
}

pub struct Observation {
    /// For the job, if it is a new one.
    pub id: JobId,
    pub identity: Identity,
    pub arguments: Arc<[u8]>,
    pub usage: Usage,
    /// In the order of need.
    pub entries: Vec<Observed>,
    pub coverage: Coverage,
    /// Much of it is missing, so it must not compete with a launch that was seen whole.
    pub cut_short: bool,
    /// Its parent ran the same program beside it, with other arguments.
    pub has_siblings: bool,
    pub candidates: Vec<Candidate>,
}

impl Observation {
    /// Whether every part of it was seen.
    pub fn is_whole(&self) -> bool {
        self.coverage.start && self.coverage.end && !self.cut_short
    }
}

impl Observed {
    pub fn is_large_data(&self) -> bool {
        self.entry.is_large_data()
            || self.pages_seen == PagesSeen::Nothing && self.entry.may_be_large_data()
    }
}
