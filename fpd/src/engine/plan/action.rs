//! What the engine puts out.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::engine::model::{
    Identity, JobId, OnChange, PageRange, PageSet, RootId, Stamp, is_similar_length, pages_for,
};
use crate::predict::FileId;
use crate::trace::Comm;

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Fetch(Batch),
    /// The launch has diverged from these requests.
    Cancel {
        launch: LaunchId,
        keys: Vec<RequestKey>,
    },
    /// The launch has met a file that is not cached.
    Cold(LaunchId),
    End(LaunchId),
    /// No job that was recorded whole explains this exec, so there is something to learn.
    Unknown(Actor),
    /// This process is the first under a container's root, whose image may carry a model. The answer
    /// goes to [`crate::engine::Engine::add_image_model`].
    FindImageModel {
        root: RootId,
        pid: u32,
        uid: u32,
    },
    /// Some process was seen to use these pages.
    Used {
        file: FileId,
        pages: PageRange,
    },
    /// Some process opened the file, and which of its cached pages it uses cannot be seen.
    Opened {
        file: FileId,
    },
    /// Some process had these pages read from the disk. Only kernels without touches tell this.
    Missed {
        file: FileId,
        pages: PageRange,
    },
    Tell(Actor, Decision),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LaunchId(pub u64);

impl LaunchId {
    const GUESSES: u64 = 1 << 62;

    /// Stands for the launch's guesses, which queue apart from its plan.
    pub fn guesses(self) -> Self {
        Self(self.0 | Self::GUESSES)
    }

    /// The inverse of [`Self::guesses`].
    pub fn guessed_for(self) -> Self {
        Self(self.0 & !Self::GUESSES)
    }
}

/// The launch that started this one, and those before it as far as they fit.
pub type Ancestors = [Option<LaunchId>; 4];

/// Equal for requests that ask for the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RequestKey(pub u64);

/// On whose behalf something is done.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Actor {
    /// 0 for work that no process is waiting for.
    pub pid: u32,
    pub uid: u32,
    pub comm: Comm,
    pub program: Arc<[u8]>,
    /// Its paths mean something only under its own root.
    pub foreign: bool,
    /// The job that its launch most resembles so far. That can change from one action to the next.
    pub job: JobId,
    /// What people would call that job, such as `python3 pytest`.
    pub job_name: Arc<[u8]>,
    /// The container or service that it runs in, if any.
    pub unit: Arc<[u8]>,
    /// It runs with rights that its user lacks, as a setgid program does. That user must not be
    /// told the names of its files.
    pub privileged: bool,
}

impl Actor {
    /// For a job, with no process yet.
    pub(in crate::engine) fn of_job(identity: &Identity, job: JobId, job_name: Arc<[u8]>) -> Self {
        Self {
            pid: 0,
            uid: identity.runs_as(),
            comm: identity.comm,
            program: identity.program.clone(),
            foreign: identity.foreign,
            job,
            job_name,
            unit: identity.unit.clone(),
            privileged: identity.privileged,
        }
    }
}

/// Why files are read, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Launch,
    Manual,
    Boot,
    Guess,
    Idle,
}

impl Purpose {
    /// Whether a running launch is to use what is read. The others warm files for a later one.
    pub fn serves_a_launch(self) -> bool {
        matches!(self, Self::Launch | Self::Guess)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub launch: LaunchId,
    pub ancestors: Ancestors,
    pub purpose: Purpose,
    pub actor: Actor,
    pub requests: Vec<Request>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub key: RequestKey,
    /// Lower is needed sooner.
    pub rank: u32,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub need: Need,
    pub source: Source,
}

/// What asked for a read. Each byte has one: the first to ask.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Source {
    Planner,
    /// By its spec.
    Predictor(Arc<str>),
    Guess,
    Manual,
    Boot,
    Idle,
}

impl Source {
    pub fn name(&self) -> &str {
        match self {
            Self::Planner => "planner",
            Self::Predictor(spec) => spec,
            Self::Guess => "guess",
            Self::Manual => "manual",
            Self::Boot => "boot",
            Self::Idle => "idle",
        }
    }
}

impl From<Purpose> for Source {
    fn from(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Launch => Self::Planner,
            Purpose::Manual => Self::Manual,
            Purpose::Boot => Self::Boot,
            Purpose::Guess => Self::Guess,
            Purpose::Idle => Self::Idle,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Need {
    /// The folders on the way, and the inode.
    Lookup,
    /// A folder's entries.
    List,
    /// These pages, if the file still has this stamp.
    Pages { pages: PageSet, stamp: Stamp, fallback: Fallback },
    /// The worker is to tell the guesser what it finds.
    Inspect(Inspection),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Inspection {
    /// Whether it is a regular file, and how large.
    Inode,
    /// The names in a folder.
    Names,
    /// The libraries that an ELF file needs. These pages of it have been asked for.
    Linking { requested: PageSet },
}

/// What to read of a file that has changed since its pages were learned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fallback {
    pub on_change: OnChange,
    /// The length that it had, in pages.
    pub size: u32,
    /// How many of its first pages to read if the map is of no use.
    pub head: u32,
}

impl Need {
    /// These pages, whatever the file's stamp.
    pub fn pages_as_they_are(pages: PageSet) -> Self {
        let fallback = Fallback { on_change: OnChange::KeepsMap, ..Fallback::default() };
        Self::Pages { pages, stamp: Stamp::default(), fallback }
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::Pages { pages, .. } => pages.bytes(),
            Self::Lookup | Self::List | Self::Inspect(_) => 0,
        }
    }

    /// The pages to read of a file that now has this size and modification time.
    pub fn pages_of(&self, size: u64, mtime: i64) -> PageSet {
        let Self::Pages { pages, stamp, fallback } = self else { return PageSet::default() };
        let (length, Fallback { on_change, size: old, head }) = (pages_for(size), *fallback);
        let ranges = pages.ranges().iter().copied();
        let wanted: Vec<PageRange> = match on_change {
            _ if *stamp == Stamp::of(size, mtime) => ranges.collect(),
            OnChange::KeepsMap => ranges.collect(),
            OnChange::FollowsEnd => ranges.map(|range| range.following_end(old, length)).collect(),
            OnChange::Unknown if is_similar_length(old, length) => ranges.collect(),
            OnChange::Unknown => vec![PageRange::head(head)],
        };
        wanted.into_iter().map(|range| range.within(PageRange::head(length))).collect()
    }
}

/// What `fpd tail` shows.
#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    Prediction {
        id: u64,
        trigger: Arc<[u8]>,
        path: Arc<[u8]>,
        predictor: Arc<str>,
        weight: f32,
        borrowed: bool,
    },
    Outcome {
        id: u64,
        path: Arc<[u8]>,
        used: bool,
        borrowed: bool,
    },
    Plan {
        trigger: Arc<[u8]>,
        weight: f32,
        requests: u64,
        bytes: u64,
    },
}

impl Decision {
    /// Whether it names a file that only other users have opened. That was readable by anyone at
    /// the time, but may not be any more.
    pub fn is_borrowed(&self) -> bool {
        matches!(
            self,
            Self::Prediction { borrowed: true, .. } | Self::Outcome { borrowed: true, .. }
        )
    }
}
