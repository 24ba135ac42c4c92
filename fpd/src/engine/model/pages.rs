//! Sets of a file's pages.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::trace::PAGE;

/// The pages from `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PageRange {
    pub start: u32,
    pub end: u32,
}

impl PageRange {
    pub const ALL: Self = Self::head(u32::MAX);

    /// The first `pages` pages.
    pub const fn head(pages: u32) -> Self {
        Self { start: 0, end: pages }
    }

    pub fn count(self) -> u32 {
        self.end.saturating_sub(self.start)
    }

    pub fn within(self, other: Self) -> Self {
        Self { start: self.start.max(other.start), end: self.end.min(other.end) }
    }

    /// Where the range lies once a file that is read at its end has gone from `old` to `new` pages.
    /// A header, and anything else in its first half, stays where it is.
    pub fn following_end(self, old: u32, new: u32) -> Self {
        if self.start == 0 || self.end <= old / 2 {
            return self;
        }
        let follow = |page: u32| new.saturating_sub(old.saturating_sub(page));
        Self { start: follow(self.start), end: follow(self.end) }
    }

    /// In pieces of at most `pages`.
    pub fn chunks(self, pages: u32) -> impl Iterator<Item = Self> {
        let pages = pages.max(1);
        (self.start..self.end)
            .step_by(pages as usize)
            .map(move |start| Self { start, end: start.saturating_add(pages).min(self.end) })
    }
}

/// How many pages hold `bytes`.
pub fn pages_for(bytes: u64) -> u32 {
    u32::try_from(bytes.div_ceil(PAGE)).unwrap_or(u32::MAX)
}

/// Whether a file that has gone from `old` to `new` pages is likely to be laid out much as it was.
pub fn is_similar_length(old: u32, new: u32) -> bool {
    old > 0 && old.abs_diff(new) <= old / 8
}

/// Ranges in order, none empty, none touching another. Stored as `[start, end]` pairs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Vec<[u32; 2]>", into = "Vec<[u32; 2]>")]
pub struct PageSet(SmallVec<[PageRange; 2]>);

impl PageSet {
    pub fn ranges(&self) -> &[PageRange] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|range| range.count()).sum()
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.count()) * PAGE
    }

    pub fn insert(&mut self, mut new: PageRange) {
        if new.count() == 0 {
            return;
        }
        let from = self.0.partition_point(|range| range.end < new.start);
        let to = self.0.partition_point(|range| range.start <= new.end);
        if from == to {
            return self.0.insert(from, new);
        }
        new.start = new.start.min(self.0[from].start);
        new.end = new.end.max(self.0[to - 1].end);
        self.0[from] = new;
        self.0.drain(from + 1..to);
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|&range| self.insert(range));
    }

    /// Takes `gone` out, and returns how many of its pages were in.
    pub fn remove(&mut self, gone: PageRange) -> u32 {
        let from = self.0.partition_point(|range| range.end <= gone.start);
        let to = self.0.partition_point(|range| range.start < gone.end);
        if from >= to || gone.count() == 0 {
            return 0;
        }
        let before = PageRange { start: self.0[from].start, end: gone.start };
        let after = PageRange { start: gone.end, end: self.0[to - 1].end };
        let removed = self.0.drain(from..to).map(|range| range.within(gone).count()).sum();
        self.insert(before);
        self.insert(after);
        removed
    }

    /// The part of `wanted` that is not in the set.
    pub fn lacks(&self, wanted: PageRange) -> Self {
        let mut lacking = Self::from(wanted);
        let from = self.0.partition_point(|range| range.end <= wanted.start);
        for &range in self.0[from..].iter().take_while(|range| range.start < wanted.end) {
            lacking.remove(range);
        }
        lacking
    }

    /// In sets of at most `pages`, in order.
    pub fn split(&self, pages: u32) -> impl Iterator<Item = Self> {
        let mut chunks = self.0.iter().flat_map(move |range| range.chunks(pages)).peekable();
        std::iter::from_fn(move || {
            let mut part = Self::from(chunks.next()?);
            let mut count = part.count();
            while let Some(next) = chunks.next_if(|next| count + next.count() <= pages) {
                count += next.count();
                part.insert(next);
            }
            Some(part)
        })
    }
}

impl From<PageRange> for PageSet {
    fn from(range: PageRange) -> Self {
        [range].into_iter().collect()
    }
}

impl FromIterator<PageRange> for PageSet {
    fn from_iter<I: IntoIterator<Item = PageRange>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

impl From<Vec<[u32; 2]>> for PageSet {
    fn from(mut pairs: Vec<[u32; 2]>) -> Self {
        // Inserting in order only ever appends.
        pairs.sort_unstable();
        pairs.into_iter().map(|[start, end]| PageRange { start, end }).collect()
    }
}

impl From<PageSet> for Vec<[u32; 2]> {
    fn from(set: PageSet) -> Self {
        set.0.iter().map(|range| [range.start, range.end]).collect()
    }
}
