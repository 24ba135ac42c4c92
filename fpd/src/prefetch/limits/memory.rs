//! How much of the page cache may be filled on behalf of a cgroup with a memory limit.
//!
//! Pages that we read are charged to us, so the cgroup's own reclaim never takes them back. All that
//! was lately read for a cgroup therefore counts against a share of its limit.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use foldhash::HashMap;
use hashlink::LinkedHashMap;

use crate::clock::Moment;
use crate::engine::PageSet;
use crate::predict::FileId;
use crate::prefetch::sys::cgroup::{CgroupId, MemoryLimit};

/// The room under a limit is divided by this. The rest is for the memory that the launch has yet to
/// allocate, and for what it reads itself.
const SHARE: u64 = 2;
/// A launch that plans more than there is room for fills its limit by itself, and what we add would
/// come on top. It gets only a small [window](super::window).
const SHARE_IF_TOO_LARGE: u64 = 8;
/// Pages count for this long. Nothing tells when they are evicted.
const COUNTED_FOR: Duration = Duration::from_secs(600);
/// Past this many files, the oldest stop counting early.
const MAX_FILES: usize = 32_768;

#[derive(Default)]
pub struct MemoryShares {
    /// Oldest first. Pages that are read again were evicted meanwhile, and count once.
    files: LinkedHashMap<(CgroupId, FileId), (PageSet, Moment)>,
    bytes: HashMap<CgroupId, u64>,
}

impl MemoryShares {
    /// Counts the pages against each limit, unless one has no room for them.
    pub fn take(
        &mut self,
        limits: &[MemoryLimit],
        planned_bytes: u64,
        file: FileId,
        pages: &PageSet,
        now: Moment,
    ) -> bool {
        self.expire(now);
        let mut changes = Vec::new();
        for limit in limits {
            let known = self.files.get(&(limit.cgroup, file));
            let mut all = known.map(|(pages, _)| pages.clone()).unwrap_or_default();
            let before = all.bytes();
            all.add(pages);
            let total = self.bytes.get(&limit.cgroup).unwrap_or(&0) + all.bytes() - before;
            let share = if planned_bytes <= limit.room { SHARE } else { SHARE_IF_TOO_LARGE };
            if all.bytes() > before && total > limit.room / share {
                return false;
            }
            changes.push((limit.cgroup, all, total));
        }
        for (cgroup, all, total) in changes {
            self.files.insert((cgroup, file), (all, now));
            self.bytes.insert(cgroup, total);
        }
        true
    }

    /// These pages have left the cache.
    pub fn release(&mut self, cgroups: &[CgroupId], file: FileId, gone: &PageSet) {
        for &cgroup in cgroups {
            if let Some((pages, _)) = self.files.get_mut(&(cgroup, file)) {
                let before = pages.bytes();
                gone.ranges().iter().for_each(|&range| _ = pages.remove(range));
                let freed = before - pages.bytes();
                self.bytes.entry(cgroup).and_modify(|bytes| *bytes = bytes.saturating_sub(freed));
            }
        }
    }

    fn expire(&mut self, now: Moment) {
        while let Some((&(cgroup, _), (pages, at))) = self.files.front()
            && (self.files.len() > MAX_FILES || now - *at >= COUNTED_FOR)
        {
            let left = self.bytes.remove(&cgroup).unwrap_or(0).saturating_sub(pages.bytes());
            if left > 0 {
                self.bytes.insert(cgroup, left);
            }
            self.files.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::PageRange;

    const MIB: u64 = 1 << 20;

    /// How many of these files of 1 MiB a launch gets in a cgroup with room for 16.
    fn launch(shares: &mut MemoryShares, files: std::ops::Range<u32>, now: Moment) -> usize {
        let limits = [MemoryLimit { room: 16 * MIB, ..MemoryLimit::default() }];
        let planned = files.len() as u64 * MIB;
        let pages = PageRange::head(256).into();
        files.filter(|&file| shares.take(&limits, planned, FileId(file), &pages, now)).count()
    }

    #[test]
    fn the_launches_of_a_cgroup_share_half_its_room_and_a_repeat_costs_nothing() {
        let mut shares = MemoryShares::default();
        let now = Moment::from_nanos(1 << 60);
        assert_eq!(launch(&mut shares, 0..6, now), 6);
        assert_eq!(launch(&mut shares, 10..16, now), 2);
        assert_eq!(launch(&mut shares, 0..6, now), 6);
        assert_eq!(launch(&mut shares, 20..26, now + COUNTED_FOR), 6);
    }

    #[test]
    fn a_launch_that_cannot_fit_gets_its_start_and_then_as_much_as_it_leaves_behind() {
        let (shares, now) = (&mut MemoryShares::default(), Moment::from_nanos(1 << 60));
        assert_eq!(launch(shares, 0..64, now), 2);
        shares.release(&[CgroupId::default()], FileId(0), &PageRange::head(256).into());
        assert_eq!(launch(shares, 2..64, now), 1);
    }
}
