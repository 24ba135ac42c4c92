//! Storage that delivers a file in *units*: a read of any page costs as much as one of the whole unit.
//!
//! A snapshotter downloads and unpacks a chunk, and a compressed filesystem unpacks a block. Two
//! reads of one unit that arrive together can each pay for all of it. So a piece never ends
//! within a unit, and a snapshotter is asked for the rest of a unit only once its first read has come.

use std::os::fd::OwnedFd;

use foldhash::HashMap;
use hashlink::LruCache;

use crate::engine::{PageRange, PageSet};
use crate::prefetch::Skip;
use crate::prefetch::outcome::InodeTag;
use crate::trace::PAGE;

/// A hung snapshotter can hold no more requests than this.
const MAX_PARKED: usize = 8192;
/// So many fetched units are remembered. A forgotten one only goes through the gate again.
const MAX_UNITS: usize = 4096;
/// squashfs allows no larger block.
const LARGEST_BLOCK: u64 = 1 << 20;

/// The block size of the squashfs that holds the file, in pages.
pub fn squashfs_block(file: &OwnedFd) -> u32 {
    let bytes = rustix::fs::fstatfs(file).ok().and_then(|it| u64::try_from(it.f_bsize).ok());
    (bytes.unwrap_or(PAGE).clamp(PAGE, LARGEST_BLOCK) / PAGE) as u32
}

/// The first `room` of the missing pages, and the others that lie in the same units.
pub fn first_piece(missing: &PageSet, room: u32, unit: u32) -> PageSet {
    let piece = missing.split(room).next().unwrap_or_default();
    let Some(last) = piece.ranges().last() else { return piece };
    let end = last.end.checked_next_multiple_of(unit).unwrap_or(u32::MAX);
    missing.ranges().iter().map(|range| range.within(PageRange::head(end))).collect()
}

/// The unit that holds the first of these pages, in a file of `size` bytes.
pub fn unit_of(pages: &PageSet, unit: u32, size: u64) -> PageRange {
    let start = pages.ranges().first().map_or(0, |range| range.start - range.start % unit);
    let file_pages = u32::try_from(size.div_ceil(PAGE)).unwrap_or(u32::MAX);
    PageRange { start, end: start.saturating_add(unit).min(file_pages) }
}

/// A plan asks for a large file piece by piece, in the order of need, so many requests can lie in
/// one unit. The first fetches it, and the others are parked here until it has come.
pub struct Gate<T> {
    in_flight: HashMap<UnitKey, Vec<T>>,
    parked: usize,
    fetched: LruCache<UnitKey, ()>,
}

/// A file, and the first page of one of its units.
pub type UnitKey = (InodeTag, u32);

#[derive(Debug, PartialEq)]
pub enum Entry {
    /// The caller is to fetch the unit, and then to call [`Gate::leave`].
    First,
    Fetched,
    Parked,
}

impl<T> Default for Gate<T> {
    fn default() -> Self {
        Self { in_flight: HashMap::default(), parked: 0, fetched: LruCache::new(MAX_UNITS) }
    }
}

impl<T> Gate<T> {
    pub fn enter(&mut self, key: UnitKey, request: impl FnOnce() -> T) -> Result<Entry, Skip> {
        if self.fetched.contains_key(&key) {
            return Ok(Entry::Fetched);
        }
        let Some(parked) = self.in_flight.get_mut(&key) else {
            self.in_flight.insert(key, Vec::new());
            return Ok(Entry::First);
        };
        if self.parked == MAX_PARKED {
            return Err(Skip::QueueFull);
        }
        self.parked += 1;
        parked.push(request());
        Ok(Entry::Parked)
    }

    /// Returns the requests that were parked for the unit.
    pub fn leave(&mut self, key: UnitKey, has_come: bool) -> Vec<T> {
        if has_come {
            self.fetched.insert(key, ());
        }
        let parked = self.in_flight.remove(&key).unwrap_or_default();
        self.parked -= parked.len();
        parked
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(ranges: &[(u32, u32)]) -> PageSet {
        ranges.iter().map(|&(start, end)| PageRange { start, end }).collect()
    }

    #[test]
    fn a_piece_ends_where_a_unit_does() {
        let missing = set(&[(10, 20), (60, 70), (200, 300)]);
        assert_eq!(first_piece(&missing, 1, 64), set(&[(10, 20), (60, 64)]));
        assert_eq!(first_piece(&missing, 20, 64), set(&[(10, 20), (60, 70)]));
        assert_eq!(first_piece(&missing, 10, 1), set(&[(10, 20)]));
        assert_eq!(first_piece(&set(&[(u32::MAX - 2, u32::MAX)]), 1, 64).count(), 2);
    }

    #[test]
    fn the_last_unit_is_as_short_as_the_file() {
        let pages = |page| unit_of(&set(&[(page, page + 1)]), 64, 100 * PAGE).count();
        assert_eq!([pages(63), pages(70)], [64, 36]);
    }

    #[test]
    fn one_request_fetches_a_unit_and_another_tries_again_if_that_fails() {
        let mut gate = Gate::default();
        let [unit, other] = [0, 1024].map(|page| (InodeTag::of(b"/a", 1), page));
        let entries = [unit, unit, other].map(|key| gate.enter(key, || 7).unwrap());
        assert_eq!(entries, [Entry::First, Entry::Parked, Entry::First]);
        assert_eq!(gate.leave(unit, false), [7]);
        assert_eq!(gate.enter(unit, || 8), Ok(Entry::First));
        assert!(gate.leave(unit, true).is_empty());
        assert_eq!(gate.enter(unit, || 9), Ok(Entry::Fetched));
        assert_eq!((0..=MAX_PARKED).filter(|_| gate.enter(other, || 0).is_err()).count(), 1);
    }
}
