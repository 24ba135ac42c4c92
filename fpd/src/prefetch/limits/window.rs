//! The window of a launch that reads more than its cgroup's memory holds.
//!
//! Such a launch gets only a small share of its limit at a time. Its cgroup would reclaim the pages
//! behind it, but cannot take those that fpd read. So fpd drops them itself once they have been used,
//! and reads on into the room that this makes.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use crate::engine::{Need, PageRange, PageSet, Request, RequestKey};
use crate::predict::FileId;
use crate::prefetch::sys::cgroup::CgroupId;
use crate::prefetch::sys::open::LookupContext;
use crate::trace::PAGE;

/// Past this many pieces, the oldest are left to the kernel.
const MAX_PIECES: usize = 16_384;
/// The most refused requests that are kept for one launch. A plan's window holds no more.
const MAX_REFUSED: usize = 8192;

/// Pages that were read for such a launch.
pub struct WindowPiece {
    pub cgroups: Vec<CgroupId>,
    pub context: Arc<LookupContext>,
    /// The devices of the filesystems that hold an overlay's layers.
    pub layers: Vec<u64>,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub ino: u64,
    pub pages: PageSet,
    /// Dead once the pages have been used, or their launch has ended.
    pub waiting: Weak<()>,
}

/// Oldest first.
#[derive(Default)]
pub struct WindowPieces(VecDeque<WindowPiece>);

impl WindowPieces {
    pub fn push(&mut self, piece: WindowPiece) {
        if self.0.len() == MAX_PIECES {
            self.0.pop_front();
        }
        self.0.push_back(piece);
    }

    /// The oldest piece in one of these cgroups that is done with. A `read` is reported when it
    /// starts, so the pages of the latest one are still `in_use`.
    pub fn take_used(
        &mut self,
        cgroups: &[CgroupId],
        in_use: Option<(FileId, PageRange)>,
    ) -> Option<WindowPiece> {
        let at = self.0.iter().position(|piece| {
            piece.waiting.strong_count() == 0
                && piece.cgroups.iter().any(|cgroup| cgroups.contains(cgroup))
                && !in_use
                    .is_some_and(|(file, used)| file == piece.file && overlaps(&piece.pages, used))
        })?;
        self.0.remove(at)
    }
}

/// One launch's requests for which its memory limit had no room, in the order of need.
#[derive(Default)]
pub struct Refused {
    requests: BTreeMap<(u32, RequestKey), Request>,
    /// So many bytes of them may be asked for again.
    credit: u64,
}

impl Refused {
    pub fn push(&mut self, request: Request) {
        if self.requests.len() < MAX_REFUSED {
            self.requests.insert((request.rank, request.key), request);
        }
    }

    /// The launch uses these pages. Returns the requests to try again, for as many bytes. One that
    /// the launch has reached is too late, and a further one goes instead, so the window grows back.
    pub fn advance(&mut self, file: FileId, used: PageRange) -> Vec<Request> {
        self.credit += u64::from(used.count()) * PAGE;
        let mut due = Vec::new();
        while let Some(next) = self.requests.first_entry() {
            let request = next.get();
            let is_reached = request.file == file
                && matches!(&request.need, Need::Pages { pages, .. } if overlaps(pages, used));
            if is_reached {
                self.credit += next.remove().need.bytes();
            } else if let Some(left) = self.credit.checked_sub(request.need.bytes()) {
                self.credit = left;
                due.push(next.remove());
            } else {
                return due;
            }
        }
        self.credit = 0;
        due
    }
}

fn overlaps(pages: &PageSet, other: PageRange) -> bool {
    pages.ranges().iter().any(|range| range.start < other.end && other.start < range.end)
}
