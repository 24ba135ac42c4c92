//! The pages that a job uses of one file.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::pages::PageRange;
use super::recurrence::Recurrence;
use crate::engine::tuning::learning::{SCATTERED_EXTENTS, SCATTERED_PAGES};
use crate::engine::tuning::profile::{EXTENT_PAGES, MAX_FILE_EXTENTS};

/// Neighbouring pages that are needed together.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub pages: PageRange,
    /// Its place in the launch's order of need.
    pub place: u32,
    pub recurrence: Recurrence,
}

/// Extents in the order of their pages. None is empty, and none overlaps another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PageMap(SmallVec<[Extent; 1]>);

/// Pages that two maps treat alike, with the extent that each has for them.
pub struct Piece<'a> {
    pub pages: PageRange,
    pub old: Option<&'a Extent>,
    pub new: Option<&'a Extent>,
}

impl PageMap {
    pub fn extents(&self) -> &[Extent] {
        &self.0
    }

    pub fn pages(&self) -> u32 {
        self.0.iter().map(|extent| extent.pages.count()).sum()
    }

    pub fn extent_at(&self, page: u32) -> Option<&Extent> {
        let at = self.0.partition_point(|extent| extent.pages.end <= page);
        self.0.get(at).filter(|extent| extent.pages.start <= page)
    }

    /// The first pages of `wanted` that the map lacks, and no more than fit in an extent.
    pub fn first_gap(&self, wanted: PageRange) -> Option<PageRange> {
        let mut gap = wanted;
        let from = self.0.partition_point(|extent| extent.pages.end <= wanted.start);
        for extent in &self.0[from..] {
            if extent.pages.start > gap.start || gap.start >= gap.end {
                gap.end = gap.end.min(extent.pages.start);
                break;
            }
            gap.start = extent.pages.end;
        }
        gap.end = gap.end.min(gap.start.saturating_add(EXTENT_PAGES));
        (gap.count() > 0).then_some(gap)
    }

    /// Adds pages that the map lacks. Returns false if it has no room for them.
    pub fn insert(&mut self, new: Extent) -> bool {
        let at = self.0.partition_point(|extent| extent.pages.end <= new.pages.start);
        let joins = |old: &Extent| {
            old.pages.end == new.pages.start
                && (old.place, old.recurrence) == (new.place, new.recurrence)
                && new.pages.end - old.pages.start <= EXTENT_PAGES
        };
        if at > 0 && joins(&self.0[at - 1]) {
            self.0[at - 1].pages.end = new.pages.end;
        } else if self.0.len() < MAX_FILE_EXTENTS {
            self.0.insert(at, new);
        } else {
            return false;
        }
        true
    }

    /// Keeps the extents for which `change` returns true. It must leave their pages alone.
    pub fn retain_mut(&mut self, mut change: impl FnMut(&mut Extent) -> bool) {
        self.0.retain(|extent| change(extent));
    }

    /// The map after each range has been put through `moved`, within a file of `size` pages.
    pub fn moved(&self, size: u32, moved: impl Fn(PageRange) -> PageRange) -> Self {
        let within = |extent: &Extent| Extent {
            pages: moved(extent.pages).within(PageRange::head(size)),
            ..*extent
        };
        self.0.iter().map(within).collect()
    }

    /// Cuts both maps wherever an extent of either starts or ends.
    pub fn pieces<'a>(&'a self, new: &'a Self) -> impl Iterator<Item = Piece<'a>> {
        let mut olds = self.0.iter().peekable();
        let mut news = new.0.iter().peekable();
        let mut done = 0;
        std::iter::from_fn(move || {
            olds.next_if(|extent| extent.pages.end <= done);
            news.next_if(|extent| extent.pages.end <= done);
            let next = [olds.peek().copied(), news.peek().copied()];
            let start = next.iter().flatten().map(|extent| extent.pages.start).min()?.max(done);
            let has_begun = |extent: &&Extent| extent.pages.start <= start;
            let edge = |it: &&Extent| if has_begun(it) { it.pages.end } else { it.pages.start };
            done = next.iter().flatten().map(edge).min()?;
            let [old, new] = next.map(|extent| extent.filter(has_begun));
            Some(Piece { pages: PageRange { start, end: done }, old, new })
        })
    }
}

/// Where extents overlap, the earlier one keeps the pages.
impl FromIterator<Extent> for PageMap {
    fn from_iter<I: IntoIterator<Item = Extent>>(extents: I) -> Self {
        let mut map = Self::default();
        for extent in extents {
            let mut rest = extent.pages;
            while let Some(pages) = map.first_gap(rest) {
                rest.start = pages.end;
                if !map.insert(Extent { pages, ..extent }) {
                    return map;
                }
            }
        }
        map
    }
}

/// How many pages the `wanted` pieces have.
pub fn pages_where<'a>(
    pieces: impl Iterator<Item = Piece<'a>>,
    wanted: impl Fn(&Piece<'a>) -> bool,
) -> u32 {
    pieces.filter(wanted).map(|piece| piece.pages.count()).sum()
}

/// Whether these ranges, which come in order, look like random reads.
pub fn is_scattered(ranges: impl Iterator<Item = PageRange>) -> bool {
    let mut islands = 0;
    let mut pages = 0;
    let mut end = None;
    for range in ranges {
        islands += usize::from(end != Some(range.start));
        pages += range.count() as usize;
        end = Some(range.end);
    }
    islands >= SCATTERED_EXTENTS && pages <= islands * SCATTERED_PAGES as usize
}
