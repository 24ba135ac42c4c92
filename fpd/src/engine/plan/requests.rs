//! Turns entries into requests, each once and within a budget, and takes them back.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};

use super::action::{Fallback, Need, Request, RequestKey, Source};
use crate::engine::model::{
    Entry, EntryKind, Extent, FileKey, JobId, PageRange, PageSet, Stamp, Traits, pages_for,
};
use crate::engine::settings::{Settings, is_plain};
use crate::engine::tuning::plan::REQUEST_PAGES;
use crate::engine::tuning::profile::SMALL_FILE;
use crate::predict::FileId;
use crate::trace::PAGE;

/// Why something was requested, which is what has to stay true for it to be wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    /// The launch is this job, or another that holds this file.
    Job(JobId, FileId),
    /// The launch has opened the file.
    Opened,
    /// The predictors named the file as the next one.
    Vote,
}

/// A part of an entry that is wanted, at the path where it is expected now.
pub struct Wanted<'a> {
    pub entry: &'a Entry,
    pub path: Arc<[u8]>,
    pub pages: PageSet,
    /// Whether this is the entry's first part, which stands for its open.
    pub opens: bool,
    /// Nothing is to be read if the file's size or time has changed.
    pub same_build_only: bool,
    pub basis: Basis,
}

impl<'a> Wanted<'a> {
    /// Wants the expected `extents`, and what else goes with an open.
    pub fn new<'b>(
        entry: &'a Entry,
        extents: impl Iterator<Item = &'b Extent>,
        opens: bool,
        basis: Basis,
        settings: &Settings,
    ) -> Self {
        let expected = extents.filter(|extent| entry.size > SMALL_FILE && entry.expects(extent));
        let mut pages: PageSet = expected.map(|extent| extent.pages).collect();
        if opens && entry.kind.has_pages() {
            pages.insert(PageRange::head(match entry.size {
                // The trace gave no size. No file has this stamp, so the worker reads the fallback.
                _ if entry.stamp == Stamp::of(0, 0) => 1,
                size if size <= SMALL_FILE => size,
                _ if entry.has(Traits::MAPPED) => 0,
                size => size.min(pages_for(settings.unmapped_bytes)),
            }));
        }
        Self { entry, path: entry.path.clone(), pages, opens, same_build_only: false, basis }
    }

    /// All that is expected of the entry.
    pub fn whole(entry: &'a Entry, basis: Basis, settings: &Settings) -> Self {
        Self::new(entry, entry.map.extents().iter(), true, basis, settings)
    }
}

/// An amount of work.
#[derive(Clone, Copy, Default)]
pub struct Amount {
    pub requests: u64,
    pub bytes: u64,
}

impl Amount {
    pub const UNLIMITED: Self = Self { requests: u64::MAX, bytes: u64::MAX };

    pub fn reaches(self, limit: Self) -> bool {
        self.requests >= limit.requests || self.bytes >= limit.bytes
    }

    pub fn plus(self, other: Self) -> Self {
        Self { requests: self.requests + other.requests, bytes: self.bytes + other.bytes }
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(other.requests),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }
}

/// What has been requested for one launch.
pub struct Requests {
    foreign: bool,
    standing: HashMap<RequestKey, (Basis, FileId)>,
    /// Nothing of these files is requested.
    pub withheld: HashSet<FileId>,
    /// The requests that rest on a vote, with their files.
    voted: Vec<(RequestKey, FileId)>,
    bytes_left: u64,
    /// What has yet to be put out.
    pub new: Vec<Request>,
    pub cancelled: Vec<RequestKey>,
    /// The rank of the next request.
    pub rank: u32,
    /// Who asks for the next request.
    pub source: Source,
}

impl Requests {
    pub fn new(foreign: bool, bytes: u64) -> Self {
        Self {
            foreign,
            standing: HashMap::default(),
            withheld: HashSet::default(),
            voted: Vec::new(),
            bytes_left: bytes,
            new: Vec::new(),
            cancelled: Vec::new(),
            rank: 0,
            source: Source::Planner,
        }
    }

    pub fn len(&self) -> usize {
        self.standing.len() + self.withheld.len()
    }

