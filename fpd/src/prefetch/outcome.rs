//! What workers report to the event loop.

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::fast::FixedState;

use super::CommandId;
use super::disks::{KnownDisk, Load};
use super::{Answer, Requester, Skip};
use crate::clock::Moment;
use crate::engine::{LaunchId, PageSet, Request, Source};
use crate::predict::FileId;

pub enum Outcome {
    Fetched(Fetched),
    /// To find a name, a worker had to read from the disk.
    LookedUp {
        requester: Arc<Requester>,
        disk: Arc<KnownDisk>,
        load: Load,
    },
    /// A unit of a lazily loaded image has come. Fetching it alone would have taken this long.
    Priced {
        origin: Arc<Origin>,
        price: Duration,
    },
    /// These pages were read for the launch, and are no longer cached.
    Evicted {
        launch: LaunchId,
        file: FileId,
        pages: PageSet,
    },
    /// A request was refused or held up, for a reason that can make its launch wait.
    Hindered {
        requester: Arc<Requester>,
        reason: Skip,
    },
    /// A request for one of the launch's guesses is done with.
    Answered {
        launch: LaunchId,
        answer: Answer,
    },
    /// A pause or a memory limit has refused it. It is to be asked for again later.
    Postponed {
        requester: Arc<Requester>,
        request: Request,
        reason: Skip,
    },
}

/// Pages that were not cached, and that the kernel is being asked to read.
pub struct Fetched {
    pub origin: Arc<Origin>,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub pages: PageSet,
    /// Short gaps in what was cached of the file. A launch seldom waits for these.
    pub gaps: PageSet,
    /// A large request is read in pieces. Its last gives the bytes of them all.
    pub request_bytes: Option<u64>,
    /// When, on the clock of events.
    pub at: Moment,
    /// The ledger holds this while the pages wait for their use. They are checked for so long.
    pub waiting: Option<Arc<()>>,
}

/// For whom pages were read, and from where.
pub struct Origin {
    pub requester: Arc<Requester>,
    pub source: Source,
    pub inode: InodeTag,
    /// `None` where they may have come from a cache that cannot be seen, and so saved nothing.
    pub disk: Option<Arc<KnownDisk>>,
    pub file_pages: u32,
    /// How much the kernel reads ahead on that disk, and the most that it puts in one request.
    pub readahead_pages: u32,
    pub request_pages: u32,
    /// False where they go to a cache other than the page cache, so that their use cannot be seen.
    pub observable: bool,
    /// If they are of one unit of a lazily loaded image.
    pub unit: Option<LazyUnit>,
}

/// The first to use the pages is spared the unit's price. The ledger can learn of either first.
/// Pages of a unit that had been fetched already get no price.
#[derive(Default)]
pub struct LazyUnit {
    pub price: OnceLock<Duration>,
    /// With the process.
    pub first_user: OnceLock<(CommandId, u32)>,
}

/// Tells apart the files that have one path in different containers, or at different times.
/// It leaves out the device, on which `stat` and the probes can disagree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct InodeTag(u64);

impl InodeTag {
    pub fn of(path: &[u8], ino: u64) -> Self {
        Self(FixedState::default().hash_one((path, ino)))
    }
}
