//! One thing that a job needs: a file, a folder, a name or a child.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::page_map::{Extent, PageMap};
use super::pages::pages_for;
use super::paths::{FileKey, Stamp, as_bytes};
use super::recurrence::Recurrence;
use crate::engine::tuning::learning::{LARGE, WORTH_A_REQUEST, WORTH_PAGES};
use crate::engine::tuning::profile::{PAGES_PER_FILE, SMALL_FILE};
use crate::engine::tuning::retention::BULK_PAGES;
use crate::text::base_name;
use crate::trace::{File, Flags};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    /// The job's own executable, and its ELF interpreter.
    Program,
    Loader,
    File,
    Folder,
    /// A name that was only looked up. It may not exist.
    Name,
    /// A program that the launch executes, whose own job goes on from there.
    Child,
}

impl EntryKind {
    pub fn has_pages(self) -> bool {
        matches!(self, Self::Program | Self::Loader | Self::File)
    }

    /// Whether the predictors see it.
    pub fn is_reference(self) -> bool {
        !matches!(self, Self::Loader | Self::Name)
    }
}

bitflags::bitflags! {
    /// What is known of an entry. Models store these bits.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    #[serde(from = "u16", into = "u16")]
    pub struct Traits: u16 {
        /// Its path means something only inside a container or chroot.
        const FOREIGN = 1;
        /// Anyone could read it and its folders when it was last opened. In a container, that means
        /// anyone inside: nothing is known of the folders above its root.
        const PUBLIC = 1 << 1;
        /// Its page map is whole. Otherwise the job may use more pages than those.
        const MAPPED = 1 << 2;
        /// Jobs of other programs need it too.
        const SHARED = 1 << 3;
        /// The latest launch found it changed.
        const CHANGED = 1 << 4;
        /// It changes from one launch to the next, as a database or a log does.
        const WRITTEN = 1 << 5;
        /// Its new pages have not been recurring, as with random reads.
        const ERRATIC = 1 << 6;
        /// The latest launch dropped its pages from the cache after reading them.
        const DISCARDED = 1 << 7;
        // Older models may have bit 8 set, which marked a scan.
    }
}

impl From<u16> for Traits {
    fn from(bits: u16) -> Self {
        Self::from_bits_truncate(bits)
    }
}

impl From<Traits> for u16 {
    fn from(traits: Traits) -> Self {
        traits.bits()
    }
}

/// What becomes of a file's page map when the file changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnChange {
    /// No replacement has been seen yet. The map is tried if the file's length is much the same.
    #[default]
    Unknown,
    KeepsMap,
    /// The job reads its last pages, wherever those are.
    FollowsEnd,
}

/// How a child was started, which picks its job.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ChildCommand {
    /// Tells a launch's children of one program apart.
    pub nth: u8,
    pub origin: u32,
    pub arguments: Arc<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "as_bytes")]
    pub path: Arc<[u8]>,
    pub kind: EntryKind,
    pub traits: Traits,
    /// Its place in the launch's order of need.
    pub place: u32,
    pub recurrence: Recurrence,
    /// The digest of the argument that named it. It is an input, and expected only with that.
    pub argument: Option<u8>,
    /// Its length in pages.
    pub size: u32,
    pub stamp: Stamp,
    pub on_change: OnChange,
    /// An extent's recurrence counts only the launches that opened the file.
    pub map: PageMap,
    pub child: Option<Box<ChildCommand>>,
}

impl Entry {
    pub fn new(kind: EntryKind, file: &File) -> Self {
        let mut traits = Traits::empty();
        traits.set(Traits::FOREIGN, file.flags.contains(Flags::FOREIGN));
        // Anyone can look up any name.
        let closed = file.flags.contains(Flags::PRIVATE);
        traits.set(Traits::PUBLIC, !closed && kind != EntryKind::Name);
        let (size, stamp) = match kind.has_pages() {
            true => (pages_for(file.size), Stamp::of(file.size, file.mtime)),
            false => Default::default(),
        };
        Self {
            path: file.path.clone(),
            kind,
            traits,
            place: 0,
            recurrence: Recurrence::PROMISING,
            argument: file.argument,
            size,
            stamp,
            on_change: OnChange::Unknown,
            map: PageMap::default(),
            child: None,
        }
    }

    pub fn has(&self, traits: Traits) -> bool {
        self.traits.intersects(traits)
    }

    pub fn key(&self) -> FileKey {
        self.key_at(&self.path)
    }

    /// The key that it would have at another path.
    pub fn key_at(&self, path: &[u8]) -> FileKey {
        let key = FileKey::of(path, self.has(Traits::FOREIGN));
        self.child.as_ref().map_or(key, |child| key.child(child.nth))
    }

    /// Whether its content tells one image from another that has the same paths.
    pub fn is_versioned(&self) -> bool {
        self.kind == EntryKind::File && self.has(Traits::FOREIGN) && !self.has(Traits::WRITTEN)
    }

    /// Whether it is mapped as code, as far as its kind and name tell.
    pub fn is_code(&self) -> bool {
        let library = || {
            let name = base_name(&self.path);
            name.ends_with(b".so") || memchr::memmem::find(name, b".so.").is_some()
        };
        matches!(self.kind, EntryKind::Program | EntryKind::Loader) || library()
    }

    /// Whether it is data of which the job uses every page.
    pub fn is_read_whole(&self) -> bool {
        let whole = self.size <= SMALL_FILE || self.map.pages() >= self.size;
        self.kind == EntryKind::File && whole && !self.is_code()
    }

    /// Whether much of it is used, and not as code. A program never runs all of a very large library,
    /// so one that is used whole is being copied or hashed.
    pub fn is_large_data(&self) -> bool {
        let is_streamed = || {
            self.kind == EntryKind::File
                && u64::from(self.size) >= BULK_PAGES
                && self.map.pages() >= self.size
        };
        self.size >= LARGE && self.map.pages() >= LARGE && (!self.is_code() || is_streamed())
    }

    /// Whether it is large data that no other program uses.
    pub fn is_large_private_data(&self) -> bool {
        !self.has(Traits::SHARED) && self.is_large_data()
    }

    /// Whether it may turn out to be large data, for a file whose use has yet to be seen.
    pub fn may_be_large_data(&self) -> bool {
        self.size >= LARGE && !self.is_code()
    }

    /// Whether the next launch is likely enough to need it, given its argument if it has one.
    pub fn is_expected(&self) -> bool {
        let chance = if self.size <= SMALL_FILE { WORTH_A_REQUEST } else { WORTH_PAGES };
        self.recurrence.is_expected(chance)
    }

    /// Whether a launch that opens the file is likely enough to need these pages.
    pub fn expects(&self, extent: &Extent) -> bool {
        match self.has(Traits::ERRATIC) {
            true => extent.recurrence.is_beyond_luck(),
            false => extent.recurrence.is_expected(WORTH_PAGES),
        }
    }

    pub fn expected_extents(&self) -> impl Iterator<Item = &Extent> {
        self.map.extents().iter().filter(|extent| self.expects(extent))
    }

    pub fn expected_pages(&self) -> u32 {
        self.expected_extents().map(|extent| extent.pages.count()).sum()
    }

    /// What it counts for where launches are compared.
    pub fn weight(&self) -> f32 {
        1.0 + self.expected_pages() as f32 / PAGES_PER_FILE as f32
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + 24 + self.path.len() + size_of_val(self.map.extents())
    }
}
