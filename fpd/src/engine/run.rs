//! A run: what one program read, in the order in which it needed it.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::action::Stamp;
use super::files::Files;
use super::pages::PageSet;
use crate::predict::{FileId, ProgramId};
use crate::trace::Comm;

/// The most steps in a run.
pub const MAX_STEPS: usize = 8192;
/// The most page ranges in a run.
pub const MAX_RANGES: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RunKind {
    /// From an exec on.
    Launch,
    /// A later burst of a process's life.
    Episode,
    /// All that one user's processes read during a boot.
    Boot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepKind {
    /// The run's own executable.
    Start,
    /// Its ELF interpreter.
    Load,
    Open,
    /// A folder was opened.
    List,
    /// The process or a child executed this program, whose run goes on from here.
    Spawn,
    Lookup,
    /// An open of a file that an earlier step covers.
    Again,
    /// Further pages of a file that an earlier step opened.
    More,
}

impl StepKind {
    /// Whether a file's pages start with such a step.
    pub fn opens_data(self) -> bool {
        matches!(self, Self::Start | Self::Load | Self::Open)
    }

    /// Whether predictors see it.
    pub fn is_reference(self) -> bool {
        matches!(self, Self::Start | Self::Open | Self::List | Self::Spawn | Self::Again)
    }
}

#[derive(Clone, Debug)]
pub struct Step {
    pub file: FileId,
    pub kind: StepKind,
    /// The run's pages of this file are all that it uses. Otherwise they are only some.
    pub mapped: bool,
    /// The file's length in pages.
    pub size: u32,
    pub stamp: Stamp,
    /// For `Spawn`, the [`Label::origin`] of the child's run.
    pub link: u32,
    /// The pages that were first used at this point.
    pub pages: PageSet,
}

impl Step {
    pub fn new(file: FileId, kind: StepKind) -> Self {
        Self {
            file,
            kind,
            mapped: false,
            size: 0,
            stamp: Stamp::default(),
            link: 0,
            pages: PageSet::default(),
        }
    }

    /// Its memory, with a share of the index.
    pub fn cost(&self) -> usize {
        size_of::<Self>() + 8 + size_of_val(self.pages.ranges())
    }
}

/// What is known of a run before it has read anything.
#[derive(Clone, Copy, Debug)]
pub struct Label {
    pub kind: RunKind,
    pub program: ProgramId,
    pub uid: u32,
    /// A script's name, where the program is its interpreter.
    pub comm: Comm,
    /// A digest of who launched it and after reading what. For a boot, the boot's id.
    pub origin: u32,
}

/// How a run has been used.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub count: u32,
    /// Like `count`, but fading each time that the program runs otherwise.
    pub weight: f32,
    /// Seconds since the epoch.
    pub last: u64,
    /// Digests of the programs that its user launched just before it, latest first.
    pub after: SmallVec<[u32; 4]>,
}

impl Usage {
    /// Counts one more launch, which has the usage `latest`.
    pub fn repeat(&mut self, latest: &Self) {
        self.count = self.count.saturating_add(1);
        self.last = latest.last;
        let earlier = self.after.iter().filter(|program| !latest.after.contains(program));
        self.after = latest.after.iter().chain(earlier.take(3)).copied().collect();
    }
}

/// Holds its program and each step's file once.
pub struct Run {
    pub label: Label,
    pub usage: Usage,
    pub steps: Vec<Step>,
    /// Each file's first step, in the order of ids. A lookup counts only if there is nothing else.
    index: Box<[(FileId, u32)]>,
    /// How many distinct files it references.
    references: usize,
    /// Its own memory.
    pub bytes: usize,
    /// The same with its paths, as if it shared none.
    pub burden: usize,
}

impl Run {
    pub fn new(label: Label, usage: Usage, mut steps: Vec<Step>, files: &Files) -> Self {
        steps.shrink_to_fit();
        let mut index: Vec<(FileId, u32)> = steps.iter().map(|step| step.file).zip(0..).collect();
        index.sort_unstable_by_key(|&(file, at)| {
            (file, steps[at as usize].kind == StepKind::Lookup, at)
        });
        index.dedup_by_key(|&mut (file, _)| file);
        let bytes = 2 * size_of::<Self>() + steps.iter().map(Step::cost).sum::<usize>();
        let paths: usize =
            index.iter().filter_map(|&(file, _)| files.get(file)).map(|entry| entry.cost()).sum();
        let mut run = Self {
            label,
            usage,
            steps,
            index: index.into(),
            references: 0,
            bytes,
            burden: bytes + paths,
        };
        run.references = run.referenced().count();
        run
    }

    pub fn release(self, files: &mut Files) {
        self.steps.iter().for_each(|step| files.release(step.file));
        files.release(self.label.program.0);
    }

    /// Where the file first comes up, even if only in a lookup.
    pub fn position(&self, file: FileId) -> Option<u32> {
        self.index.binary_search_by_key(&file, |&(file, _)| file).ok().map(|at| self.index[at].1)
    }

    /// Where the file is first opened or executed.
    pub fn reference(&self, file: FileId) -> Option<u32> {
        self.position(file).filter(|&at| self.steps[at as usize].kind != StepKind::Lookup)
    }

    pub fn referenced(&self) -> impl Iterator<Item = FileId> {
        self.index
            .iter()
            .filter(|&&(_, at)| self.steps[at as usize].kind != StepKind::Lookup)
            .map(|&(file, _)| file)
    }

    /// Whether `newer` is this run once more, so that nothing is lost if it takes its place.
    pub fn is_repeated_by(&self, newer: &Self) -> bool {
        let (old, new) = (self.references, newer.references);
        if self.label.kind != newer.label.kind
            || self.label.comm != newer.label.comm
            || new > old + old / 8
        {
            return false;
        }
        let missing = self.referenced().filter(|&file| newer.reference(file).is_none());
        missing.take(old / 100 + 1).count() <= old / 100
    }

    /// The step that opens the file, with all the pages that the run uses of it.
    pub fn whole_step(&self, file: FileId) -> Option<Step> {
        let mut steps =
            self.steps[self.reference(file)? as usize..].iter().filter(|step| step.file == file);
        let mut first = steps.next()?.clone();
        steps.for_each(|step| first.pages.add(&step.pages));
        Some(first)
    }
}
