//! The prefetched pages that wait for their use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use crate::engine::{LaunchId, PageRange, PageSet};
use crate::predict::FileId;
use crate::prefetch::latency::Latency;
use crate::prefetch::outcome::{Fetched, InodeTag};

/// Pages are filed in blocks of this many, so that a touch of a large file visits few of them.
const BLOCK_PAGES: u32 = 256;

/// A file, a block of it, and the launch that the pages were read for.
pub type Key = (FileId, u32, LaunchId);

pub struct Holding {
    pages: PageSet,
    pub inode: InodeTag,
    /// When the latest of them were requested.
    pub at: u64,
    /// How often the launch would have waited for the disk to get these pages itself.
    reads: f32,
    latency: Latency,
    pub observable: bool,
    /// Keeps the pages checked for eviction.
    waiting: Vec<Arc<()>>,
}

/// Pages that have been taken out of a holding.
#[derive(Clone, Copy)]
pub struct Taken {
    pub launch: LaunchId,
    pub pages: u32,
    /// The waiting that they spare a launch which uses them.
    pub worth: Duration,
    /// About when they were in the cache.
    pub arrived_by: u64,
}

impl Holding {
    fn take(&mut self, launch: LaunchId, range: PageRange) -> Taken {
        let before = self.pages.count();
        let pages = self.pages.remove(range);
        let reads = self.reads * pages as f32 / before.max(1) as f32;
        self.reads = (self.reads - reads).max(0.0);
        let latency = self.latency.get();
        let arrived_by = self.at.saturating_add(latency.as_nanos() as u64);
        Taken { launch, pages, worth: latency.mul_f32(reads), arrived_by }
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
            self.files = self.blocks.iter().map(|(key, holding)| (holding.inode, key.0)).collect();
        }
        self.files.insert(fetched.inode, fetched.file);
        let reads_per_page = fetched.reads as f32 / fetched.pages.count().max(1) as f32;
        for &range in pages.ranges() {
            for block in range.start / BLOCK_PAGES..=(range.end - 1) / BLOCK_PAGES {
                let key = (fetched.file, block, fetched.requester.launch);
                let holding = self.blocks.entry(key).or_insert_with(|| {
                    created(key);
                    Holding {
                        pages: PageSet::default(),
                        inode: fetched.inode,
                        at: 0,
                        reads: 0.0,
                        latency: fetched.latency.clone(),
                        observable: fetched.observable,
                        waiting: Vec::new(),
                    }
                });
                let start = block * BLOCK_PAGES;
                let part =
                    range.within(PageRange { start, end: start.saturating_add(BLOCK_PAGES) });
                holding.pages.insert(part);
                holding.at = fetched.at;
                holding.reads += reads_per_page * part.count() as f32;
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
        mut picks: impl FnMut(LaunchId, &Holding) -> bool,
    ) -> Vec<Taken> {
        let mut taken = Vec::new();
        let emptied = self.blocks.extract_if(keys(file, range), |&(.., launch), holding| {
            if picks(launch, holding) {
                taken.extend(Some(holding.take(launch, range)).filter(|it| it.pages > 0));
            }
            holding.pages.is_empty()
        });
        emptied.for_each(drop);
        taken
    }

    /// Takes all of one holding.
    pub fn remove(&mut self, key: Key) -> Option<Taken> {
        self.blocks.remove(&key).map(|mut holding| holding.take(key.2, PageRange::ALL))
    }

    pub fn bytes(&self, key: Key) -> u64 {
        self.blocks.get(&key).map_or(0, |holding| holding.pages.bytes())
    }

    /// Those of the fetched pages that are not held already.
    pub fn lacking(&self, fetched: &Fetched) -> PageSet {
        let mut pages = fetched.pages.clone();
        for &range in fetched.pages.ranges() {
            for (&(.., launch), holding) in self.blocks.range(keys(fetched.file, range)) {
                if holding.inode == fetched.inode || launch == fetched.requester.launch {
                    holding.pages.ranges().iter().for_each(|&held| _ = pages.remove(held));
                }
            }
        }
        pages
    }
}

fn keys(file: FileId, range: PageRange) -> std::ops::RangeInclusive<Key> {
    let first = range.start / BLOCK_PAGES;
    let last = first.max(range.end.saturating_sub(1) / BLOCK_PAGES);
    (file, first, LaunchId(0))..=(file, last, LaunchId(u64::MAX))
}
