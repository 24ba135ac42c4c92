//! What a predictor keeps for each file.

use std::collections::hash_map::Entry;
use std::hash::{Hash, Hasher};

use foldhash::HashMap;
use smallvec::{Array, SmallVec};

use super::{Context, FileId};

/// The most successors that any predictor lists for one file.
pub const MAX_SUCCESSORS: usize = 4096;

/// Whose references share a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Anyone,
    Program,
    ProgramAndUser,
}

/// Up to three ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key([u32; 3]);

impl Key {
    pub fn new(ids: [u32; 3]) -> Self {
        Self(ids)
    }
}

impl Hash for Key {
    /// As two integers, which is quicker than as a slice.
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let [a, b, c] = self.0;
        (u64::from(a) << 32 | u64::from(b), c).hash(hasher);
    }
}

impl Scope {
    /// The key of the stream's latest file. None at a stream's start, or without a needed program.
    pub fn key(self, context: Context<'_>) -> Option<Key> {
        let FileId(file) = context.history.back(0)?;
        Some(Key::new(match self {
            Self::Anyone => [file, 0, 0],
            Self::Program => [file, context.program?.0.0, 0],
            Self::ProgramAndUser => [file, context.program?.0.0, context.uid],
        }))
    }
}

/// A value of a [`Table`].
pub trait Record {
    /// The bytes that it owns on the heap.
    fn heap(&self) -> usize {
        0
    }
}

impl Record for FileId {}

impl<A: Array> Record for SmallVec<A> {
    fn heap(&self) -> usize {
        if self.spilled() { self.capacity() * size_of::<A::Item>() } else { 0 }
    }
}

/// A map that knows its size. It cannot be iterated, so no result depends on a hash's seed.
pub struct Table<R> {
    records: HashMap<Key, R>,
    heap: usize,
}

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self { records: HashMap::default(), heap: 0 }
    }
}

impl<R: Record> Table<R> {
    pub fn get(&self, key: Option<Key>) -> Option<&R> {
        self.records.get(&key?)
    }

    /// Changes the record of `key`, or adds its `first`. Does nothing without a key.
    pub fn update(
        &mut self,
        key: Option<Key>,
        first: impl FnOnce() -> R,
        change: impl FnOnce(&mut R),
    ) {
        match key.map(|key| self.records.entry(key)) {
            Some(Entry::Occupied(entry)) => {
                let record = entry.into_mut();
                self.heap -= record.heap();
                change(record);
                self.heap += record.heap();
            }
            Some(Entry::Vacant(entry)) => self.heap += entry.insert(first()).heap(),
            None => {}
        }
    }

    pub fn footprint(&self) -> usize {
        // The map keeps an eighth of its buckets free, and a control byte for each.
        self.records.capacity() * 8 / 7 * (size_of::<(Key, R)>() + 1) + self.heap
    }
}

/// Puts `item` first in a list of at most `limit` items, dropping the oldest.
pub fn push_front<A: Array<Item: Copy>>(list: &mut SmallVec<A>, item: A::Item, limit: usize) {
    list.truncate(limit - 1);
    list.insert(0, item);
}

/// The most frequent of `files` and its count. Ties go to the earliest.
pub fn most_frequent(files: impl Iterator<Item = FileId> + Clone) -> Option<(FileId, usize)> {
    let mut best = None;
    let mut most = 0;
    let mut left = files.clone().count();
    let mut rest = files;
    while left > most {
        let file = rest.next()?;
        let count = 1 + rest.clone().filter(|&other| other == file).count();
        if count > most {
            (best, most) = (Some(file), count);
        }
        left -= 1;
    }
    Some((best?, most))
}
