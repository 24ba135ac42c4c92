//! What a launch has needed so far.

use foldhash::HashMap;

use crate::engine::model::{
    Entry, EntryKind, Extent, FileKey, Observed, PageRange, PagesSeen, Recurrence, Traits,
};
use crate::engine::tuning::live::OFTEN;
use crate::engine::tuning::profile::*;
use crate::trace::{File, Flags, Touch};

/// What an entry takes here beside itself, with the slack of the tables.
const OVERHEAD: usize = 104;
/// Lookups may fill only this much of a recording, so that they do not crowd out its files.
const LOOKUP_SHARE: f32 = 0.875;

pub struct Recording {
    seen: Vec<Seen>,
    by_key: HashMap<FileKey, u32>,
    by_inode: HashMap<(u64, u64), u32>,
    /// How many places in the order of need have been given out, and how many pages were used.
    places: u32,
    pages: u32,
    extents: usize,
    /// The opens in a row of files that had been opened often, and had not been evicted since.
    repeats: usize,
    /// About how much memory it takes.
    pub bytes: usize,
    max_bytes: usize,
}

struct Seen {
    entry: Entry,
    /// The flags of its first open.
    flags: Flags,
    mtime: i64,
    opens: u8,
    /// Touches were not being reported all the time since that open.
    interrupted: bool,
    /// The place that its latest pages took, and [`Recording::pages`] when that was given out.
    burst_place: u32,
    burst_start: u32,
}

/// What a touch was of.
pub struct Touched<'a> {
    pub entry: &'a Entry,
    pub pages: PageRange,
    /// Only misses were promised when the file was opened.
    pub missed: bool,
    pub is_news: bool,
}

