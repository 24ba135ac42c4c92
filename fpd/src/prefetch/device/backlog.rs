//! The requests that wait for one disk, and the order in which they are taken.
//!
//! Each command's requests go in the order of need. Between commands, the turn goes to the one that
//! has had the fewest reads. Left to itself, the kernel shares a disk in the same way, since each
//! program has about one read in flight. So no command falls behind where it would have been.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::clock::Moment;
use crate::engine::{LaunchId, Need, PageRange, PageSet, Purpose, Request};
use crate::prefetch::CommandId;
use crate::prefetch::Requester;
use crate::prefetch::sys::disk::Disk;
use crate::prefetch::sys::open::LookupContext;

/// What one requester's requests for one mount have in common.
pub struct Route {
    pub context: Arc<LookupContext>,
    pub disk: Arc<Disk>,
    /// The devices of the filesystems that hold an overlay's layers.
    pub layers: Vec<u64>,
    /// Work that no launch waits for goes over a rotating disk in two sweeps: one for the inodes
    /// and positions, then one for the data in the order in which it lies.
    pub sweeps: bool,
}

/// A request, and how far it has got.
#[derive(Clone)]
pub struct Work {
    pub route: Arc<Route>,
    pub request: Request,
    /// The pages before this one have been dealt with.
    pub next_page: u32,
    /// How many were missing at the last look. 0 before the first.
    pub missing_pages: u32,
    /// How many have been read so far.
    pub read_pages: u32,
    /// Its offset on the disk, for a sweep.
    pub position: u64,
    arrival: u64,
}

impl Work {
    pub fn new(route: Arc<Route>, request: Request) -> Self {
        Self {
            route,
            request,
            next_page: 0,
            missing_pages: 0,
            read_pages: 0,
            position: 0,
            arrival: 0,
        }
    }

    pub fn is_read(&self) -> bool {
        self.missing_pages > 0
    }

    /// Whether its position must be found before it is read.
    pub fn needs_position(&self) -> bool {
        self.route.sweeps && !self.is_read() && matches!(self.request.need, Need::Pages { .. })
    }

    /// Lower goes first.
    fn order(&self) -> (u64, u32, u64) {
        (self.position, self.request.rank, self.arrival)
    }
}

/// Reversed, since a heap yields its greatest.
impl Ord for Work {
    fn cmp(&self, other: &Self) -> Ordering {
        other.order().cmp(&self.order())
    }
}

impl PartialOrd for Work {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Work {
    fn eq(&self, other: &Self) -> bool {
        self.order() == other.order()
    }
}

impl Eq for Work {}

/// Kept by requester, so that one which must wait for its limits holds up no other.
#[derive(Default)]
pub struct Backlog {
    requesters: HashMap<LaunchId, Pending>,
    len: usize,
    arrivals: u64,
    /// How far each command has been served.
    progress: HashMap<CommandId, Progress>,
    /// The progress of the command that was served last. A newcomer starts level with it.
    latest: Progress,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    looks: u64,
    /// In halves of a read that the kernel would have made.
    reads: u64,
}

struct Pending {
    requester: Arc<Requester>,
    /// Requests that no worker has looked at.
    unseen: BinaryHeap<Work>,
    /// The requests with pages that were found missing.
    reads: BinaryHeap<Work>,
    /// Its reads wait until then for a rate limit.
    not_before: Option<Moment>,
}

impl Pending {
    fn next_read(&self, open: Open) -> Option<&Work> {
        let due = self.not_before.is_none_or(|at| at <= open.now);
        self.reads.peek().filter(|work| open.reads && due && (open.sweeps || !work.route.sweeps))
    }
}

/// Which kinds of work may start.
#[derive(Clone, Copy)]
pub struct Open {
    pub now: Moment,
    pub looks: bool,
    pub reads: bool,
    pub sweeps: bool,
    pub guesses: bool,
    pub idle_work: bool,
}

impl Open {
    fn admits(self, purpose: Purpose) -> bool {
        match purpose {
            Purpose::Guess => self.guesses,
            Purpose::Idle => self.idle_work,
            _ => true,
        }
    }
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, requester: &Arc<Requester>, mut work: Work) {
        let pending = self.requesters.entry(requester.launch).or_insert_with(|| Pending {
            requester: requester.clone(),
            unseen: BinaryHeap::new(),
            reads: BinaryHeap::new(),
            not_before: None,
        });
        self.progress.entry(requester.command).or_insert(self.latest);
        self.len += 1;
        if work.is_read() {
            return pending.reads.push(work);
        }
        self.arrivals += 1;
        work.arrival = self.arrivals;
        pending.unseen.push(work);
    }