    pub fn is_spent(&self) -> bool {
        self.bytes_left < PAGE
    }

    /// Requests it, up to `limit`. Returns its amount, which includes what was requested before.
    pub fn add(&mut self, wanted: Wanted<'_>, limit: Amount, settings: &Settings) -> Amount {
        let Wanted { entry, path, pages, opens, same_build_only, basis } = wanted;
        let plain = entry.kind == EntryKind::Name || is_plain(&path);
        let mut amount = Amount::default();
        if entry.has(Traits::FOREIGN) != self.foreign || !plain || !settings.covers_path(&path) {
            return amount;
        }
        if !self.withheld.is_empty() && self.withheld.contains(&self.file_id(&path)) {
            return amount;
        }
        if pages.is_empty() && opens {
            let need = if entry.kind == EntryKind::Folder { Need::List } else { Need::Lookup };
            return self.offer(&path, need, basis);
        }
        let head = if opens { pages_for(settings.unmapped_bytes) } else { 0 };
        let mut fallback = Fallback { on_change: entry.on_change, size: entry.size, head };
        if same_build_only {
            fallback = Fallback::default();
        }
        for part in pages.split(REQUEST_PAGES) {
            let room = (self.bytes_left / PAGE).min(REQUEST_PAGES.into()) as u32;
            let affordable = part.split(room).next().filter(|_| room > 0 && !amount.reaches(limit));
            let Some(pages) = affordable else { break };
            let need = Need::Pages { pages, stamp: entry.stamp, fallback };
            amount = amount.plus(self.offer(&path, need, basis));
            fallback.head = 0;
        }
        amount
    }

    pub fn file_id(&self, path: &[u8]) -> FileId {
        FileKey::of(path, self.foreign).id()
    }

    fn offer(&mut self, path: &Arc<[u8]>, need: Need, basis: Basis) -> Amount {
        let file = FileKey::of(path, self.foreign);
        let key = RequestKey(FixedState::default().hash_one((file, &need)));
        let bytes = need.bytes();
        let earlier = self.standing.get(&key).copied();
        if earlier.is_none() || basis != Basis::Vote {
            self.standing.insert(key, (basis, file.id()));
        }
        if earlier.is_none() && basis == Basis::Vote {
            self.voted.push((key, file.id()));
        }
        if earlier.is_none() {
            self.bytes_left = self.bytes_left.saturating_sub(bytes);
            // A vote is about the very next file.
            let rank = if basis == Basis::Vote { 0 } else { self.rank };
            let (path, source) = (path.clone(), self.source.clone());
            self.new.push(Request { key, rank, file: file.id(), path, need, source });
        }
        self.rank = self.rank.saturating_add(1);
        Amount { requests: 1, bytes }
    }

    /// Cancels the plan's requests whose job and file `unwanted` picks. Returns whether there were any.
    pub fn cancel_planned(&mut self, unwanted: impl Fn(JobId, FileId) -> bool) -> bool {
        self.cancel(|basis, _| matches!(basis, Basis::Job(job, file) if unwanted(job, file)))
    }

    pub fn cancel_files(&mut self, files: &HashSet<FileId>) {
        self.cancel(|_, file| files.contains(&file));
    }

    fn cancel(&mut self, unwanted: impl Fn(Basis, FileId) -> bool) -> bool {
        let before = self.cancelled.len();
        let picked = self.standing.extract_if(|_, &mut (basis, file)| unwanted(basis, file));
        self.cancelled.extend(picked.map(|(key, _)| key));
        self.cancelled.sort_unstable();
        self.cancelled.len() > before
    }

    /// The launch has gone on to `current`. Cancels what votes requested of any other file, unless
    /// they name it again.
    pub fn settle_votes(&mut self, current: FileId, named_again: impl Fn(FileId) -> bool) {
        for (key, file) in self.voted.extract_if(.., |(_, file)| !named_again(*file)) {
            if matches!(self.standing.get(&key), Some((Basis::Vote, _))) {
                self.standing.remove(&key);
                self.cancelled.extend((file != current).then_some(key));
            }
        }
    }
}