impl Recording {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            seen: Vec::new(),
            by_key: HashMap::default(),
            by_inode: HashMap::default(),
            places: 0,
            pages: 0,
            extents: 0,
            repeats: 0,
            bytes: 0,
            max_bytes,
        }
    }

    pub fn is_full(&self) -> bool {
        self.seen.len() >= MAX_ENTRIES || self.bytes >= self.max_bytes
    }

    /// Whether it only goes round files that it has opened often, and need not wait for.
    pub fn is_looping(&self, loop_opens: u32) -> bool {
        self.repeats > loop_opens as usize
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.seen.iter().map(|seen| &seen.entry)
    }

    pub fn entry(&self, key: FileKey) -> Option<&Entry> {
        self.by_key.get(&key).map(|&at| &self.seen[at as usize].entry)
    }

    pub fn has_opened(&self, key: FileKey) -> bool {
        self.entry(key).is_some_and(|entry| entry.kind != EntryKind::Name)
    }

    /// Returns whether this is news: the first time that the launch opens it, or looks it up.
    pub fn note(&mut self, entry: &Entry, file: &File) -> bool {
        let key = entry.key();
        let known = self.by_key.get(&key).map(|&at| at as usize);
        let is_lookup = entry.kind == EntryKind::Name;
        let at = match known {
            Some(_) if is_lookup => return false,
            Some(at) if self.seen[at].entry.kind != EntryKind::Name => {
                self.note_repeat(at, file);
                return false;
            }
            // The lookup has shown how early it is needed.
            Some(at) => {
                self.seen[at] = self.first_seen(entry, file, self.seen[at].entry.place);
                at
            }
            None if self.is_full() => return false,
            None if is_lookup && self.bytes as f32 > LOOKUP_SHARE * self.max_bytes as f32 => {
                return false;
            }
            None => {
                self.places += 1;
                self.bytes += entry.bytes() + OVERHEAD;
                self.by_key.insert(key, self.seen.len() as u32);
                self.seen.push(self.first_seen(entry, file, self.places));
                self.seen.len() - 1
            }
        };
        self.repeats = 0;
        if entry.kind.has_pages() {
            self.by_inode.insert((file.dev, file.ino), at as u32);
        }
        // The kernel reads an executable's header before the exec shows.
        if matches!(entry.kind, EntryKind::Program | EntryKind::Loader) {
            self.add_pages(at, PageRange::head(1));
        }
        true
    }

    fn first_seen(&self, entry: &Entry, file: &File, place: u32) -> Seen {
        Seen {
            entry: Entry { place, ..entry.clone() },
            flags: file.flags,
            mtime: file.mtime,
            opens: 1,
            interrupted: false,
            burst_place: place,
            burst_start: self.pages,
        }
    }

    fn note_repeat(&mut self, at: usize, file: &File) {
        let seen = &mut self.seen[at];
        let evicted = file.flags.contains(Flags::COLD) && !seen.entry.map.extents().is_empty();
        self.repeats =
            if seen.opens < OFTEN || evicted { 0 } else { self.repeats.saturating_add(1) };
        seen.opens = seen.opens.saturating_add(1);
    }

    /// `None` if this recording has not opened the file.
    pub fn touch(&mut self, touch: Touch) -> Option<Touched<'_>> {
        let at = *self.by_inode.get(&(touch.dev, touch.ino))? as usize;
        let end = touch.first.saturating_add(touch.count).min(self.seen[at].entry.size);
        let pages = PageRange { start: touch.first, end };
        let is_news = self.add_pages(at, pages);
        let seen = &self.seen[at];
        Some(Touched {
            entry: &seen.entry,
            pages,
            missed: seen.flags.contains(Flags::MISSES),
            is_news,
        })
    }

    /// Returns whether any were new.
    fn add_pages(&mut self, at: usize, mut pages: PageRange) -> bool {
        let seen = &mut self.seen[at];
        let pages_before = self.pages;
        while let Some(gap) = seen.entry.map.first_gap(pages).filter(|_| self.extents < MAX_EXTENTS)
        {
            pages.start = gap.end;
            let distance = self.places - seen.burst_place;
            let longest = if distance == 0 { EXTENT_PAGES } else { BURST_PAGES };
            // Readers that go through their data side by side would cut each other's extents short.
            let continued = seen.entry.map.extent_at(gap.start.wrapping_sub(1)).filter(|last| {
                last.pages.count() + gap.count() <= EXTENT_PAGES
                    && self.places - last.place < BURST_PLACES
                    && seen.entry.may_be_large_data()
            });
            let continued = continued.map(|last| last.place);
            let is_new_burst = distance >= BURST_PLACES || self.pages - seen.burst_start >= longest;
            if continued.is_none() && is_new_burst {
                self.places += 1;
                seen.burst_place = self.places;
                seen.burst_start = self.pages;
            }
            let before = seen.entry.map.extents().len();
            let place = continued.unwrap_or(seen.burst_place);
            let extent = Extent { pages: gap, place, recurrence: Recurrence::PROMISING };
            if !seen.entry.map.insert(extent) {
                break;
            }
            // A file's first extent lies inside its entry.
            let added = seen.entry.map.extents().len() - before.max(1);
            self.extents += added;
            self.bytes += 2 * added * size_of::<Extent>();
            self.pages = self.pages.saturating_add(gap.count());
        }
        self.pages > pages_before
    }

    /// The process has dropped the file's pages. Only those that it had read count.
    pub fn discard(&mut self, dev: u64, ino: u64) {
        if let Some(&at) = self.by_inode.get(&(dev, ino)) {
            let entry = &mut self.seen[at as usize].entry;
            entry.traits.set(Traits::DISCARDED, !entry.map.extents().is_empty());
        }
    }

    /// Touches of the files that are open now may have gone unseen.
    pub fn interrupt(&mut self) {
        self.seen.iter_mut().for_each(|seen| seen.interrupted = true);
    }

    pub fn finish(self) -> Vec<Observed> {
        let overflowed = self.extents >= MAX_EXTENTS;
        let observed = |Seen { mut entry, flags, mtime, interrupted, .. }: Seen| {
            let unbroken = !interrupted && !overflowed;
            let pages_seen = match flags {
                _ if flags.contains(Flags::TOUCHES) && unbroken => PagesSeen::All,
                _ if flags.is_watched() || entry.map.pages() > 1 => PagesSeen::Some,
                _ => PagesSeen::Nothing,
            };
            // Misses show every page only if none was cached to begin with.
            let all_missed = flags.contains(Flags::MISSES | Flags::COLD) && unbroken;
            entry.traits.set(
                Traits::MAPPED,
                entry.kind.has_pages() && (pages_seen == PagesSeen::All || all_missed),
            );
            Observed { entry, pages_seen, mtime }
        };
        self.seen.into_iter().map(observed).collect()
    }
}
