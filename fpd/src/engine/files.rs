//! Interned paths. A path lives for as long as a run, a recording or a process holds it.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::runs::RunId;
use crate::predict::FileId;
use crate::trace::{File, Flags};

/// The bytes that a path costs beside its text, with the slack of two hash tables.
const OVERHEAD: usize = 220;
/// How many users of a private file are remembered.
const READERS: usize = 4;

/// Which root a path belongs to. Container instances come and go, so a foreign root is known by
/// the executable that runs in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Space(pub u32);

impl Space {
    pub const HOST: Self = Self(0);

    pub fn foreign(executable: u32) -> Self {
        Self(executable.max(1))
    }

    pub fn is_foreign(self) -> bool {
        self != Self::HOST
    }
}

pub struct Entry {
    pub path: Arc<[u8]>,
    pub space: Space,
    /// Anyone could read it and its folders when it was last opened.
    pub public: bool,
    readers: SmallVec<[u32; READERS]>,
    /// The latest run that referenced it.
    pub run: Option<RunId>,
    holders: u32,
}

impl Entry {
    pub fn cost(&self) -> usize {
        self.path.len() + OVERHEAD
    }

    pub fn cost_per_holder(&self) -> usize {
        self.cost() / self.holders.max(1) as usize
    }

    /// Whether only the caller of [`Files::intern`] holds it.
    pub fn is_new(&self) -> bool {
        self.holders == 1
    }

    pub fn was_opened(&self) -> bool {
        !self.readers.is_empty()
    }

    pub fn opened_by(&mut self, uid: u32) {
        if !self.readers.contains(&uid) {
            self.readers.truncate(READERS - 1);
            self.readers.insert(0, uid);
        }
    }

    /// Whether what others taught about this file may serve `uid`.
    pub fn shared_with(&self, uid: u32) -> bool {
        self.public || self.is_known_to(uid)
    }

    pub fn is_known_to(&self, uid: u32) -> bool {
        self.readers.contains(&uid)
    }
}

#[derive(Default)]
pub struct Files {
    ids: HashMap<(Space, Arc<[u8]>), FileId>,
    entries: HashMap<FileId, Entry>,
    /// Ids are not reused, so a predictor's stale id names nothing.
    last_id: u32,
    bytes: usize,
}

impl Files {
    /// The path's id, held once for the caller.
    pub fn intern(&mut self, space: Space, path: &Arc<[u8]>) -> (FileId, &mut Entry) {
        let id = *self.ids.entry((space, path.clone())).or_insert_with(|| {
            loop {
                self.last_id = self.last_id.wrapping_add(1);
                if !self.entries.contains_key(&FileId(self.last_id)) {
                    break FileId(self.last_id);
                }
            }
        });
        let entry = self.entries.entry(id).or_insert_with(|| {
            let entry = Entry {
                path: path.clone(),
                space,
                public: false,
                readers: SmallVec::new(),
                run: None,
                holders: 0,
            };
            self.bytes += entry.cost();
            entry
        });
        entry.holders += 1;
        (id, entry)
    }

    /// The same for a file that `uid` has opened.
    pub fn intern_opened(&mut self, space: Space, uid: u32, file: &File) -> FileId {
        let (id, entry) = self.intern(space, &file.path);
        // Nothing is known of the folders above a foreign root.
        entry.public = !file.flags.intersects(Flags::PRIVATE | Flags::FOREIGN);
        entry.opened_by(uid);
        id
    }

    pub fn find(&self, space: Space, path: &Arc<[u8]>) -> Option<FileId> {
        self.ids.get(&(space, path.clone())).copied()
    }

    pub fn hold(&mut self, id: FileId) {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.holders += 1;
        }
    }

    pub fn release(&mut self, id: FileId) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.holders -= 1;
        if entry.holders == 0
            && let Some(entry) = self.entries.remove(&id)
        {
            self.bytes -= entry.cost();
            self.ids.remove(&(entry.space, entry.path));
        }
    }

    pub fn get(&self, id: FileId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub fn get_mut(&mut self, id: FileId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    /// Empty for an id that is gone.
    pub fn path(&self, id: FileId) -> Arc<[u8]> {
        self.get(id).map(|entry| entry.path.clone()).unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
