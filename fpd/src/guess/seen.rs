//! What is known of one launch's files and folders. All kinds of guess go by it.

use std::sync::Arc;

use foldhash::HashMap;

use super::paths::{Path, extension};
use crate::engine::{PageRange, PageSet};
use crate::prefetch::Name;

/// A launch that has had to read so many files of one type is taken to want more of them.
const FILES_OF_A_TYPE: u32 = 3;
/// About what an entry of a table takes beside its text.
const ENTRY_BYTES: usize = 48;

#[derive(Default)]
pub struct SeenFile {
    /// In pages, once that is known.
    pub size: Option<u32>,
    pub device: u64,
    pub is_opened: bool,
    /// The launch has had to read some of it, or would have had to.
    pub is_cold: bool,
    pub is_mapped: bool,
    /// A worker has been asked for its inode.
    pub is_looked_up: bool,
    pub latest_touch: Option<PageRange>,
    pub requested: PageSet,
    /// The guessed pages that wait for their use, by kind.
    pub unused: Vec<(usize, PageSet)>,
}

pub struct Listing {
    pub device: u64,
    pub names: Vec<Name>,
}

impl Listing {
    pub fn files_of_type<'a>(&'a self, wanted: &'a [u8]) -> impl Iterator<Item = &'a Name> + Clone {
        self.names.iter().filter(move |name| !name.is_folder && extension(&name.text) == wanted)
    }
}

#[derive(Default)]
pub struct Seen {
    pub files: HashMap<Path, SeenFile>,
    pub by_inode: HashMap<(u64, u64), Path>,
    /// `None` for a folder whose names have been asked for, and have not come.
    listings: HashMap<Path, Option<Arc<Listing>>>,
    /// How many cold files it has opened, by their extension.
    types: HashMap<Box<[u8]>, u32>,
    /// About how much memory it takes, with what the kinds keep of the same paths.
    pub bytes: usize,
}

impl Seen {
    pub fn file(&mut self, path: &Path) -> &mut SeenFile {
        self.files.entry(path.clone()).or_insert_with(|| {
            self.bytes += 2 * size_of::<SeenFile>() + path.len() + ENTRY_BYTES;
            SeenFile::default()
        })
    }

    /// The launch has met a name, which the kinds may keep.
    pub fn note_name(&mut self, path: &[u8]) {
        self.bytes += 2 * (path.len() + ENTRY_BYTES);
    }

    pub fn listing(&self, folder: &[u8]) -> Option<&Arc<Listing>> {
        self.listings.get(folder)?.as_ref()
    }

    pub fn has_asked_for_names(&self, folder: &[u8]) -> bool {
        self.listings.contains_key(folder)
    }

    pub fn set_listing(&mut self, folder: &Path, listing: Option<Listing>) {
        let names = listing.iter().flat_map(|listing| &listing.names);
        self.bytes +=
            names.map(|name| folder.len() + name.text.len() + 2 * ENTRY_BYTES).sum::<usize>();
        self.note_name(folder);
        self.listings.insert(folder.clone(), listing.map(Arc::new));
    }

    pub fn count_type(&mut self, path: &[u8]) {
        let count = self.types.entry(extension(path).into()).or_default();
        *count = count.saturating_add(1);
    }

    pub fn is_wanted_type(&self, extension: &[u8]) -> bool {
        !extension.is_empty() && self.types.get(extension) >= Some(&FILES_OF_A_TYPE)
    }

    pub fn has_wanted_type(&self) -> bool {
        self.types.keys().any(|extension| self.is_wanted_type(extension))
    }
}
