//! What one launch was seen to need, in the form in which the model learns from it.

use std::sync::Arc;

use foldhash::HashSet;

use super::entry::{Entry, EntryKind, Traits};
use super::job::{Identity, JobId, Usage};
use super::paths::Move;
use crate::engine::tuning::learning::{SCAN_ENTRIES, SCAN_LARGE_ENTRIES, SCAN_PAGES, SCAN_SHARE};
use crate::text::parent;

/// How much was seen of the pages that a launch used of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sight {
    Nothing,
    /// Only some, such as those that missed the cache. A page that was prefetched never misses.
    Some,
    All,
}

pub struct Observed {
    pub entry: Entry,
    pub sight: Sight,
    pub mtime: i64,
}

/// Which part of a launch was seen. Only there is an absence evidence.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coverage {
    pub start: bool,
    pub end: bool,
    pub lookups: bool,
}

/// A job that the launch resembled, and the folders that have moved since its latest launch.
#[derive(Clone)]
pub struct Candidate {
    pub job: JobId,
    pub moves: Vec<Move>,
    /// One of the moves was found from the files, and not from the command.
    pub moved_unannounced: bool,
}

pub struct Observation {
    /// For the job, if it is a new one.
    pub id: JobId,
    pub identity: Identity,
    pub arguments: Arc<[u8]>,
    pub usage: Usage,
    /// In the order of need.
    pub entries: Vec<Observed>,
    pub coverage: Coverage,
    /// Much of it is missing, so it must not compete with a launch that was seen whole.
    pub cut_short: bool,
    pub candidates: Vec<Candidate>,
}

impl Observation {
    /// Marks the folders that the launch listed and the files in them that it read whole, if those
    /// are most of what it did. A backup or a search gains little from having them read ahead, and
    /// they would push out what other jobs need.
    pub fn mark_scan(&mut self) {
        let entries = || self.entries.iter().map(|observed| &observed.entry);
        let folders = entries().filter(|entry| entry.kind == EntryKind::Folder);
        let listed: HashSet<Arc<[u8]>> = folders.map(|entry| entry.path.clone()).collect();
        let in_scan = |entry: &Entry| {
            entry.kind == EntryKind::Folder
                || listed.contains(parent(&entry.path)) && entry.is_read_whole()
        };
        let scanned = || entries().filter(|entry| in_scan(entry));
        let count = scanned().count();
        let pages: u64 = scanned().map(|entry| u64::from(entry.size)).sum();
        let bulk = count >= SCAN_ENTRIES || count >= SCAN_LARGE_ENTRIES && pages >= SCAN_PAGES;
        let all = entries().filter(|entry| entry.kind != EntryKind::Name).map(Entry::waiting);
        if bulk && scanned().map(Entry::waiting).sum::<f32>() >= SCAN_SHARE * all.sum::<f32>() {
            for Observed { entry, .. } in &mut self.entries {
                let looked_up =
                    entry.kind == EntryKind::Name && listed.contains(parent(&entry.path));
                entry.traits.set(Traits::SCANNED, looked_up || in_scan(entry));
            }
        }
    }
}
