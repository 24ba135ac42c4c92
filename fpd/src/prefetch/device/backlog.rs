//! The requests that wait for one disk, and the order in which they are taken.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;

use crate::engine::{LaunchId, Need, Purpose, Request};
use crate::prefetch::Requester;
use crate::prefetch::sys::disk::Disk;
use crate::prefetch::sys::open::Place;

/// What one requester's requests for one mount have in common.
pub struct Route {
    pub place: Arc<Place>,
    pub disk: Arc<Disk>,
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
}

struct Pending {
    requester: Arc<Requester>,
    /// Requests that no worker has looked at.
    unseen: BinaryHeap<Work>,
    /// Those with pages that were found missing.
    reads: BinaryHeap<Work>,
    /// Its reads wait until then for a rate limit.
    not_before: Option<Instant>,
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
    pub now: Instant,
    pub reads: bool,
    pub sweeps: bool,
    pub idle_work: bool,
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
        self.len += 1;
        if work.is_read() {
            return pending.reads.push(work);
        }
        self.arrivals += 1;
        work.arrival = self.arrivals;
        pending.unseen.push(work);
    }

    pub fn delay(&mut self, launch: LaunchId, until: Instant) {
        if let Some(pending) = self.requesters.get_mut(&launch) {
            pending.not_before = Some(until);
        }
    }

    /// When the next delay ends.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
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
        Some((requester, work))
    }

    pub fn has_ready(&self, open: Open) -> bool {
        self.first(open).is_some()
    }

    /// Whether a read that could start comes before this one.
    pub fn has_read_before(&self, purpose: Purpose, work: &Work, open: Open) -> bool {
        self.requesters.values().any(|pending| {
            let is_earlier =
                |read: &Work| (pending.requester.purpose, read.order()) < (purpose, work.order());
            pending.next_read(open).is_some_and(is_earlier)
        })
    }

    /// Drops the work of requesters that have ended, and tells `dropped` how much of it there was.
    pub fn purge(&mut self, mut dropped: impl FnMut(&Requester, usize)) {
        for (_, pending) in self.requesters.extract_if(|_, it| it.requester.has_ended()) {
            let count = pending.unseen.len() + pending.reads.len();
            self.len -= count;
            dropped(&pending.requester, count);
        }
    }

    fn first(&self, mut open: Open) -> Option<(LaunchId, bool)> {
        let sweeps = |pending: &Pending| pending.unseen.peek().is_some_and(|it| it.route.sweeps);
        open.sweeps &= !self.requesters.values().any(sweeps);
        let candidates = self.requesters.values().filter_map(|pending| {
            let Requester { purpose, launch, .. } = *pending.requester;
            let work = pending.next_read(open).or(pending.unseen.peek())?;
            let key = (purpose, !work.is_read(), work.order());
            (open.idle_work || purpose != Purpose::Idle).then_some((key, launch, work.is_read()))
        });
        candidates.min().map(|(_, launch, is_read)| (launch, is_read))
    }
}
