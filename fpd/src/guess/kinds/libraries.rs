//! The libraries that an ELF file needs, and those that they need in turn.
//!
//! The loader reads them one at a time. They are sought as it would seek them, under the launch's own
//! root: in the file's run path, then where the launch has found other libraries, which
//! stands in for its environment and for `ld.so.cache`, and then in the usual folders.

use foldhash::{HashMap, HashSet};

use super::{Kind, Sign};
use crate::engine::{Inspection, PageRange, PageSet};
use crate::guess::offer::{Offer, Want};
use crate::guess::paths::{Path, folder_of, is_library, join};
use crate::guess::seen::Seen;
use crate::prefetch::{Found, Linking, Skip};
use crate::text::base_name;

const USUAL_FOLDERS: [&[u8]; 4] = [b"/usr/local/lib", b"/usr/lib64", b"/usr/lib", b"/lib"];
/// Limits for one launch: its libraries, and the folders in which it was seen to find some.
const MAX_LIBRARIES: usize = 1024;
const MAX_FOLDERS: usize = 8;
/// Limits for one library: the symlinks and reads on the way to what it needs, and the pieces that
/// are read of what the loader goes through.
const MAX_STEPS: u32 = 12;
const MAX_PIECES: usize = 64;
const PIECE_PAGES: u32 = 256;
/// Not every symbol is looked up. This also lets the headers of further libraries go first.
const LOADED_WEIGHT: f32 = 0.85;
/// The kernel reads so many pages around a fault, so the loader would get these too.
const AROUND: u32 = 16;

#[derive(Default)]
pub struct Libraries {
    /// The names that have been sought, and the paths that have been inspected.
    names: HashSet<Vec<u8>>,
    paths: HashSet<Path>,
    /// Where the launch has found libraries.
    folders: Vec<Path>,
    /// By the path that is being tried.
    searches: HashMap<Path, Search>,
    /// The total length of the paths that searches have begun with.
    bytes: usize,
}

#[derive(Default)]
struct Search {
    /// The paths to try if this one is absent, the next one last.
    others: Vec<Path>,
    /// What has been read of it, in order to learn what it needs.
    requested: PageSet,
    /// The inspection goes on once these pages have been asked for.
    awaited: Option<PageRange>,
    steps: u32,
}

impl Kind for Libraries {
    fn notice(&mut self, sign: &Sign<'_>, _: &Seen, offers: &mut Vec<Offer>) {
        let Sign::Opened { path, device, is_cold, is_program, .. } = *sign else { return };
        if is_library(path) {
            self.note_folder(path);
        }
        if is_cold && (is_program || is_library(path)) && self.paths.len() < MAX_LIBRARIES {
            self.inspect_new(path.clone(), device, Search::default(), offers);
        }
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    fn hear(&mut self, offer: &Offer, found: Result<Found, Skip>, offers: &mut Vec<Offer>) {
        let Offer { path, device, want, .. } = offer;
        let is_awaited = |search: &Search| match want {
            Want::Pages(pages) => search.awaited.is_some_and(|it| it.within(*pages).count() > 0),
            _ => true,
        };
        if !self.searches.get(path).is_some_and(is_awaited) {
            return;
        }
        let Some(mut search) = self.searches.remove(path).filter(|it| it.steps < MAX_STEPS) else {
            return;
        };
        let read = |pages| Offer::new(path.clone(), *device, Want::Pages(pages), 1.0);
        match found {
            Ok(Found::Link { length, target }) => {
                search.steps += 1;
                let (link, rest) = path.split_at(length.min(path.len()));
                if let Some(path) = join(folder_of(link), &[&target, rest].concat()) {
                    self.inspect_new(path, *device, search, offers);
                }
            }
            Ok(Found::Lacks { size, pages }) => {
                let start = pages.start.saturating_sub(AROUND);
                let pages = PageRange { start, end: pages.end.saturating_add(AROUND).min(size) };
                search.others.clear();
                search.requested.insert(pages);
                (search.awaited, search.steps) = (Some(pages), search.steps + 1);
                self.searches.insert(path.clone(), search);
                offers.push(read(pages));
            }
            Ok(Found::Linking { linking, .. }) => {
                let pieces = linking.loaded.ranges().iter().flat_map(|it| it.chunks(PIECE_PAGES));
                self.seek_needs(path, *device, &linking, offers);
                let pieces = pieces.take(MAX_PIECES).map(read);
                offers.extend(pieces.map(|it| Offer { weight: LOADED_WEIGHT, ..it }));
            }
            Ok(_) => self.inspect(path.clone(), *device, search, offers),
            Err(_) => self.try_next(search, *device, offers),
        }
    }
}

impl Libraries {
    fn note_folder(&mut self, library: &[u8]) {
        let folder = folder_of(library);
        if self.folders.iter().all(|known| **known != *folder) {
            // The first is the loader's own, which holds most libraries.
            if self.folders.len() == MAX_FOLDERS {
                self.folders.remove(1);
            }
            self.folders.push(folder.into());
        }
        if self.names.len() < MAX_LIBRARIES {
            self.names.insert(base_name(library).to_vec());
        }
    }

    fn seek_needs(&mut self, path: &[u8], device: u64, linking: &Linking, offers: &mut Vec<Offer>) {
        let expand = |folder: &Vec<u8>| {
            let rest = folder.strip_prefix(b"$ORIGIN").or(folder.strip_prefix(b"${ORIGIN}"));
            match rest {
                Some(rest) => join(folder_of(path), &[b".", rest].concat()),
                None => join(b"/", folder).filter(|_| folder.starts_with(b"/")),
            }
        };
        let mut folders: Vec<Path> = linking.folders.iter().filter_map(expand).collect();
        folders.extend(self.folders.iter().cloned().chain(USUAL_FOLDERS.map(Path::from)));
        for name in &linking.libraries {
            if self.names.len() < MAX_LIBRARIES && self.names.insert(name.clone()) {
                let others: Vec<Path> =
                    folders.iter().rev().filter_map(|folder| join(folder, name)).collect();
                self.bytes +=
                    others.iter().map(|path| path.len() + 2 * size_of::<Path>()).sum::<usize>();
                self.try_next(Search { others, ..Search::default() }, device, offers);
            }
        }
    }

    fn try_next(&mut self, mut search: Search, device: u64, offers: &mut Vec<Offer>) {
        if let Some(path) = search.others.pop() {
            search.others.retain(|other| *other != path);
            self.inspect_new(path, device, search, offers);
        }
    }

    fn inspect_new(&mut self, path: Path, device: u64, search: Search, offers: &mut Vec<Offer>) {
        if self.paths.insert(path.clone()) {
            self.inspect(path, device, search, offers);
        }
    }

    fn inspect(&mut self, path: Path, device: u64, mut search: Search, offers: &mut Vec<Offer>) {
        let inspection = Inspection::Linking { requested: search.requested.clone() };
        offers.push(Offer::new(path.clone(), device, Want::Inspect(inspection), 1.0));
        search.awaited = None;
        self.searches.insert(path, search);
    }
}
