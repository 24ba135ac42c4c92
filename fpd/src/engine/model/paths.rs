//! How files are known: by their path, since an upgrade changes their inode.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};

use crate::engine::settings::is_under;
use crate::predict::FileId;
use crate::text::{base_name, parent};

/// A hash of a path, and of whether it lies under a foreign root. It is never stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FileKey(u64);

impl FileKey {
    pub fn of(path: &[u8], foreign: bool) -> Self {
        Self(FixedState::default().hash_one((path, foreign)))
    }

    /// Stands for one content of the file.
    pub fn version(self, stamp: Stamp) -> Self {
        Self(FixedState::default().hash_one((self.0, stamp)))
    }

    /// Stands for the file as the program of a child. `nth` tells children of one program apart.
    pub fn child(self, nth: u8) -> Self {
        Self(FixedState::default().hash_one((self.0, nth, "child")))
    }

    pub fn id(self) -> FileId {
        FileId((self.0 >> 32) as u32)
    }
}

/// Stands for a file's content. It leaves out the inode and fractions of a second, which do not
/// survive the rebuilding of an image.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp(pub u32);

impl Stamp {
    pub fn of(size: u64, mtime: i64) -> Self {
        Self(digest(&[&size.to_le_bytes(), &mtime.to_le_bytes()]))
    }
}

/// A hash that models store, so it must never change.
pub fn digest(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// What a profile knows under the folder `from` now lies under `to`.
#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    from: Arc<[u8]>,
    to: Arc<[u8]>,
}

impl Move {
    /// The move that has taken a file from `old` to `new`, if its name has stayed the same.
    pub fn of_file(old: &[u8], new: &[u8]) -> Option<Self> {
        let mut from = old;
        let mut to = new;
        while !from.is_empty() && from[parent(from).len()..] == to[parent(to).len()..] {
            from = parent(from);
            to = parent(to);
        }
        let moved = from.len() < old.len() && !from.is_empty() && !to.is_empty();
        moved.then(|| Self { from: from.into(), to: to.into() })
    }

    /// The move that takes one path to another, wherever the two lie. It is that of the highest
    /// folder below `/` under which they are spelt alike.
    pub fn between(old: &[u8], new: &[u8]) -> Option<Self> {
        let (mut from, mut to) = (old, new);
        while base_name(from) == base_name(to) && !parent(from).is_empty() && !parent(to).is_empty()
        {
            (from, to) = (parent(from), parent(to));
        }
        let moved = old != new && from.len() > 1 && to.len() > 1;
        moved.then(|| Self { from: from.into(), to: to.into() })
    }

    /// How many bytes at the end of a moved path have stayed the same.
    pub fn unchanged_bytes(&self, old: &[u8]) -> usize {
        old.len().saturating_sub(self.from.len())
    }

    /// Whether the two folders lie side by side, as those of two users or two data sets do.
    pub fn is_between_siblings(&self) -> bool {
        parent(&self.from) == parent(&self.to)
    }

    /// The move from one working folder to another, if they differ in a single name, as the folders
    /// of two CI jobs do. Any other two are likelier to have nothing to do with each other.
    pub fn of_folder(old: &[u8], new: &[u8]) -> Option<Self> {
        let moved = Self::of_file(old, new).unwrap_or(Self { from: old.into(), to: new.into() });
        (old != new && moved.renames_one_folder()).then_some(moved)
    }

    fn renames_one_folder(&self) -> bool {
        !parent(&self.from).is_empty() && parent(&self.from) == parent(&self.to)
    }

    /// Whether it only changes a name that looks like a version or a random one. Two packages also
    /// have files of the same name.
    pub fn is_new_version(&self) -> bool {
        let start = parent(&self.from).len();
        let old = &self.from[start..];
        let new = self.to.get(start..).unwrap_or_default();
        let numbered = old.iter().chain(new).any(u8::is_ascii_digit);
        let random = old.len() == new.len() && old.get(..4) == new.get(..4);
        self.renames_one_folder() && (numbered || random)
    }

    pub fn covers_old(&self, path: &[u8]) -> bool {
        is_under(path, &self.from)
    }

    /// Where a path of the profile lies now.
    pub fn forward(&self, path: &[u8]) -> Option<Arc<[u8]>> {
        rebase(path, &self.from, &self.to)
    }

    /// What the profile calls a path.
    pub fn backward(&self, path: &[u8]) -> Option<Arc<[u8]>> {
        rebase(path, &self.to, &self.from)
    }
}

fn rebase(path: &[u8], from: &[u8], to: &[u8]) -> Option<Arc<[u8]>> {
    let rest = path.get(from.len()..).filter(|_| is_under(path, from))?;
    (to.len() + rest.len() <= crate::trace::MAX_PATH).then(|| [to, rest].concat().into())
}

/// The deepest folder that holds more than half of these paths.
pub fn main_folder<'a>(paths: impl Iterator<Item = &'a [u8]>) -> &'a [u8] {
    let mut paths: Vec<&[u8]> = paths.collect();
    let half = paths.len() / 2;
    paths.sort_unstable();
    // In sorted order, whatever holds a majority holds the one in the middle.
    let mut folder = paths.get(half).map_or(&[][..], |path| parent(path));
    while !folder.is_empty() && paths.iter().filter(|path| is_under(path, folder)).count() <= half {
        folder = parent(folder);
    }
    folder
}

/// Has serde treat a path as one run of bytes, which is many times faster than byte by byte.
pub mod as_bytes {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(path: &Arc<[u8]>, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(path)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Arc<[u8]>, D::Error> {
        <&[u8]>::deserialize(input).map(Arc::from)
    }
}
