//! Runs ahead of a process that goes through a tree, as `grep -r`, `tar` and `du` do.
//!
//! A walk shows in steps from one entry of a folder to the next, in the folder's own order or sorted.
//! The lead grows with those steps and is measured from the latest, so it stops when the walk stops.
//! Files and folders each have their own position, since some programs take a folder's files first.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Kind, Sign};
use crate::engine::Inspection;
use crate::guess::offer::{Offer, Want};
use crate::guess::paths::{Path, extension, folder_of, join};
use crate::guess::seen::{Listing, Seen};
use crate::text::base_name;

/// A step to the very next entry scores two. A wait for any later one scores one, since a `stat`
/// shows only when it has to wait. A walk begins at this score.
const LEAST_SCORE: u32 = 8;
/// The lead in entries is this many times the score, up to a limit. Inodes are cheaper than data.
const LEAD: u32 = 8;
const MAX_LEAD: u32 = 512;
const INODE_LEAD: u32 = 4;
/// A folder whose names have not come yet counts as so many entries.
const UNKNOWN_FOLDER: u32 = 8;
/// It reads data once it has opened so many files in order.
const LEAST_OPENS: u32 = 3;
/// Of a larger file only the start is read. If the walk reads on, that is a guess of another kind.
const WHOLE_FILE: Want = Want::File { whole_up_to: 256 };
/// So many steps in a folder are kept until its names have come.
const EARLY_STEPS: usize = 16;
/// One step passes over at most so many files that count against their type.
const MAX_PASSED: usize = 64;
/// So many files are read of a type of which the walk has yet to open one.
const UNTRIED_FILES: u64 = 16;
/// Folders go before files, since each shows more of the way ahead.
const FILE_WEIGHT: f32 = 0.9;
const MAX_DEPTH: u32 = 64;

#[derive(Default)]
pub struct Walk {
    folders: HashMap<Path, Folder>,
    /// For the folders' own order, and for sorted names.
    scores: [u32; 2],
    opens: u32,
    /// By extension.
    types: HashMap<Box<[u8]>, Type>,
    /// Where the latest step in order has led. Whatever else the process opens does not move it.
    current: Option<Path>,
    has_news: bool,
}

/// Counts of the files of one type.
#[derive(Default)]
struct Type {
    opened: u64,
    passed_over: u64,
    offered: u64,
}

impl Type {
    fn is_read(&self) -> bool {
        self.opened >= self.passed_over && (self.opened > 0 || self.offered < UNTRIED_FILES)
    }
}

#[derive(Default)]
struct Folder {
    /// The process has opened it, and does not just pass through.
    is_listed: bool,
    /// How many of its entries the process has met.
    steps: u32,
    early_steps: Vec<(Path, bool)>,
    entries: Option<Entries>,
}

struct Entries {
    listing: Arc<Listing>,
    /// For files and for folders, in each of the two orders.
    rows: [[Row; 2]; 2],
    /// By its index in the listing: where an entry stands in each order, and what was offered of it.
    places: Vec<[u32; 2]>,
    offered: Vec<Offered>,
    /// The paths of the folders in it.
    paths: HashMap<u32, Path>,
    /// How many of them the process has opened in order.
    opened_in_order: u32,
}

#[derive(Default)]
struct Row {
    /// Indices into the listing.
    entries: Vec<u32>,
    /// The place after that of the latest step.
    next: usize,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Offered {
    Nothing,
    Metadata,
    Data,
}

const SORTED: usize = 1;

impl Entries {
    fn new(folder: &[u8], listing: &Arc<Listing>) -> Self {
        let names = &listing.names;
        let mut places = vec![[0; 2]; names.len()];
        let rows = [false, true].map(|is_folder| {
            let own: Vec<u32> = (0..)
                .zip(names)
                .filter(|(_, it)| it.is_folder == is_folder)
                .map(|it| it.0)
                .collect();
            let mut sorted = own.clone();
            sorted.sort_unstable_by_key(|&at| &names[at as usize].text);
            let rows = [own, sorted].map(|entries| Row { entries, next: 0 });
            for (order, row) in rows.iter().enumerate() {
                (0..).zip(&row.entries).for_each(|(place, &at)| places[at as usize][order] = place);
            }
            rows
        });
        let offered = vec![Offered::Nothing; names.len()];
        let folders = (0..).zip(names).filter(|(_, name)| name.is_folder);
        let paths = folders.filter_map(|(at, it)| Some((at, join(folder, &it.text)?))).collect();
        Self { listing: listing.clone(), rows, places, offered, paths, opened_in_order: 0 }
    }

