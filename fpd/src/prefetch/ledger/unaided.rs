//! The reads that the kernel would have made for a command if fpd had not: a model of its readahead.

use foldhash::HashMap;

use crate::engine::{PageRange, PageSet};
use crate::predict::FileId;
use crate::prefetch::disks::Load;
use crate::prefetch::outcome::Origin;
use crate::trace::PAGE;

/// A page fault reports the 16 pages around it. A use of under half of that is a read of those pages
/// alone, for which the kernel reads nothing ahead unless the file is being read in order.
const FAULT_PAGES: u32 = 8;
/// From so many readahead windows in a row on, the kernel keeps two of them in flight.
const WINDOWS_IN_ORDER: u32 = 2;
/// Past this many files, those so far are forgotten.
const MAX_FILES: usize = 4096;

/// What a program waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Demand {
    pub round_trips: f64,
    pub load: Load,
}

#[derive(Default)]
struct FileState {
    /// What would be cached by now.
    cached: PageSet,
    /// The latest pages that were used one after the other.
    run: Option<PageRange>,
}

impl FileState {
    /// Returns the run that these pages are part of.
    fn extend_run(&mut self, range: PageRange) -> PageRange {
        let continued = self.run.filter(|run| (run.start..=run.end).contains(&range.start));
        let longer = continued.map(|run| PageRange { end: run.end.max(range.end), ..run });
        *self.run.insert(longer.unwrap_or(range))
    }
}

#[derive(Default)]
pub struct Unaided(HashMap<FileId, FileState>);

impl Unaided {
    /// The command would not have waited for these pages, even if it is seen to use them.
    pub fn exempt(&mut self, file: FileId, pages: &PageSet) {
        if !pages.is_empty() {
            self.file(file).cached.add(pages);
        }
    }

    /// The command uses these pages, not all of which came from fpd. Going by fpd's pages alone, a
    /// file that it reads in order would seem to be read at random.
    pub fn note_order(&mut self, file: FileId, pages: PageRange) {
        self.file(file).extend_run(pages);
    }

    /// The command uses these pages, which only fpd has had read.
    pub fn uses(&mut self, file: FileId, pages: &PageSet, origin: &Origin) -> Demand {
        let readahead = origin.readahead_pages.max(1);
        // A small file that is used whole is one read, and needs no state.
        let is_whole = pages.count() >= origin.file_pages && origin.file_pages <= readahead;
        let mut once = FileState::default();
        let state =
            if is_whole && !self.0.contains_key(&file) { &mut once } else { self.file(file) };
        let mut demand = Demand::default();
        for &range in pages.ranges() {
            let run = state.extend_run(range);
            while let Some(&lacking) = state.cached.lacks(range).ranges().first() {
                let page = lacking.start;
                let window = match () {
                    _ if page == 0 || page > run.start => following(page, readahead),
                    _ if range.count() >= FAULT_PAGES => {
                        around(page + FAULT_PAGES, readahead, page)
                    }
                    _ => lacking,
                };
                let end = window.end.min(origin.file_pages).max(page + 1);
                let read = state.cached.lacks(PageRange { end, ..window });
                state.cached.add(&read);
                let is_in_order = page - run.start >= WINDOWS_IN_ORDER.saturating_mul(readahead);
                demand.round_trips += if is_in_order { 0.5 } else { 1.0 };
                let requests =
                    read.ranges().iter().map(|it| it.count().div_ceil(origin.request_pages));
                let requests = requests.sum::<u32>().into();
                demand.load += Load { requests, bytes: u64::from(read.count()) * PAGE };
            }
        }
        demand
    }

    fn file(&mut self, file: FileId) -> &mut FileState {
        if self.0.len() >= MAX_FILES && !self.0.contains_key(&file) {
            self.0.clear();
        }
        self.0.entry(file).or_default()
    }
}

fn following(page: u32, pages: u32) -> PageRange {
    PageRange { start: page, end: page.saturating_add(pages) }
}

/// The window that a fault at `middle` reads, as far as that takes in `first`.
fn around(middle: u32, pages: u32, first: u32) -> PageRange {
    following(middle.saturating_sub(pages / 2).min(first), pages)
}
