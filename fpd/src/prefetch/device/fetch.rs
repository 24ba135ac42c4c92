//! Serves one request: finds which pages are missing, and has the kernel read them.

use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{Advice, FileType, RawDir, fadvise};
use rustix::io::pread;
use serde::{Deserialize, Serialize};

use super::units;
use crate::engine::{Need, PageRange, PageSet, pages_for};
use crate::prefetch::Skip;
use crate::prefetch::inspect::{Found, inspect};
use crate::prefetch::limits::WindowPiece;
use crate::prefetch::payoff::CacheCheck;
use crate::prefetch::sys::cache;
use crate::prefetch::sys::credentials::Credentials;
use crate::prefetch::sys::leases::Leases;
use crate::prefetch::sys::mounts::{MountRules, Mounts};
use crate::prefetch::sys::open::LookupContext;
use crate::prefetch::sys::thread::run_delay;
use crate::trace::PAGE;

/// The most entries that are listed of one folder.
const MAX_ENTRIES: usize = 16_384;
/// A page fault reports 16 pages as used, of which the launch may need only one. If that one is cached,
/// the others can still be missing. Two such ranges side by side leave a gap of fewer pages than this.
const FAULT_AROUND_GAP: u32 = 32;
/// No disk is faster.
const SHORTEST_READ: Duration = Duration::from_micros(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub context: Arc<LookupContext>,
    pub path: Arc<[u8]>,
    pub need: Need,
    /// Earlier pages are left out.
    pub first_page: u32,
    pub leased: Vec<u64>,
    pub chunk_pages: u32,
    /// What is missing is read in aligned blocks of so many pages, where requests are scarce.
    pub block_pages: u32,
    pub wants_position: bool,
    /// The [unit](units) of a lazily loaded image.
    pub lazy_unit_pages: Option<u32>,
}

/// The wanted pages of a file that are not cached.
#[derive(Serialize, Deserialize)]
pub struct Missing {
    pub pages: PageSet,
    /// The missing pages that are short gaps in a partly cached range. A launch seldom waits for these.
    pub gaps: PageSet,
    pub ino: u64,
    pub size: u64,
    /// The size of the storage's [units], or 1.
    pub unit_pages: u32,
    /// Where on the disk the first of them lies, if the task asks for that.
    pub position: Option<u64>,
}

/// The pages to read now.
#[derive(Serialize, Deserialize)]
pub struct Grant {
    pub pages: PageSet,
    /// Wait for the last of them.
    pub wait: bool,
}

impl Task {
    /// Reads what `approve` grants of the missing pages. If it waits for them, it returns how long
    /// they took, or on a lazily loaded image how long the first read took.
    pub fn serve(
        &self,
        approve: impl FnOnce(Missing) -> Result<Option<Grant>, Skip>,
    ) -> Result<Option<Duration>, Skip> {
        let found = match self.context.find(&self.path) {
            // To learn that a name is absent was the point.
            Err(Skip::Missing | Skip::NotAFile) if self.need == Need::Lookup => return Ok(None),
            found => found?,
        };
        match &self.need {
            Need::Lookup | Need::Inspect(_) => return Ok(None),
            Need::List => return list(&found.open(FileType::Directory, &[])?).map(|()| None),
            Need::Pages { .. } => {}
        }
        let (ino, size) = (found.stat.stx_ino, found.stat.stx_size);
        let wanted = self.wanted(size, found.stat.stx_mtime.tv_sec);
        // Even an open would show, through inotify, that another tenant has a file of this name.
        if wanted.is_empty() && found.kind().is_file() {
            return Ok(None);
        }
        let file = found.open(FileType::RegularFile, &self.leased)?;
        let uncached = |pages: &PageSet| cache::missing(&file, &self.context.mount, pages);
        let (mut pages, gaps) = self.missing(&wanted, size, uncached);
        let reads_blocks = self.block_pages > 1 && !self.context.mount.bypasses_page_cache();
        if reads_blocks {
            pages = self.clear_of_readahead(&pages, |page| cache::is_in_flight(&file, page));
        }
        let Some(&first) = pages.ranges().first() else { return Ok(None) };
        let position = self
            .wants_position
            .then(|| cache::physical_offset(&file, offset(first.start)).unwrap_or(0));
        let unit_pages = match self.context.mount.kind.as_str() {
            "squashfs" => units::squashfs_block(&file),
            _ => self.lazy_unit_pages.unwrap_or(1),
        };
        let missing = Missing { pages, gaps, ino, size, unit_pages, position };
        let Some(Grant { pages, wait }) = approve(missing)? else { return Ok(None) };

        let start = Instant::now();
        let (mut first_read, mut last_page) = (None, None);
        for chunk in self.chunks(&pages) {
            let length = NonZeroU64::new(offset(chunk.count()));
            if reads_blocks {
                cache::read_as_one_folio(&file, chunk);
                // If only a part is missing by now, someone else has begun to read here.
                if (1..chunk.count()).contains(&uncached(&chunk.into()).count()) {
                    continue;
                }
            }
            fadvise(&file, offset(chunk.start), length, Advice::WillNeed)?;
            last_page = Some(chunk.end - 1);
            if self.lazy_unit_pages.is_some() && first_read.is_none() {
                first_read = Some(time_read(&file, chunk.end - 1, start)?);
                last_page = None;
            }
        }
        let all =
            last_page.filter(|_| wait).map(|page| time_read(&file, page, start)).transpose()?;
        Ok(first_read.or(all))
    }