    pub fn delay(&mut self, launch: LaunchId, until: Moment) {
        if let Some(pending) = self.requesters.get_mut(&launch) {
            pending.not_before = Some(until);
        }
    }

    /// When the next delay ends.
    pub fn next_due(&self, now: Moment) -> Option<Moment> {
        self.requesters.values().filter_map(|it| it.not_before).filter(|&at| at > now).min()
    }

    /// Takes the most urgent purpose first. Within it, reads go before further looks, since they
    /// are open only while the disk has room for them.
    pub fn pop(&mut self, open: Open) -> Option<(Arc<Requester>, Work)> {
        let (launch, is_read) = self.first(open)?;
        let pending = self.requesters.get_mut(&launch)?;
        let heap = if is_read { &mut pending.reads } else { &mut pending.unseen };
        let work = heap.pop()?;
        if heap.len() < heap.capacity() / 4 {
            heap.shrink_to(heap.capacity() / 2);
        }
        let requester = pending.requester.clone();
        if pending.reads.is_empty() && pending.unseen.is_empty() {
            self.requesters.remove(&launch);
        }
        self.len -= 1;
        if let Some(progress) = self.progress.get_mut(&requester.command).filter(|_| !is_read) {
            progress.looks = progress.looks.max(self.latest.looks) + 1;
            self.latest.looks = progress.looks - 1;
        }
        Some((requester, work))
    }

    /// The command has had these pages read. Where the kernel reads a file in order, it keeps two of
    /// its `readahead` windows in flight, so each of those counts as half a read.
    pub fn note_read(&mut self, command: CommandId, pages: &PageSet, readahead: u32) {
        let halves = |range: &PageRange| u64::from(range.count().div_ceil(readahead)).max(2);
        let progress = self.progress.entry(command).or_insert(self.latest);
        // A command that had nothing to read for a while has not saved up turns.
        self.latest.reads = progress.reads.max(self.latest.reads);
        progress.reads = self.latest.reads + pages.ranges().iter().map(halves).sum::<u64>();
    }

    pub fn has_ready(&self, open: Open) -> bool {
        self.first(open).is_some()
    }

    /// Whether a read that could start comes before this one.
    pub fn has_read_before(&self, requester: &Requester, work: &Work, open: Open) -> bool {
        let own = self.turn(requester, work);
        self.requesters.values().any(|pending| {
            pending.next_read(open).is_some_and(|read| self.turn(&pending.requester, read) < own)
        })
    }

    /// Lower goes first.
    fn turn(&self, requester: &Requester, work: &Work) -> impl Ord + use<> {
        let progress = self.progress.get(&requester.command).copied().unwrap_or(self.latest);
        let served = match work.is_read() {
            // A sweep goes by position alone.
            _ if work.route.sweeps => 0,
            true => progress.reads.max(self.latest.reads),
            false => progress.looks.max(self.latest.looks),
        };
        (requester.purpose, !work.is_read(), served, work.order())
    }

    /// Drops the work of requesters that have ended, and tells `dropped` how much of it there was.
    pub fn purge(&mut self, mut dropped: impl FnMut(&Requester, usize)) {
        for (_, pending) in self.requesters.extract_if(|_, it| it.requester.has_ended()) {
            let count = pending.unseen.len() + pending.reads.len();
            self.len -= count;
            dropped(&pending.requester, count);
        }
        if self.progress.len() > 2 * self.requesters.len() + 16 {
            let waiting: HashSet<CommandId> =
                self.requesters.values().map(|pending| pending.requester.command).collect();
            self.progress.retain(|command, _| waiting.contains(command));
        }
    }

    fn first(&self, mut open: Open) -> Option<(LaunchId, bool)> {
        // Guesses are looked at a few at a time, so a sweep does not wait for them.
        let sweeps = |pending: &Pending| {
            pending.requester.purpose != Purpose::Guess
                && pending.unseen.peek().is_some_and(|it| it.route.sweeps)
        };
        open.sweeps &= !self.requesters.values().any(sweeps);
        let candidates = self.requesters.values().filter_map(|pending| {
            let Requester { purpose, launch, .. } = *pending.requester;
            let work = pending.next_read(open).or(pending.unseen.peek().filter(|_| open.looks))?;
            let key = self.turn(&pending.requester, work);
            open.admits(purpose).then_some((key, launch, work.is_read()))
        });
        candidates.min().map(|(_, launch, is_read)| (launch, is_read))
    }
}
