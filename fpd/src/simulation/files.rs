//! The files and folders of a trace, as far as it shows them.

use std::sync::Arc;

use foldhash::HashMap;

use crate::engine::{is_under, pages_for};
use crate::trace::{File, Flags};

/// Their files are never on a disk.
const IN_MEMORY: [&[u8]; 4] = [b"/proc", b"/sys", b"/dev", b"/run"];

/// A position in [`Files::nodes`].
pub type NodeId = usize;

#[derive(Clone, Default)]
pub struct Node {
    pub path: Arc<[u8]>,
    pub parent: Option<NodeId>,
    /// A folder that was never opened has those of the first file below it.
    pub dev: u64,
    pub ino: u64,
    pub size: u64,
    pub mtime: i64,
    pub is_folder: bool,
    /// It lives in memory, or was made while the trace ran.
    pub is_in_memory: bool,
    /// Its pages are used through faults, and not through `read`.
    pub is_mapped: bool,
    /// The trace tells which of its pages were used.
    pub has_touches: bool,
}

impl Node {
    pub fn pages(&self) -> u32 {
        pages_for(self.size)
    }
}

#[derive(Default)]
pub struct Files {
    pub nodes: Vec<Node>,
    /// The host's paths, and those under any other root.
    by_path: [HashMap<Arc<[u8]>, NodeId>; 2],
}

impl Files {
    /// Adds a file that was opened, with the folders above it.
    pub fn add(&mut self, file: &File) -> NodeId {
        let foreign = file.flags.contains(Flags::FOREIGN);
        let id = self.get(&file.path, foreign).unwrap_or_else(|| self.add_path(file, foreign));
        let node = &mut self.nodes[id];
        (node.dev, node.ino, node.size, node.mtime) = (file.dev, file.ino, file.size, file.mtime);
        node.is_folder |= file.flags.contains(Flags::DIRECTORY);
        node.is_in_memory |= file.flags.intersects(Flags::CREATED | Flags::TEMPORARY);
        node.has_touches |= file.flags.contains(Flags::TOUCHES);
        id
    }

    fn add_path(&mut self, file: &File, foreign: bool) -> NodeId {
        let is_new = |path: &&[u8]| self.get(path, foreign).is_none();
        let new: Vec<&[u8]> = ancestors(&file.path).take_while(is_new).collect();
        let mut parent = ancestors(&file.path).nth(new.len()).and_then(|it| self.get(it, foreign));
        for path in new.into_iter().rev() {
            parent.into_iter().for_each(|parent| self.nodes[parent].is_folder = true);
            let is_in_memory = IN_MEMORY.iter().any(|folder| is_under(path, folder));
            let (path, dev, ino) = (Arc::<[u8]>::from(path), file.dev, file.ino);
            self.by_path[usize::from(foreign)].insert(path.clone(), self.nodes.len());
            self.nodes.push(Node { path, parent, dev, ino, is_in_memory, ..Node::default() });
            parent = Some(self.nodes.len() - 1);
        }
        self.nodes.len() - 1
    }

    pub fn get(&self, path: &[u8], foreign: bool) -> Option<NodeId> {
        self.by_path[usize::from(foreign)].get(path).copied()
    }

    /// The last known name on the way to `path`, and whether that is the whole of it.
    pub fn nearest(&self, path: &[u8], foreign: bool) -> Option<(NodeId, bool)> {
        ancestors(path).find_map(|part| Some((self.get(part, foreign)?, part.len() == path.len())))
    }
}

/// The path itself, and then each folder above it.
fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| {
        let slash = memchr::memrchr(b'/', path).filter(|_| path.len() > 1)?;
        Some(&path[..slash.max(1)])
    })
}
