//! Looking into the page cache, and taking our own files out of it.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::{io, ptr, slice};

use anyhow::{Context, Result};
use rustix::fs::{Advice, Mode, OFlags};
use rustix::mm::{MapFlags, MlockFlags, ProtFlags};

use super::wait_until;

/// Which pages of a file were cached at one moment.
pub struct Residency {
    pages: Vec<bool>,
}

impl Residency {
    /// Leaves the file's atime alone.
    pub fn of(path: &Path) -> Result<Self> {
        let mapping = Mapping::new(&open(path)?)?;
        let mut pages = vec![0; mapping.length.div_ceil(rustix::param::page_size())];
        // SAFETY: the range is mapped, and `pages` has a byte for each page of it.
        if unsafe { libc::mincore(mapping.start, mapping.length, pages.as_mut_ptr()) } != 0 {
            return Err(io::Error::last_os_error()).context("mincore failed");
        }
        Ok(Self { pages: pages.into_iter().map(|page| page & 1 == 1).collect() })
    }

    pub fn bytes(&self) -> u64 {
        (self.pages.iter().filter(|&&cached| cached).count() * rustix::param::page_size()) as u64
    }

    pub fn is_whole(&self) -> bool {
        is_cached(&self.pages)
    }

    pub fn covers(&self, bytes: Range<u64>) -> bool {
        let page = rustix::param::page_size();
        let pages = bytes.start as usize / page..(bytes.end as usize).div_ceil(page);
        self.pages.get(pages).is_some_and(is_cached)
    }
}

/// Up to one page in 32 may be missing: some machines reclaim a few idle pages every second.
fn is_cached(pages: &[bool]) -> bool {
    pages.iter().filter(|&&cached| !cached).count() <= pages.len() / 32
}

/// Returns once no page of the file is cached.
pub fn evict(path: &Path) -> Result<()> {
    let file = open(path)?;
    // Dirty pages stay. Read-only filesystems have none, and may refuse the call.
    let _ = file.sync_data();
    wait_until(&format!("{} to leave the cache", path.display()), || {
        rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
        Ok(Residency::of(path)?.bytes() == 0)
    })
}

/// A file that stays cached until this is dropped, even on a machine that reclaims idle pages.
pub struct Pinned {
    _mapping: Mapping,
}

impl Pinned {
    pub fn new(path: &Path) -> Result<Self> {
        let mapping = Mapping::new(&open(path)?)?;
        // SAFETY: the range is mapped.
        unsafe { rustix::mm::mlock(mapping.start, mapping.length) }?;
        Ok(Self { _mapping: mapping })
    }
}

fn open(path: &Path) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOATIME | OFlags::CLOEXEC;
    let file = rustix::fs::open(path, flags, Mode::empty());
    Ok(file.with_context(|| format!("cannot open {}", path.display()))?.into())
}

/// A whole file, mapped for reading.
pub(crate) struct Mapping {
    start: *mut libc::c_void,
    length: usize,
}

// SAFETY: the memory is read-only, and belongs to no thread.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn new(file: &File) -> Result<Self> {
        let length = usize::try_from(file.metadata()?.len())?;
        // SAFETY: the kernel picks the address, so no memory in use is replaced.
        let start = unsafe {
            rustix::mm::mmap(ptr::null_mut(), length, ProtFlags::READ, MapFlags::SHARED, file, 0)
        };
        Ok(Self { start: start.context("cannot map a file")?, length })
    }

    /// Keeps each page in memory from its first use on.
    pub fn pin(&self) -> Result<()> {
        // SAFETY: the range is mapped.
        Ok(unsafe { rustix::mm::mlock_with(self.start, self.length, MlockFlags::ONFAULT) }?)
    }

    /// # Safety
    /// Nobody may change the file meanwhile.
    pub unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: the range is mapped for as long as `self` lives, and the caller keeps it constant.
        unsafe { slice::from_raw_parts(self.start.cast(), self.length) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and no borrow of it is left.
        let _ = unsafe { rustix::mm::munmap(self.start, self.length) };
    }
}
