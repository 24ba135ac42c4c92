//! The modelled page cache and dentry cache. They start empty, and have room for everything.
//!
//! Names are laid out as on ext4: a lookup reads its folder's entries, and then a run of inodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::disk::{Disk, DiskModel, REQUEST_PAGES};
use super::files::{Files, Node, NodeId};
use crate::clock::Moment;
use crate::engine::{Need, PageRange, PageSet};
use crate::prefetch::{Inode, Load, ModelledKernel, Stall};
use crate::trace::PAGE;

/// ext4 reads 32 blocks of its inode table at once, which hold 512 inodes.
const INODES_PER_READ: u64 = 512;
const INODE_READ_BYTES: u64 = 128 << 10;
/// A damaged trace can give a folder any size.
const LARGEST_FOLDER_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Metadata {
    Entries(NodeId),
    /// By device and run.
    Inodes(u64, u64),
    /// Where a trace has no inode numbers, those of one folder are taken to lie together.
    InodesIn(NodeId),
}

/// The reads of one file, done or under way: by first page, the end and the time of arrival.
#[derive(Default)]
struct Reads(BTreeMap<u32, (u32, Moment)>);

pub struct Kernel<'a> {
    pub files: &'a Files,
    pub disk: Disk,
    /// When each arrives.
    metadata: HashMap<Metadata, Moment>,
    /// The dentry cache: the nodes whose whole path has been looked up.
    resolved: Vec<bool>,
    /// By node, and then by stranger.
    reads: Vec<Reads>,
    /// The files that a model names and the trace does not. They are taken to exist.
    strangers: HashMap<Arc<[u8]>, NodeId>,
}

impl<'a> Kernel<'a> {
    pub fn new(files: &'a Files, disk: &DiskModel) -> Self {
        let in_memory = |node: &Node| {
            let whole = (0, (u32::MAX, Moment::default()));
            Reads(node.is_in_memory.then_some(whole).into_iter().collect())
        };
        Self {
            files,
            disk: Disk::new(disk),
            metadata: HashMap::default(),
            resolved: files.nodes.iter().map(|it| it.is_in_memory).collect(),
            reads: files.nodes.iter().map(in_memory).collect(),
            strangers: HashMap::default(),
        }
    }

    /// Looks the node up, and `lists` it, as far as it can without waiting. After a stall, call it again.
    pub fn look_up(&mut self, id: NodeId, lists: bool, now: Moment) -> Result<(), Stall> {
        for (what, bytes) in self.metadata_for(id, lists) {
            self.read_metadata(what, bytes, now)?;
        }
        self.resolved[id] = true;
        Ok(())
    }

    /// Starts all the reads of that lookup at once, as only an oracle can.
    pub fn read_name_ahead(&mut self, id: NodeId, lists: bool, now: Moment) {
        for (what, bytes) in self.metadata_for(id, lists) {
            let _ = self.read_metadata(what, bytes, now);
        }
    }

    /// What a lookup reads, in order, with its bytes.
    fn metadata_for(&self, id: NodeId, lists: bool) -> Vec<(Metadata, u64)> {
        let nodes = &self.files.nodes;
        let entries =
            |id: NodeId| (Metadata::Entries(id), nodes[id].size.clamp(PAGE, LARGEST_FOLDER_BYTES));
        let mut reads = Vec::from_iter((lists && !nodes[id].is_in_memory).then(|| entries(id)));
        let way = std::iter::successors(Some(id), |&id| nodes[id].parent);
        for node in way.take_while(|&id| !self.resolved[id]).map(|id| &nodes[id]) {
            let Some(parent) = node.parent else { break };
            let inodes = match node.ino {
                0 => (Metadata::InodesIn(parent), PAGE),
                ino => (Metadata::Inodes(node.dev, ino / INODES_PER_READ), INODE_READ_BYTES),
            };
            reads.push(inodes);
            reads.extend((!nodes[parent].is_in_memory).then(|| entries(parent)));
        }
        reads.reverse();
        reads
    }

    fn read_metadata(&mut self, what: Metadata, bytes: u64, now: Moment) -> Result<(), Stall> {
        let before = self.disk.totals;
        let until = *self.metadata.entry(what).or_insert_with(|| self.disk.request(bytes, now));
        if until <= now { Ok(()) } else { Err(Stall { until, load: self.disk.totals - before }) }
    }

    /// The end of the read that holds this page, and when that arrives.
    pub fn read_holding(&self, id: NodeId, page: u32) -> Option<(u32, Moment)> {
        let (_, &(end, arrival)) = self.reads[id].0.range(..=page).next_back()?;
        (page < end).then_some((end, arrival))
    }

    /// Starts to read those of the pages that are neither cached nor on their way.
    pub fn read(&mut self, id: NodeId, pages: PageRange, now: Moment) {
        let lacking = self.lacks(id, pages);
        for piece in lacking.ranges().iter().flat_map(|range| range.chunks(REQUEST_PAGES)) {
            let arrival = self.disk.request(u64::from(piece.count()) * PAGE, now);
            self.reads[id].0.insert(piece.start, (piece.end, arrival));
        }
    }

    fn lacks(&self, id: NodeId, pages: PageRange) -> PageSet {
        let mut lacking = PageSet::from(pages);
        let reads = self.reads[id].0.range(..pages.end).rev();
        for (&start, &(end, _)) in reads.take_while(|(_, (end, _))| *end > pages.start) {
            lacking.remove(PageRange { start, end });
        }
        lacking
    }

    /// Whether an open would find none of its data cached.
    pub fn is_cold(&self, id: NodeId) -> bool {
        let node = &self.files.nodes[id];
        node.size > 0 && !node.is_folder && self.reads[id].0.is_empty()
    }

    pub fn discard(&mut self, id: NodeId) {
        if !self.files.nodes[id].is_in_memory {
            self.reads[id].0.clear();
        }
    }

    fn stranger(&mut self, path: &Arc<[u8]>, pages: u32) -> Inode {
        let id = *self.strangers.entry(path.clone()).or_insert_with(|| {
            self.reads.push(Reads::default());
            self.reads.len() - 1
        });
        Inode { id, ino: 0, size: u64::from(pages) * PAGE, mtime: 0 }
    }
}

impl ModelledKernel for Kernel<'_> {
    fn find(
        &mut self,
        (path, foreign): (&Arc<[u8]>, bool),
        need: &Need,
        now: Moment,
    ) -> Result<Option<Inode>, Stall> {
        let Some((id, whole)) = self.files.nearest(path, foreign) else { return Ok(None) };
        let node = &self.files.nodes[id];
        self.look_up(id, node.is_folder && (!whole || *need == Need::List), now)?;
        let Need::Pages { pages, fallback, .. } = need else { return Ok(None) };
        Ok(if whole {
            let inode = Inode { id, ino: node.ino, size: node.size, mtime: node.mtime };
            (!node.is_folder).then_some(inode)
        } else {
            let mapped = pages.ranges().last().map_or(0, |last| last.end);
            Some(self.stranger(path, fallback.size.max(mapped)))
        })
    }

    fn missing(&self, inode: &Inode, pages: &PageSet) -> PageSet {
        let mut missing = PageSet::default();
        pages.ranges().iter().for_each(|&range| missing.add(&self.lacks(inode.id, range)));
        missing
    }

    fn will_need(&mut self, inode: &Inode, pages: PageRange, now: Moment) -> Moment {
        self.read(inode.id, pages, now);
        let last = self.read_holding(inode.id, pages.end.saturating_sub(1));
        last.map_or(now, |(_, arrival)| arrival)
    }

    fn totals(&self) -> Load {
        self.disk.totals
    }
}
