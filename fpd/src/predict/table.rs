//! What a predictor keeps for each file.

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

/// A value of a [`Table`]. The default one fills places that are not in use.
pub trait Record: Default {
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
///
/// A key starts with a file, and most files have a single record. So each file's first record lies
/// in an array at the file's id, which needs neither the key nor a hash table's free room. The
/// other records, and those of ids too sparse for an array, are hashed.
pub struct Table<R> {
    direct: Vec<R>,
    /// A bit for each place of `direct` that is in use.
    used: Vec<u64>,
    /// The rest of each direct record's key. It stays empty while all of those are zeros.
    rests: Vec<[u32; 2]>,
    hashed: HashMap<Key, R>,
    records: usize,
    heap: usize,
}

/// The array may have this many places for each record, beyond a few to start with.
const PLACES_PER_RECORD: usize = 2;
const FIRST_PLACES: usize = 64;

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self {
            direct: Vec::new(),
            used: Vec::new(),
            rests: Vec::new(),
            hashed: HashMap::default(),
            records: 0,
            heap: 0,
        }
    }
}

impl<R: Record> Table<R> {
    #[inline]
    pub fn get(&self, key: Option<Key>) -> Option<&R> {
        let key = key?;
        self.place(key).map(|place| &self.direct[place]).or_else(|| self.hashed.get(&key))
    }

    /// Changes the record of `key`, or adds its `first`. Does nothing without a key.
    #[inline]
    pub fn update(
        &mut self,
        key: Option<Key>,
        first: impl FnOnce() -> R,
        change: impl FnOnce(&mut R),
    ) {
        let Some(key) = key else { return };
        let known = match self.place(key) {
            Some(place) => Some(&mut self.direct[place]),
            None => self.hashed.get_mut(&key),
        };
        let Some(record) = known else { return self.insert(key, first()) };
        self.heap -= record.heap();
        change(record);
        self.heap += record.heap();
    }

    pub fn footprint(&self) -> usize {
        // The map keeps an eighth of its buckets free, and a control byte for each.
        let hashed = self.hashed.capacity() * 8 / 7 * (size_of::<(Key, R)>() + 1);
        let direct = self.direct.capacity() * size_of::<R>()
            + self.used.capacity() * size_of::<u64>()
            + self.rests.capacity() * size_of::<[u32; 2]>();
        hashed + direct + self.heap
    }

    #[inline]
    fn is_used(&self, place: usize) -> bool {
        self.used.get(place / 64).is_some_and(|bits| bits >> (place % 64) & 1 == 1)
    }

    /// Where the array has the record of this key, if it does.
    #[inline]
    fn place(&self, Key([file, rest @ ..]): Key) -> Option<usize> {
        let place = file as usize;
        let stored = self.rests.get(place).copied().unwrap_or_default();
        (self.is_used(place) && stored == rest).then_some(place)
    }

    fn insert(&mut self, key: Key, record: R) {
        let Key([file, rest @ ..]) = key;
        let place = file as usize;
        self.records += 1;
        self.heap += record.heap();
        if self.is_used(place) || place >= FIRST_PLACES + PLACES_PER_RECORD * self.records {
            self.hashed.insert(key, record);
            return;
        }
        *reach(&mut self.direct, place) = record;
        *reach(&mut self.used, place / 64) |= 1 << (place % 64);
        if rest != [0; 2] {
            *reach(&mut self.rests, place) = rest;
        }
    }
}

/// The item at `place`, after lengthening the array if need be. It grows by an eighth at a time,
/// since doubling would leave up to half of it unused.
fn reach<T: Default>(items: &mut Vec<T>, place: usize) -> &mut T {
    if place >= items.capacity() {
        items.reserve_exact(place + 1 - items.len() + items.len() / 8);
    }
    if place >= items.len() {
        items.resize_with(place + 1, T::default);
    }
    &mut items[place]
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