    fn find(&self, name: &[u8]) -> Option<usize> {
        self.rows.iter().find_map(|rows| {
            let sorted = &rows[SORTED].entries;
            let text = |&at: &u32| &*self.listing.names[at as usize].text;
            Some(sorted[sorted.binary_search_by_key(&name, text).ok()?] as usize)
        })
    }
}

impl Kind for Walk {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>) {
        match *sign {
            Sign::Listed { folder, device } => {
                let state = self.folders.entry(folder.clone()).or_default();
                if !std::mem::replace(&mut state.is_listed, true) {
                    self.ask_for_names(folder, device, seen, offers);
                    self.visit(folder, device, true, seen, offers);
                }
            }
            Sign::Opened { path, device, is_program: false, .. } => {
                self.visit(path, device, true, seen, offers)
            }
            Sign::Awaited { path, device } => self.visit(path, device, false, seen, offers),
            Sign::Names { folder } => {
                self.has_news = true;
                if self.folders.contains_key(folder) {
                    self.load(folder, seen);
                }
            }
            Sign::Pause if std::mem::take(&mut self.has_news) => self.run_ahead(seen, offers),
            _ => {}
        }
    }
}

impl Walk {
    fn order(&self) -> usize {
        usize::from(self.scores[SORTED] > self.scores[0])
    }

    fn reads(&self) -> bool {
        self.opens >= LEAST_OPENS
    }

    fn ask_for_names(&mut self, folder: &Path, device: u64, seen: &Seen, offers: &mut Vec<Offer>) {
        if !seen.has_asked_for_names(folder) {
            offers.push(Offer::names(folder.clone(), device, 1.0));
        }
        self.load(folder, seen);
    }

    /// Takes in the folder's names if they have come, with the steps that were waiting for them.
    fn load(&mut self, path: &Path, seen: &Seen) {
        let Some(listing) = seen.listing(path) else { return };
        let folder = self.folders.entry(path.clone()).or_default();
        folder.entries.get_or_insert_with(|| Entries::new(path, listing));
        for (entry, is_open) in std::mem::take(&mut folder.early_steps) {
            self.step(&entry, is_open);
        }
    }

    fn visit(
        &mut self,
        path: &Path,
        device: u64,
        is_open: bool,
        seen: &Seen,
        offers: &mut Vec<Offer>,
    ) {
        let parent: Path = folder_of(path).into();
        let folder = self.folders.entry(parent.clone()).or_default();
        folder.steps += 1;
        if folder.entries.is_some() {
            return self.step(path, is_open);
        }
        if folder.early_steps.len() < EARLY_STEPS {
            folder.early_steps.push((path.clone(), is_open));
        }
        // The folder may have been listed while the launch was still warm, or by another process.
        if folder.steps == LEAST_SCORE / 2 {
            self.ask_for_names(&parent, device, seen, offers);
        }
    }

    fn step(&mut self, path: &[u8], is_open: bool) {
        let (usual_order, reads) = (self.order(), self.reads());
        let entries = self.folders.get_mut(folder_of(path)).and_then(|it| it.entries.as_mut());
        let Some((at, entries)) = entries.and_then(|it| Some((it.find(base_name(path))?, it)))
        else {
            return;
        };
        let names = &entries.listing.names;
        let (is_folder, own_type) = (names[at].is_folder, extension(path));
        for (order, row) in entries.rows[usize::from(is_folder)].iter_mut().enumerate() {
            let place = entries.places[at][order] as usize;
            let score = &mut self.scores[order];
            let Some(passed) = row.entries.get(row.next..place) else {
                // A wait for an entry comes before its open, and is the same step.
                if place + 1 != row.next {
                    *score /= 2;
                    row.next = place + 1;
                }
                continue;
            };
            // An open that follows its own wait is still to be judged.
            row.next = place + usize::from(is_open);
            let mut types =
                passed.iter().take(MAX_PASSED).map(|&at| extension(&names[at as usize].text));
            let is_next = match is_folder {
                true => passed.is_empty(),
                false => passed.len() < MAX_PASSED && types.clone().all(|it| it != own_type),
            };
            let gain = if is_open {
                2 * u32::from(is_next)
            } else {
                u32::from(!reads && !passed.is_empty())
            };
            let loss = if is_open && !is_next { *score / 4 } else { 0 };
            *score = (*score + gain - loss).min(MAX_LEAD);
            if gain > 0 && order == usual_order {
                entries.opened_in_order += u32::from(is_open);
                let folder = if is_open && is_folder { path } else { folder_of(path) };
                (self.current, self.has_news) = (Some(folder.into()), true);
            }
            if is_open && !is_folder && order == usual_order {
                self.opens = self.opens.saturating_add(is_next.into());
                self.types.entry(own_type.into()).or_default().opened += 1;
                if *score >= LEAST_SCORE {
                    types
                        .by_ref()
                        .for_each(|it| self.types.entry(it.into()).or_default().passed_over += 1);
                }
            }
        }
    }