    /// The `missing` pages, less those that a program's readahead is about to ask for.
    ///
    /// Two threads that add pages to one range side by side each end a request at every page that the
    /// other has added, so 2 MiB become a hundred requests. fpd and the launch often wake from the same
    /// read, and then do just that. So where a read is in flight up to the middle of a block, the rest
    /// of that huge page is left alone. Whole huge pages are safe, since each is added at once.
    fn clear_of_readahead(&self, missing: &PageSet, is_in_flight: impl Fn(u32) -> bool) -> PageSet {
        let rest = |&range: &PageRange| {
            let is_reached = range.start > self.first_page
                && !range.start.is_multiple_of(self.block_pages)
                && is_in_flight(range.start - 1);
            let step = if is_reached { cache::HUGE_PAGES } else { 1 };
            let start = range.start.checked_next_multiple_of(step).unwrap_or(u32::MAX);
            PageRange { start: start.min(range.end), ..range }
        };
        missing.ranges().iter().map(rest).collect()
    }

    /// The pieces to ask the kernel for. Where blocks are read, pieces end where blocks do.
    pub fn chunks(&self, pages: &PageSet) -> impl Iterator<Item = PageRange> {
        let (block, chunk) = (self.block_pages.max(1), self.chunk_pages);
        pages.ranges().iter().flat_map(move |&range| {
            let step = if block <= chunk { block } else { 1 };
            let from_block = PageRange { start: range.start / step * step, ..range };
            from_block.chunks(chunk).map(move |piece| piece.within(range))
        })
    }

    pub fn inspect(&self) -> Result<Found, Skip> {
        let Need::Inspect(inspection) = &self.need else { return Ok(Found::Nothing) };
        inspect(&self.context, &self.path, inspection, &self.leased)
    }

    /// Finds out whether a page that we read is of any use to whoever opens the file next.
    pub fn check_cache(&self) -> Result<CacheCheck, Skip> {
        let found = self.context.find(&self.path)?;
        // The last is the least likely to have been read by the launch already.
        let wanted = self.wanted(found.stat.stx_size, found.stat.stx_mtime.tv_sec);
        let page = wanted.ranges().last().ok_or(Skip::Missing)?.end - 1;
        let timed_read = |file: OwnedFd| time_read(&file, page, Instant::now());
        let first = timed_read(found.open(FileType::RegularFile, &self.leased)?)?;
        let file = found.open(FileType::RegularFile, &self.leased)?;
        let pages = PageRange { start: page, end: page + 1 }.into();
        if cache::missing(&file, &self.context.mount, &pages).is_empty() {
            return Ok(CacheCheck::Kept);
        }
        Ok(CacheCheck::Dropped(first, timed_read(file)?))
    }

    /// The pages to read of a file that now has this size and modification time.
    pub fn wanted(&self, size: u64, mtime: i64) -> PageSet {
        let mut pages = self.need.pages_of(size, mtime);
        pages.remove(PageRange::head(self.first_page));
        pages
    }

    /// The `pages` and `gaps` of [`Missing`], given which of any pages are `uncached`.
    pub fn missing(
        &self,
        wanted: &PageSet,
        size: u64,
        uncached: impl Fn(&PageSet) -> PageSet,
    ) -> (PageSet, PageSet) {
        let mut pages = uncached(wanted);
        let gaps = short_gaps(wanted, &pages);
        if self.block_pages > 1 {
            let rest = PageRange { start: self.first_page, end: pages_for(size) };
            pages = uncached(&whole_blocks(&pages, self.block_pages, rest));
        }
        (pages, gaps)
    }
}

fn offset(page: u32) -> u64 {
    u64::from(page) * PAGE
}

