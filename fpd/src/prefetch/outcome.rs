//! What workers report to the event loop.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::latency::Latency;
use super::{Requester, Skip};
use crate::engine::{LaunchId, PageSet, Source};
use crate::predict::FileId;

pub enum Outcome {
    Fetched(Fetched),
    /// To find a name, a worker had to read from the disk.
    LookedUp {
        requester: Arc<Requester>,
        bytes: u64,
        reads: u32,
        latency: Latency,
    },
    /// These pages were read for the launch, and are no longer cached.
    Evicted {
        launch: LaunchId,
        file: FileId,
        pages: PageSet,
    },
    /// A request was refused for a reason that is likely to hold for the rest of its launch too.
    Refused {
        launch: LaunchId,
        reason: Skip,
    },
}

/// Pages that were not cached, and that the kernel is being asked to read.
pub struct Fetched {
    pub requester: Arc<Requester>,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub inode: InodeTag,
    pub source: Source,
    pub pages: PageSet,
    /// A large request is read in pieces. Its last gives the bytes of them all.
    pub request_bytes: Option<u64>,
    /// When, on the clock of events.
    pub at: u64,
    /// How many times the launch would have waited for the disk to get them itself.
    pub reads: u32,
    pub latency: Latency,
    /// False where they go to a cache other than the page cache, so that their use cannot be seen.
    pub observable: bool,
    /// The ledger holds this while the pages wait for their use. They are checked for so long.
    pub waiting: Option<Arc<()>>,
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
