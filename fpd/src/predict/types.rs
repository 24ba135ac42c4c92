//! The trait that every predictor implements, and what passes through it.

use smallvec::SmallVec;

/// An interned path. Ids need not be dense.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileId(pub u32);

/// A program, by the id of its interned path or name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ProgramId(pub FileId);

/// The latest references of one stream: a process's, or the whole system's.
#[derive(Clone, Debug, Default)]
pub struct History {
    files: [FileId; Self::DEPTH],
    next: u8,
    len: u8,
}

impl History {
    pub const DEPTH: usize = 32;

    pub fn push(&mut self, file: FileId) {
        self.files[usize::from(self.next) % Self::DEPTH] = file;
        self.next = self.next.wrapping_add(1);
        self.len = (self.len + 1).min(Self::DEPTH as u8);
    }

    /// The reference `age` steps back. 0 is the latest.
    pub fn back(&self, age: usize) -> Option<FileId> {
        (age < usize::from(self.len))
            .then(|| self.files[(usize::from(self.next) + Self::DEPTH - 1 - age) % Self::DEPTH])
    }

    /// How many steps back `file` was last referenced, if that is remembered.
    pub fn age(&self, file: FileId) -> Option<usize> {
        // One pass without branches settles the usual case.
        let held = self.files.iter().fold(false, |held, &other| held | (other == file));
        (0..if held { self.len.into() } else { 0 }).find(|&age| self.back(age) == Some(file))
    }
}

/// Where a stream stands.
#[derive(Clone, Copy, Debug)]
pub struct Context<'a> {
    pub history: &'a History,
    pub program: Option<ProgramId>,
    pub uid: u32,
}

/// A file that may come next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub file: FileId,
    /// The predictor's estimate that it does, from 0 to 1. The live vote compares these.
    pub weight: f32,
}

/// A predictor's answer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Prediction {
    /// Likeliest first. Empty when the predictor declines.
    pub files: SmallVec<[Candidate; 2]>,
    /// What it would have said, had it not declined.
    pub guess: Option<FileId>,
    /// Set by predictors that hold back when a wrong prediction has a price: the chance of success
    /// that [`Prediction::offered`] holds against that price.
    pub assurance: Option<f32>,
}

impl Prediction {
    /// A prediction of one file.
    pub fn of(file: FileId, weight: f32) -> Self {
        Self { files: smallvec::smallvec![Candidate { file, weight }], ..Self::default() }
    }

    /// Is it made when a wrong prediction costs `alpha` misses?
    pub fn offered(&self, alpha: f32) -> bool {
        !self.files.is_empty() && self.assurance.is_none_or(|p| p >= alpha / (1.0 + alpha))
    }
}

/// Learns successors and predicts them. The caller keeps the streams, so that one predictor can
/// follow the system's stream or each process's.
pub trait Predictor: Send {
    /// `next` came after `context`.
    fn learn(&mut self, context: Context<'_>, next: FileId);

    /// What comes after `context`?
    fn predict(&self, context: Context<'_>) -> Prediction;

    /// About how many bytes its tables hold. Takes constant time.
    fn footprint(&self) -> usize;

    /// Asks it to stay within this many bytes by itself. Most predictors cannot.
    fn limit(&mut self, _bytes: usize) {}
}
