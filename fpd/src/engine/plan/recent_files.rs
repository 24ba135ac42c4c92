//! The files that the predictors may name, with what a request for each needs.

use hashlink::LruCache;
use smallvec::SmallVec;

use crate::engine::model::{Entry, EntryKind, FileKey, Identity, PageSet, Stamp, Traits};
use crate::predict::FileId;
use crate::text::base_name;

/// How many users of a file are remembered.
const READERS: usize = 4;
/// What a file takes beside its entry, with the slack of the table.
const OVERHEAD: usize = 72;

pub struct RecentFile {
    /// As the job that last used the file knows it.
    pub entry: Entry,
    readers: SmallVec<[u32; READERS]>,
}

impl RecentFile {
    pub fn is_known_to(&self, uid: u32) -> bool {
        self.readers.contains(&uid)
    }

    /// Whether what others taught about this file may serve `uid`.
    pub fn is_shared_with(&self, uid: u32) -> bool {
        self.entry.has(Traits::PUBLIC) && !self.entry.has(Traits::FOREIGN) || self.is_known_to(uid)
    }

    fn bytes(&self) -> usize {
        self.entry.bytes() + OVERHEAD
    }
}

pub struct RecentFiles {
    files: LruCache<FileId, RecentFile>,
    bytes: usize,
    max_bytes: usize,
}

/// The id under which the predictors know an entry. To them, a child is its program.
pub fn file_id(entry: &Entry) -> FileId {
    file_id_of(&entry.path, entry.has(Traits::FOREIGN))
}

pub fn file_id_of(path: &[u8], foreign: bool) -> FileId {
    FileKey::of(path, foreign).id()
}

impl RecentFiles {
    pub fn new(max_bytes: usize) -> Self {
        Self { files: LruCache::new_unbounded(), bytes: 0, max_bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn get(&self, id: FileId) -> Option<&RecentFile> {
        self.files.peek(&id)
    }

    /// The pages that a job is expected to use of a file with this name and stamp, in any folder.
    pub fn pages_used_of(&self, name: &[u8], stamp: Stamp, uid: u32) -> Option<PageSet> {
        let same = self.files.iter().rev().map(|(_, file)| file).filter(|file| {
            let entry = &file.entry;
            entry.stamp == stamp && base_name(&entry.path) == name && file.is_shared_with(uid)
        });
        let maps = same.map(|file| file.entry.expected_extents().map(|it| it.pages).collect());
        maps.into_iter().find(|pages: &PageSet| !pages.is_empty())
    }

    /// A process has opened it. What jobs have taught about its pages holds while it is unchanged.
    pub fn note_open(&mut self, id: FileId, opened: &Entry, by: &Identity) {
        match self.files.get_mut(&id) {
            Some(known)
                if (&known.entry.path, known.entry.stamp) == (&opened.path, opened.stamp) =>
            {
                known.entry.traits.set(Traits::PUBLIC, opened.has(Traits::PUBLIC));
                known.entry.argument = opened.argument;
                add_reader(&mut known.readers, by, by.runs_as());
            }
            _ => self.replace(id, opened.clone(), by, by.runs_as()),
        }
    }

    /// Takes in what a job now knows of the entry.
    pub fn note_learned(&mut self, entry: &Entry, by: &Identity) {
        let id = file_id(entry);
        let known = self.get(id).filter(|known| known.entry.path == entry.path);
        // A parent knows nothing of its child's pages.
        if entry.kind.is_reference() && (entry.kind != EntryKind::Child || known.is_none()) {
            let mut entry = entry.clone();
            // The latest open has told who may read it now.
            if let Some(known) = known {
                entry.traits &= known.entry.traits | !Traits::PUBLIC;
            }
            // Containers with other host uids may have taught the job, so only its owner may be told.
            self.replace(id, entry, by, by.uid);
        }
    }

    fn replace(&mut self, id: FileId, entry: Entry, by: &Identity, reader: u32) {
        let old = self.files.remove(&id).inspect(|old| self.bytes -= old.bytes());
        // Two paths can have one id, and the readers of one have no right to the other.
        let same_file = old.filter(|old| old.entry.path == entry.path);
        let mut file =
            RecentFile { entry, readers: same_file.map(|old| old.readers).unwrap_or_default() };
        add_reader(&mut file.readers, by, reader);
        self.bytes += file.bytes();
        self.files.insert(id, file);
        while self.bytes > self.max_bytes
            && let Some((_, oldest)) = self.files.remove_lru()
        {
            self.bytes -= oldest.bytes();
        }
    }
}

/// What a privileged program opens proves nothing of its user's rights.
fn add_reader(readers: &mut SmallVec<[u32; READERS]>, by: &Identity, reader: u32) {
    if (!by.privileged || reader == 0) && !readers.contains(&reader) {
        readers.truncate(READERS - 1);
        readers.insert(0, reader);
    }
}