/// Waits until the page is cached. Returns the time since `start`, less the wait for a processor.
fn time_read(file: &OwnedFd, page: u32, start: Instant) -> Result<Duration, Skip> {
    // RANDOM holds for our descriptor only, and keeps this read from starting readahead.
    fadvise(file, 0, None, Advice::Random)?;
    let delay_before = run_delay();
    pread(file, &mut [0u8], offset(page))?;
    let elapsed = start.elapsed();
    let delay = run_delay().saturating_sub(delay_before);
    Ok(elapsed.saturating_sub(delay).max(SHORTEST_READ))
}

/// The aligned blocks that hold the pages, as far as they lie within `bounds`.
fn whole_blocks(pages: &PageSet, block: u32, bounds: PageRange) -> PageSet {
    let widen = |range: &PageRange| PageRange {
        start: range.start / block * block,
        end: range.end.checked_next_multiple_of(block).unwrap_or(u32::MAX),
    };
    pages.ranges().iter().map(|range| widen(range).within(bounds)).collect()
}

/// The missing ranges that are short, and are only a part of a wanted range.
fn short_gaps(wanted: &PageSet, missing: &PageSet) -> PageSet {
    let is_gap =
        |range: &PageRange| range.count() < FAULT_AROUND_GAP && !wanted.ranges().contains(range);
    missing.ranges().iter().copied().filter(is_gap).collect()
}

/// Which of the pages are not cached, provided that the path still names this inode.
pub fn missing_now(
    context: &LookupContext,
    path: &[u8],
    ino: u64,
    pages: &PageSet,
    leased: &[u64],
) -> Result<PageSet, Skip> {
    Ok(cache::missing(&open_again(context, path, ino, leased)?, &context.mount, pages))
}

/// Drops the piece from the cache, and returns the pages that are gone. Mapped and dirty ones stay.
pub fn drop_piece(piece: &WindowPiece, leased: &[u64]) -> Result<PageSet, Skip> {
    let file = open_again(&piece.context, &piece.path, piece.ino, leased)?;
    for range in piece.pages.ranges() {
        let length = NonZeroU64::new(offset(range.count()));
        fadvise(&file, offset(range.start), length, Advice::DontNeed)?;
    }
    Ok(cache::missing(&file, &piece.context.mount, &piece.pages))
}

fn open_again(
    context: &LookupContext,
    path: &[u8],
    ino: u64,
    leased: &[u64],
) -> Result<OwnedFd, Skip> {
    let found = context.find(path)?;
    if found.stat.stx_ino != ino {
        return Err(Skip::Missing);
    }
    found.open(FileType::RegularFile, leased)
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
/// files of which some stayed, and how many bytes. Pages stay that another process has mapped,
/// and all do on ZFS.
pub fn evict<'a>(files: &'a [(Vec<u8>, PageSet)], rules: &MountRules) -> Vec<(&'a [u8], u64)> {
    let mounts = Mounts::of("/proc/self");
    let leases = Leases::default().list();
    let stayed = |(path, pages): &'a (Vec<u8>, PageSet)| {
        let attempt = || {
            let mount = mounts.as_ref()?.locate(path, rules).ok()?.mount;
            if mount.bypasses_page_cache() {
                return None;
            }
            let context = LookupContext::in_own_root(Credentials::of(0, 0), mount.clone());
            let found = context.find(path).ok()?;
            let file = found.open(FileType::RegularFile, &leases.on(mount, &[])).ok()?;
            // Dirty pages cannot be dropped.
            let _ = rustix::fs::fdatasync(&file);
            fadvise(&file, 0, None, Advice::DontNeed).ok()?;
            let missing = cache::missing(&file, mount, pages);
            Some(pages.bytes() - missing.bytes())
        };
        Some((path.as_slice(), attempt().unwrap_or(pages.bytes()))).filter(|&(_, bytes)| bytes > 0)
    };
    files.iter().filter_map(stayed).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_part_of_a_range_is_a_gap() {
        let set = |ranges: &[(u32, u32)]| {
            ranges.iter().map(|&(start, end)| PageRange { start, end }).collect::<PageSet>()
        };
        let wanted = set(&[(0, 2), (16, 64), (100, 300)]);
        let missing = set(&[(0, 2), (20, 40), (110, 290)]);
        assert_eq!(short_gaps(&wanted, &missing), set(&[(20, 40)]));
        let blocks = whole_blocks(&missing, 64, PageRange { start: 1, end: 300 });
        assert_eq!(blocks, set(&[(1, 300)]));
    }
}
