//! Serves one request: finds which pages are missing, and has the kernel read them.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use rustix::fs::{Advice, FileType, RawDir, fadvise};
use rustix::io::{Errno, ReadWriteFlags, pread, preadv2};
use serde::{Deserialize, Serialize};

use crate::engine::{Need, PageSet};
use crate::prefetch::sys::cache;
use crate::prefetch::sys::credentials::Credentials;
use crate::prefetch::sys::leases::Leases;
use crate::prefetch::sys::mounts::{MountRules, Mounts};
use crate::prefetch::sys::open::Place;
use crate::prefetch::work::Skip;
use crate::trace::PAGE;

/// A worker waits for a read of this many pages to finish. That bounds what is queued at the
/// disk, ahead of the program's own reads and beyond our power to drop.
const AWAITED_PAGES: u32 = 64;
const FIRST_POLL: Duration = Duration::from_micros(500);
const LONGEST_POLL: Duration = Duration::from_millis(8);
const MAX_POLLS: u32 = 512;
/// The most entries that are listed of one folder.
const MAX_ENTRIES: usize = 16_384;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub place: Arc<Place>,
    pub path: Arc<[u8]>,
    pub need: Need,
    pub leased: Arc<Vec<u64>>,
    pub chunk_pages: u32,
    /// Even a small read is waited for, so that other programs find the disk's queue short.
    pub gentle: bool,
}

impl Task {
    /// Calls `approve` with the missing pages before it reads them. `rest` lets time pass while
    /// they arrive, and returns false once nobody waits for them.
    /// A large read first waits for its `turn`, and holds what that returns until it is done.
    pub fn serve<T>(
        &self,
        turn: impl FnOnce(u64) -> Result<T, Skip>,
        approve: impl FnOnce(&PageSet) -> Result<(), Skip>,
        rest: impl Fn(Duration) -> bool,
    ) -> Result<(), Skip> {
        let found = match self.place.find(&self.path) {
            // To learn that a name is absent was the point.
            Err(Skip::Missing | Skip::NotAFile) if self.need == Need::Lookup => return Ok(()),
            found => found?,
        };
        match &self.need {
            Need::Lookup => return Ok(()),
            Need::List => return list(&found.open(FileType::Directory, &[])?),
            Need::Pages { .. } => {}
        }
        let file = found.open(FileType::RegularFile, &self.leased)?;
        let wanted = self.need.pages_of(found.stat.stx_size, found.stat.stx_mtime.tv_sec);
        let find_missing =
            || cache::missing(&file, &self.place.mount, wanted.ranges().iter().copied());
        let mut missing = find_missing();
        let turn = (missing.count() >= AWAITED_PAGES).then(|| turn(missing.bytes())).transpose()?;
        if turn.is_some() {
            // The program may have read some of it meanwhile.
            missing = find_missing();
        }
        let Some(&last) = missing.ranges().last() else { return Ok(()) };
        approve(&missing)?;
        for chunk in missing.ranges().iter().flat_map(|range| range.chunks(self.chunk_pages)) {
            fadvise(
                &file,
                u64::from(chunk.start) * PAGE,
                NonZeroU64::new(u64::from(chunk.count()) * PAGE),
                Advice::WillNeed,
            )?;
        }
        if self.gentle || turn.is_some() {
            await_page(&file, last.end - 1, rest)?;
        }
        Ok(())
    }

    /// Where on the disk the first wanted page lies.
    pub fn position(&self) -> Option<u64> {
        let Need::Pages { pages, .. } = &self.need else { return None };
        let file =
            self.place.find(&self.path).ok()?.open(FileType::RegularFile, &self.leased).ok()?;
        cache::physical_offset(&file, u64::from(pages.ranges().first()?.start) * PAGE)
    }
}

/// Polls, since a read that blocks would keep the mount busy after its launch has ended.
fn await_page(file: &OwnedFd, page: u32, rest: impl Fn(Duration) -> bool) -> Result<(), Skip> {
    // RANDOM holds for our descriptor only, and keeps these reads from starting readahead.
    fadvise(file, 0, None, Advice::Random)?;
    let (offset, mut pause) = (u64::from(page) * PAGE, FIRST_POLL);
    for _ in 0..MAX_POLLS {
        match preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT) {
            Err(Errno::AGAIN) if rest(pause) => pause = LONGEST_POLL.min(pause * 3 / 2),
            Ok(_) | Err(Errno::AGAIN) => return Ok(()),
            // Not every filesystem can be asked without blocking.
            Err(_) => break,
        }
    }
    pread(file, &mut [0u8], offset)?;
    Ok(())
}

fn list(folder: &OwnedFd) -> Result<(), Skip> {
    let mut buffer = [MaybeUninit::uninit(); 16_384];
    let mut entries = RawDir::new(folder, &mut buffer);
    for _ in 0..MAX_ENTRIES {
        if entries.next().transpose()?.is_none() {
            break;
        }
    }
    Ok(())
}

/// Drops these pages of these files from the page cache, with the rest of each file. Returns the
/// files of which some stayed, as pages do that another process has mapped, and how many bytes.
pub fn evict<'a>(files: &'a [(Vec<u8>, PageSet)], rules: &MountRules) -> Vec<(&'a [u8], u64)> {
    let (mounts, leased) = (Mounts::of("/proc/self"), Leases::default().inodes());
    let stayed = |(path, pages): &'a (Vec<u8>, PageSet)| {
        let attempt = || {
            let (mount, _) = mounts.as_ref()?.locate(path, rules).ok()?;
            let place = Place {
                root: "/".into(),
                at_home: true,
                credentials: Credentials::of(0, 0),
                mount: mount.clone(),
            };
            let found = place.find(path).ok()?;
            let file = found.open(FileType::RegularFile, &leased).ok()?;
            // Dirty pages cannot be dropped.
            let _ = rustix::fs::fdatasync(&file);
            fadvise(&file, 0, None, Advice::DontNeed).ok()?;
            let missing = cache::missing(&file, mount, pages.ranges().iter().copied());
            Some(pages.bytes() - missing.bytes())
        };
        Some((path.as_slice(), attempt().unwrap_or(pages.bytes()))).filter(|&(_, bytes)| bytes > 0)
    };
    files.iter().filter_map(stayed).collect()
}
