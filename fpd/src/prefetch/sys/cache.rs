//! Asks the kernel which pages are cached and where they lie on the disk, and has it read large folios.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

use super::mounts::Mount;
use crate::engine::{PageRange, PageSet};
use crate::trace::PAGE;

/// The same on every architecture that has it, since Linux 6.5.
const SYS_CACHESTAT: libc::c_long = 451;
/// `_IOWR('f', 11, struct fiemap)`.
const FS_IOC_FIEMAP: u32 = 0xc020_660b;
/// The size of a huge page, where pages have 4 KiB.
pub const HUGE_PAGES: u32 = 512;

/// The given pages that are neither cached nor on their way.
///
/// `cachestat` needs no mapping and sees reads in flight. It reports nothing on overlayfs, and may
/// be absent or refused, so `mincore` stands in. If that fails too, all counts as missing.
pub fn missing(file: &OwnedFd, mount: &Mount, pages: &PageSet) -> PageSet {
    let mut missing = PageSet::default();
    let overlay = mount.kind == "overlay";
    pages.ranges().iter().for_each(|&range| add_missing(file, range, overlay, &mut missing));
    missing
}

/// Whether a page that is not [`missing`] has yet to arrive.
pub fn is_in_flight(file: &OwnedFd, page: u32) -> bool {
    let range = PageRange { start: page, end: page.saturating_add(1) };
    absent_pages(file, range).is_some_and(|absent| !absent.is_empty())
}

fn add_missing(file: &OwnedFd, range: PageRange, overlay: bool, missing: &mut PageSet) {
    if range.count() == 0 {
        return;
    }
    let ours = rustix::param::page_size() as u64 == PAGE;
    match (ours && !overlay).then(|| cached_pages(file, range)).flatten() {
        Some(0) => missing.insert(range),
        Some(cached) if cached >= range.count().into() => {}
        Some(_) => range
            .chunks(range.count().div_ceil(2))
            .for_each(|half| add_missing(file, half, overlay, missing)),
        None => missing.add(&absent_pages(file, range).unwrap_or_else(|| range.into())),
    }
}

fn cached_pages(file: &OwnedFd, range: PageRange) -> Option<u64> {
    let asked: [u64; 2] = [u64::from(range.start) * PAGE, u64::from(range.count()) * PAGE];
    let mut counts = [0u64; 5];
    // SAFETY: the arrays have the layout of `cachestat_range` and `cachestat`, and outlive the call.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), asked.as_ptr(), counts.as_mut_ptr(), 0)
    };
    (result == 0).then_some(counts[0])
}

fn absent_pages(file: &OwnedFd, range: PageRange) -> Option<PageSet> {
    let page = rustix::param::page_size() as u64;
    let start = u64::from(range.start) * PAGE / page * page;
    let len = usize::try_from(u64::from(range.end) * PAGE - start).ok()?;
    let mut resident = vec![0u8; len.div_ceil(page as usize)];
    // SAFETY: the mapping is new, is never accessed, and is removed here. `resident` has a byte
    // for each of its pages.
    let result = unsafe {
        let map =
            mmap(std::ptr::null_mut(), len, ProtFlags::empty(), MapFlags::SHARED, file, start)
                .ok()?;
        let result = libc::mincore(map, len, resident.as_mut_ptr());
        munmap(map, len).ok()?;
        result
    };
    let absent = |&at: &u32| resident[((u64::from(at) * PAGE - start) / page) as usize] & 1 == 0;
    (result == 0).then(|| {
        (range.start..range.end)
            .filter(absent)
            .map(|at| PageRange { start: at, end: at + 1 })
            .collect()
    })
}

/// Reads the range and waits for it, if it is exactly one huge page and the kernel has those.
///
/// `WILLNEED` reads into single pages, and a request holds only so many that are not adjacent in
/// memory: often 128. The kernel's own readahead uses large folios, and can need half the requests.
/// A fault in a mapping that asks for huge pages and is read at random reads just that one folio.
pub fn read_as_one_folio(file: &OwnedFd, range: PageRange) {
    let is_huge_page = range.count() == HUGE_PAGES && range.start.is_multiple_of(HUGE_PAGES);
    if !is_huge_page || rustix::param::page_size() as u64 != PAGE {
        return;
    }
    let (start, len) = (u64::from(range.start) * PAGE, (u64::from(HUGE_PAGES) * PAGE) as usize);
    // SAFETY: the mapping is new, is never accessed, and is removed here. Populating it returns an
    // error where an access would raise a signal.
    unsafe {
        let Ok(map) =
            mmap(std::ptr::null_mut(), len, ProtFlags::READ, MapFlags::SHARED, file, start)
        else {
            return;
        };
        let _ = madvise(map, len, Advice::LinuxHugepage)
            .and_then(|()| madvise(map, len, Advice::Random))
            .and_then(|()| madvise(map, PAGE as usize, Advice::LinuxPopulateRead));
        let _ = munmap(map, len);
    }
}

pub fn physical_offset(file: &OwnedFd, logical: u64) -> Option<u64> {
    /// `struct fiemap` with room for one `struct fiemap_extent`.
    #[repr(C)]
    #[derive(Default)]
    struct Fiemap {
        start: u64,
        length: u64,
        flags: u32,
        mapped_extents: u32,
        extent_count: u32,
        reserved: u32,
        logical: u64,
        physical: u64,
        rest: [u64; 5],
    }
    let mut map = Fiemap { start: logical, length: PAGE, extent_count: 1, ..Fiemap::default() };
    // SAFETY: `map` has the layout that the request expects, and room for the one extent asked for.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut map) };
    (result == 0 && map.mapped_extents == 1)
        .then(|| map.physical.saturating_add(logical.saturating_sub(map.logical)))
}
