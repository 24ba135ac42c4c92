//! The prefetched pages that wait for their use.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use crate::clock::Moment;
use crate::engine::{LaunchId, PageRange, PageSet, Source};
use crate::predict::FileId;
use crate::prefetch::outcome::{Fetched, InodeTag, Origin};

/// Pages are filed in blocks of this many, so that a touch of a large file visits few of them.
const BLOCK_PAGES: u32 = 256;

/// A file, a block of it, the launch that the pages were read for, and what asked for them.
pub type Key = (FileId, u32, LaunchId, Source);

pub struct Holding {
    pages: PageSet,
    pub origin: Arc<Origin>,
    /// When the latest of them were requested.
    pub at: Moment,
    /// Keeps the pages checked for eviction.
    waiting: Vec<Arc<()>>,
}

/// Pages of a holding.
pub struct Taken {
    pub file: FileId,
    pub pages: PageSet,
    pub origin: Arc<Origin>,
}

impl Holding {
    fn part(&self, file: FileId, range: PageRange) -> Taken {
        let pages = self.pages.ranges().iter().map(|held| held.within(range)).collect();
        Taken { file, pages, origin: self.origin.clone() }
    }
}

#[derive(Default)]
pub struct Holdings {
    blocks: BTreeMap<Key, Holding>,
    /// May name files that have no holding any more.
    files: HashMap<InodeTag, FileId>,
}

impl Holdings {
    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn file_of(&self, inode: InodeTag) -> Option<FileId> {
        self.files.get(&inode).copied()
    }

    /// Files `pages`, which are some of the fetched ones. Calls `created` with each new key.
    pub fn add(&mut self, fetched: &Fetched, pages: &PageSet, mut created: impl FnMut(Key)) {
        if self.files.len() > 2 * self.blocks.len() + 1024 {
            self.files = self.blocks.iter().map(|(key, it)| (it.origin.inode, key.0)).collect();
        }
        let origin = &fetched.origin;
        self.files.insert(origin.inode, fetched.file);
        for &range in pages.ranges() {
            for block in range.start / BLOCK_PAGES..=(range.end - 1) / BLOCK_PAGES {
                let key = (fetched.file, block, origin.requester.launch, origin.source.clone());
                let holding = self.blocks.entry(key).or_insert_with_key(|key| {
                    created(key.clone());
                    let origin = origin.clone();
                    Holding {
                        pages: PageSet::default(),
                        origin,
                        at: Moment::default(),
                        waiting: Vec::new(),
                    }
                });
                let start = block * BLOCK_PAGES;
                let part =
                    range.within(PageRange { start, end: start.saturating_add(BLOCK_PAGES) });
                holding.pages.insert(part);
                holding.at = fetched.at;
                let is_new = |token: &&Arc<()>| {
                    !holding.waiting.last().is_some_and(|last| Arc::ptr_eq(last, token))
                };
                holding.waiting.extend(fetched.waiting.as_ref().filter(is_new).cloned());
            }
        }
    }

    /// Takes `range` out of those of the file's holdings that `picks`.
    pub fn take(
        &mut self,
        file: FileId,
        range: PageRange,
        mut picks: impl FnMut(&Holding) -> bool,
    ) -> Vec<Taken> {
        let mut taken = Vec::new();
        let emptied = self.blocks.extract_if(keys(file, range), |_, holding| {
            if picks(holding) {
                taken.extend(Some(holding.part(file, range)).filter(|it| !it.pages.is_empty()));
                holding.pages.remove(range);
            }
            holding.pages.is_empty()
        });
        emptied.for_each(drop);
        taken
    }

    pub fn has_pages_of(&self, file: FileId) -> bool {
        self.blocks.range(keys(file, PageRange::ALL)).next().is_some()
    }

    /// All that is held of the file. It stays held.
    pub fn of_file(&self, file: FileId) -> Vec<Taken> {
        let held = self.blocks.range(keys(file, PageRange::ALL));
        held.map(|(_, holding)| holding.part(file, PageRange::ALL)).collect()
    }

    /// Takes all of one holding.
    pub fn remove(&mut self, key: &Key) -> Option<Taken> {
        let Holding { pages, origin, .. } = self.blocks.remove(key)?;
        Some(Taken { file: key.0, pages, origin })
    }

    pub fn bytes(&self, key: &Key) -> u64 {
        self.blocks.get(key).map_or(0, |holding| holding.pages.bytes())
    }

    /// The fetched pages that are not held already.
    pub fn lacking(&self, fetched: &Fetched) -> PageSet {
        let mut pages = fetched.pages.clone();
        let Origin { inode, requester, .. } = &*fetched.origin;
        for &range in fetched.pages.ranges() {
            for (&(_, _, launch, _), holding) in self.blocks.range(keys(fetched.file, range)) {
                if holding.origin.inode == *inode || launch == requester.launch {
                    holding.pages.ranges().iter().for_each(|&held| _ = pages.remove(held));
                }
            }
        }
        pages
    }
}

/// No launch has the first or the last id, so any source will do for the bounds.
fn keys(file: FileId, range: PageRange) -> std::ops::RangeInclusive<Key> {
    let first = range.start / BLOCK_PAGES;
    let last = first.max(range.end.saturating_sub(1) / BLOCK_PAGES);
    (file, first, LaunchId(0), Source::Planner)..=(file, last, LaunchId(u64::MAX), Source::Planner)
}