    /// Goes on from the latest step: through the rest of its folder, and then of those above.
    fn run_ahead(&mut self, seen: &Seen, offers: &mut Vec<Offer>) {
        let score = self.scores[self.order()];
        let Some(mut path) = self.current.clone().filter(|_| score >= LEAST_SCORE) else { return };
        let mut lead = (LEAD * score).min(MAX_LEAD);
        let reads = self.reads();
        if !reads {
            lead *= INODE_LEAD;
        }
        loop {
            self.go_through(&path, 0, &mut lead, seen, offers);
            let parent = self.folders.get_key_value(folder_of(&path));
            let is_walked = |it: &Folder| {
                it.is_listed
                    || it.entries.as_ref().is_some_and(|it| it.opened_in_order >= 2)
                    || !reads && it.steps >= LEAST_SCORE
            };
            match parent.filter(|(parent, it)| lead > 0 && **parent != path && is_walked(it)) {
                Some((parent, _)) => path = parent.clone(),
                None => return,
            }
        }
    }

    fn go_through(
        &mut self,
        path: &Path,
        depth: u32,
        lead: &mut u32,
        seen: &Seen,
        offers: &mut Vec<Offer>,
    ) {
        if self.folders.get(path).is_none_or(|folder| folder.entries.is_none()) {
            self.load(path, seen);
        }
        let (order, reads) = (self.order(), self.reads());
        let Some(entries) = self.folders.get_mut(path).and_then(|it| it.entries.as_mut()) else {
            return *lead = lead.saturating_sub(UNKNOWN_FOLDER);
        };
        let Entries { listing, rows: [files, folders], offered, paths, .. } = entries;
        let rest = |row: &Row, most: u32| row.next..row.entries.len().min(row.next + most as usize);
        let (files, folders) = (&files[order], &folders[order]);
        // The rest of a large folder must leave some of the lead for the folders in it.
        let for_files =
            if folders.next < folders.entries.len() { *lead - *lead / 4 } else { *lead };
        for &at in &files.entries[rest(files, for_files)] {
            *lead -= 1;
            let (name, offered) = (&listing.names[at as usize].text, &mut offered[at as usize]);
            let is_read = || self.types.get(extension(name)).is_none_or(Type::is_read);
            let (due, want) = match reads {
                _ if *offered == Offered::Data => continue,
                true if is_read() => (Offered::Data, WHOLE_FILE),
                _ => (Offered::Metadata, Want::Inspect(Inspection::Inode)),
            };
            if *offered < due {
                *offered = due;
                if due == Offered::Data {
                    self.types.entry(extension(name).into()).or_default().offered += 1;
                }
                offers.extend(
                    join(path, name).map(|it| Offer::new(it, listing.device, want, FILE_WEIGHT)),
                );
            }
        }
        let mut below = Vec::new();
        for at in &folders.entries[rest(folders, lead.div_ceil(UNKNOWN_FOLDER))] {
            let Some(path) = paths.get(at) else { continue };
            if std::mem::replace(&mut offered[*at as usize], Offered::Metadata) == Offered::Nothing
            {
                offers.push(Offer::names(path.clone(), listing.device, 1.0));
            }
            below.push(path.clone());
        }
        for folder in below {
            if *lead > 0 && depth < MAX_DEPTH {
                *lead -= 1;
                self.go_through(&folder, depth + 1, lead, seen, offers);
            }
        }
    }
}
