//! A profile: all that a job needs, in the order of need, with how often each part has recurred.

use foldhash::HashMap;

use super::entry::Entry;
use super::page_map::Extent;
use super::paths::{FileKey, Move};
use crate::engine::tuning::profile::{MAX_ENTRIES, MAX_EXTENTS};

#[derive(Default)]
pub struct Profile {
    /// In the order of need.
    entries: Vec<Entry>,
    steps: Vec<Step>,
    by_key: HashMap<FileKey, u32>,
    /// About how much memory it takes.
    pub bytes: usize,
}

/// An entry or one of its extents, at its place in the order of need.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    place: u32,
    entry: u32,
    extent: Option<u16>,
}

/// All that is needed of one entry at one place.
pub struct Visit<'a> {
    pub place: u32,
    pub entry: &'a Entry,
    /// Whether the entry is opened here. Otherwise these are further pages of it.
    pub opens: bool,
    steps: &'a [Step],
}

impl Visit<'_> {
    pub fn extents(&self) -> impl Iterator<Item = &Extent> {
        let extents = self.entry.map.extents();
        self.steps.iter().filter_map(|step| extents.get(usize::from(step.extent?)))
    }

    /// How far it moves a position in [`Profile::visits_from`].
    pub fn len(&self) -> usize {
        self.steps.len()
    }
}

impl Profile {
    /// Takes entries in any order and with any gaps between their places. What is past the limits
    /// is left out, and so is a second entry for one path.
    pub fn new(mut entries: Vec<Entry>) -> Self {
        entries.sort_by_key(|entry| entry.place);
        let mut by_key = HashMap::default();
        by_key.reserve(entries.len());
        entries.retain(|entry| {
            let next = by_key.len() as u32;
            by_key.len() < MAX_ENTRIES && *by_key.entry(entry.key()).or_insert(next) == next
        });
        entries.shrink_to_fit();
        let mut steps = Vec::with_capacity(2 * entries.len());
        let mut room = MAX_EXTENTS;
        for (entry, number) in entries.iter_mut().zip(0..) {
            steps.push(Step { place: entry.place, entry: number, extent: None });
            let mut count = 0;
            entry.map.retain_mut(|extent| {
                // Each file may have one extent, whatever the others have taken.
                let fits = count == 0 || room > 0;
                if fits {
                    room -= usize::from(count > 0);
                    extent.place = extent.place.max(entry.place);
                    steps.push(Step { place: extent.place, entry: number, extent: Some(count) });
                    count += 1;
                }
                fits
            });
        }
        steps.sort_unstable();
        let tables = size_of_val(&*steps) + 24 * by_key.len();
        let bytes = tables + entries.iter().map(Entry::bytes).sum::<usize>();
        Self { entries, steps, by_key, bytes }
    }

    /// The profile without the entries that are needed last, as far as it takes more than `bytes`.
    pub fn within(mut self, bytes: usize) -> Self {
        while self.bytes > bytes {
            let excess = (self.bytes - bytes) as f64 / self.bytes as f64;
            let kept = (self.entries.len() as f64 * (1.0 - excess)) as usize;
            self.entries.truncate(kept);
            self = Self::new(self.entries);
        }
        self
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn position(&self, key: FileKey) -> Option<usize> {
        self.by_key.get(&key).map(|&number| number as usize)
    }

    /// The position of the entry for the same thing as a launch's `entry`, which may since have moved.
    pub fn counterpart(&self, entry: &Entry, moves: &[Move]) -> Option<usize> {
        let before_moving =
            |moved: &Move| self.position(entry.key_at(&moved.backward(&entry.path)?));
        self.position(entry.key()).or_else(|| moves.iter().find_map(before_moving))
    }

    /// Every place that is in use, in order and each once.
    pub fn places(&self) -> Vec<u32> {
        let mut places: Vec<u32> = self.steps.iter().map(|step| step.place).collect();
        places.dedup();
        places
    }

    /// The position from which [`Self::visits_from`] gives what is needed at `place` or later.
    pub fn position_of_place(&self, place: u32) -> usize {
        self.steps.partition_point(|step| step.place < place)
    }

    pub fn visits_from(&self, position: usize) -> impl Iterator<Item = Visit<'_>> {
        let steps = self.steps.get(position..).unwrap_or_default();
        steps.chunk_by(|a, b| (a.place, a.entry) == (b.place, b.entry)).map(|steps| Visit {
            place: steps[0].place,
            entry: &self.entries[steps[0].entry as usize],
            opens: steps[0].extent.is_none(),
            steps,
        })
    }

    pub fn pack(&self) -> PackedProfile {
        // Neither step can fail on data in memory. If one did, the job would only know no files.
        let plain = postcard::to_stdvec(&self.entries).unwrap_or_default();
        let data = zstd::bulk::compress(&plain, 1).unwrap_or_default();
        let data = data.as_slice().into();
        PackedProfile { data, plain_bytes: plain.len(), unpacked_bytes: self.bytes }
    }
}

/// A profile while no launch needs it. Paths share long prefixes, so it is a tenth of the size.
/// This form exists only in memory.
#[derive(Default)]
pub struct PackedProfile {
    data: Box<[u8]>,
    plain_bytes: usize,
    /// The memory that it takes as a [`Profile`].
    pub unpacked_bytes: usize,
}

impl PackedProfile {
    pub fn bytes(&self) -> usize {
        self.data.len()
    }

    pub fn entries(&self) -> Vec<Entry> {
        let plain = zstd::bulk::decompress(&self.data, self.plain_bytes).unwrap_or_default();
        postcard::from_bytes(&plain).unwrap_or_default()
    }
}
