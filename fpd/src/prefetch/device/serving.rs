//! The decisions of one turn at one request. Whoever takes the turn makes the system calls.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::sync::Arc;
use std::time::Duration;

use super::audit::{self, Piece};
use super::backlog::Work;
use super::fetch::{Grant, Missing, Task};
use super::lazy::Fetch;
use super::queue::{DeviceQueue, TurnResources};
use super::units::{self, Entry, UnitKey};
use crate::clock::Moment;
use crate::engine::{Need, PageSet, Purpose, pages_for};
use crate::prefetch::disks::{DiskState, LONG_RUN_PAGES, Load};
use crate::prefetch::limits::{Verdict, WindowPiece};
use crate::prefetch::outcome::{Fetched, InodeTag, Origin};
use crate::prefetch::sys::cache::HUGE_PAGES;
use crate::prefetch::sys::snapshotter::Snapshotter;
use crate::prefetch::{Outcome, Requester, Skip};
use crate::trace::PAGE;

/// A readahead keeps a disk busy if it takes this many round trips to transfer. At about 1, as on a
/// default cloud volume, prefetching still takes a third off a large file's time.
const SATURATING_READAHEAD: f64 = 1.5;

pub struct Serving {
    queue: Arc<DeviceQueue>,
    pub requester: Arc<Requester>,
    pub work: Work,
    resources: TurnResources,
    /// The unit of a lazily loaded image that this turn is the first to read.
    unit: Option<UnitKey>,
    /// Its fetch, once that has begun.
    fetch: Option<(Fetch, Arc<Origin>)>,
}

impl Serving {
    pub fn new(
        queue: Arc<DeviceQueue>,
        requester: Arc<Requester>,
        work: Work,
        resources: TurnResources,
    ) -> Self {
        Self { queue, requester, work, resources, unit: None, fetch: None }
    }

    /// What there is to do, unless it has just been done. The task names no leased files yet.
    pub fn begin(&mut self) -> Result<Option<Task>, Skip> {
        self.queue.shared.admits(&self.requester, self.work.request.key)?;
        if self.queue.recent.covers(&self.requester, &self.work, self.queue.now()) {
            return Ok(None);
        }
        let task = self.task();
        self.work.missing_pages = 0;
        Ok(Some(task))
    }

    /// The task is done. If it waited for its pages, they `took` so long.
    pub fn note_served(&mut self, took: Option<Duration>, totals: impl FnOnce() -> Option<Load>) {
        self.resources.arrival.took = took;
        if self.resources.wants_totals() && self.queue.remote.is_none() {
            self.resources.arrival.totals = totals();
        }
        if !self.work.is_read() {
            self.queue.recent.note(&self.requester, &self.work, self.queue.now());
        }
    }

    /// Returns what the queue is to take back.
    pub fn end(self, result: Result<(), Skip>) -> TurnResources {
        let Self { queue, requester, work, resources, .. } = self;
        match result {
            Ok(()) => queue.shared.done(requester.purpose, 1),
            Err(reason) => queue.shared.refuse_request(&requester, reason, work.request),
        }
        resources
    }

    fn task(&self) -> Task {
        let Work { route, request, next_page, .. } = &self.work;
        Task {
            context: route.context.clone(),
            path: request.path.clone(),
            need: request.need.clone(),
            first_page: *next_page,
            leased: Vec::new(),
            chunk_pages: route.disk.chunk_pages,
            block_pages: self.block_pages(),
            wants_position: self.work.needs_position(),
            lazy_unit_pages: self.snapshotter().map(Snapshotter::unit_pages),
        }
    }

    fn snapshotter(&self) -> Option<Snapshotter> {
        self.queue.remote.as_ref()?.snapshotter
    }

    /// The first read of a unit of a lazily loaded image has ended, if this turn made one.
    pub fn note_fetched(&mut self, took: Option<Duration>) {
        self.price_fetch(took);
        if let Some(unit) = self.unit.take() {
            self.queue.leave_unit(unit, took.is_some());
        }
    }

    /// Tells the ledger what the unit, whose first read `took` so long, would have cost the launch.
    fn price_fetch(&mut self, took: Option<Duration>) {
        let Some(((fetch, origin), fetches)) = self.fetch.take().zip(self.queue.fetches.as_ref())
        else {
            return;
        };
        let mut fetches = fetches.lock();
        let price = fetches.end(fetch, took.unwrap_or_default(), self.queue.now());
        let round_trip = fetches.round_trip();
        drop(fetches);
        if !round_trip.is_zero() {
            self.queue.disk.lock().record.latency_seconds = round_trip.as_secs_f64();
        }
        self.queue.shared.report(Outcome::Priced { origin, price });
    }

    /// Where requests are dear, scattered pages are cheaper to read together with those between them.
    /// They are on a disk with a low cap, and may be on any whose readahead was made large. A block is
    /// never more than the kernel itself reads around a fault.
    fn block_pages(&self) -> u32 {
        let (disk, record) = (&self.work.route.disk, self.queue.disk.record());
        let mut pages = record.bytes_per_request() / PAGE;
        if disk.readahead_pages >= HUGE_PAGES {
            let is_long =
                matches!(&self.work.request.need, Need::Pages { pages, .. } if has_long_run(pages));
            pages =
                pages.max(if is_long { HUGE_PAGES.into() } else { record.pages_per_read() as u64 });
        }
        let most = 1 << disk.readahead_pages.clamp(1, HUGE_PAGES).ilog2();
        match pages.min(most) {
            pages if pages >= self.queue.shared.tuning.smallest_block_pages.into() => {
                pages.next_power_of_two() as u32
            }
            _ => 1,
        }
    }

    /// Whether a program is reading the file in order, and the kernel's readahead alone keeps the disk
    /// busy with it. Reads of fpd's would then gain nothing, and would cut the kernel's into pieces.
    fn is_left_to_the_kernel(&self, missing: &Missing) -> bool {
        let DiskState { record, traffic, .. } = &*self.queue.disk.lock();
        let readahead = f64::from(self.work.route.disk.readahead_pages);
        has_long_run(&missing.pages)
            && record.latency_samples > 0
            && readahead >= SATURATING_READAHEAD * record.pages_per_read()
            && traffic.streams.contains(missing.ino, self.queue.now())
    }

    /// The path has been resolved, which read `load` and `took` so long.
    pub fn note_lookup(&self, load: Load, took: Duration) {
        if load.bytes == 0 {
            return;
        }
        self.queue.note_lookup(load, took);
        let disk = self.queue.disk.clone();
        // The first lookup to end has queued the least. Later ones may have been behind others.
        let record = &mut self.queue.disk.lock().record;
        if load.requests == 1 && record.latency_samples == 0 {
            record.note_latency(took);
        }
        let requester = self.requester.clone();
        self.queue.shared.report(Outcome::LookedUp { requester, disk, load });
    }

    /// Decides which of the missing pages are read now, and queues the rest.
    pub fn approve(&mut self, missing: Missing, observable: bool) -> Result<Option<Grant>, Skip> {
        let (queue, requester) = (&self.queue.clone(), &self.requester.clone());
        queue.shared.admits(requester, self.work.request.key)?;
        if self.is_left_to_the_kernel(&missing) {
            return Ok(None);
        }
        self.work.missing_pages = missing.pages.count();
        if let Some(position) = missing.position {
            self.work.position = position;
            return self.defer(None);
        }
        let Some(room) = queue.reserve(requester, &self.work, &mut self.resources) else {
            return self.defer(None);
        };
        // Each worker takes one unit of a lazily loaded image, so that many are fetched at a time.
        let room = if self.snapshotter().is_some() { 1 } else { room };
        let first =
            units::first_piece(&missing.pages, room, missing.unit_pages.max(self.block_pages()));
        let unit = units::unit_of(&first, missing.unit_pages, missing.size);
        if self.snapshotter().is_some() {
            let key = (InodeTag::of(&self.work.request.path, missing.ino), unit.start);
            match queue.enter_unit(key, requester, &self.work)? {
                Entry::First => self.unit = Some(key),
                Entry::Fetched => {}
                Entry::Parked => return Ok(None),
            }
        }
        let Work { route, request, .. } = &self.work;
        let rate = queue.shared.limits().bytes_per_second;
        let pages = match queue.shared.limiter.admit(
            requester,
            &route.disk,
            request.file,
            &first,
            rate,
            queue.now(),
        )? {
            Verdict::Read(pages) => pages,
            Verdict::WaitUntil(time) => {
                queue.shared.hinder(requester, Skip::RateLimit);
                return self.defer(Some(time));
            }
        };
        self.work.missing_pages -= pages.count();
        self.work.read_pages += pages.count();
        let audited = self.announce(&pages, &missing, observable);
        let in_flight = if self.unit.is_some() { &unit.into() } else { &pages };
        let wait = queue.send(requester, &self.work, in_flight, audited, &mut self.resources);
        if let Some(last) = pages.ranges().last().filter(|_| self.work.is_read()) {
            self.work.next_page = last.end;
            self.defer(None)?;
        }
        Ok(Some(Grant { pages, wait }))
    }

    fn defer(&self, until: Option<Moment>) -> Result<Option<Grant>, Skip> {
        self.queue.defer(&self.requester, self.work.clone(), until);
        Ok(None)
    }

    /// Tells the ledger of the pages. Returns the piece that is to be checked for eviction, if any.
    fn announce(&mut self, pages: &PageSet, missing: &Missing, observable: bool) -> Option<Piece> {
        let Work { route, request, .. } = &self.work;
        // On a remote mount each look would cost a round trip, and may itself drop the pages.
        let is_audited = self.requester.purpose == Purpose::Launch
            && self.queue.remote.is_none()
            && observable
            && missing.size >= audit::SMALLEST_FILE;
        let waiting = is_audited.then(Arc::default);
        let piece = waiting.as_ref().map(|waiting| Piece {
            requester: self.requester.clone(),
            route: route.clone(),
            file: request.file,
            path: request.path.clone(),
            ino: missing.ino,
            pages: pages.clone(),
            arrived_by: self.queue.now(),
            waiting: Arc::downgrade(waiting),
        });
        if let Some(piece) = piece.as_ref().filter(|_| self.requester.outgrows_its_memory()) {
            self.queue.shared.limiter.window.lock().push(WindowPiece {
                cgroups: self.requester.limits.with_memory_limits(),
                context: route.context.clone(),
                layers: route.layers.clone(),
                file: piece.file,
                path: piece.path.clone(),
                ino: piece.ino,
                pages: pages.clone(),
                waiting: piece.waiting.clone(),
            });
        }
        let origin = Arc::new(Origin {
            requester: self.requester.clone(),
            source: request.source.clone(),
            inode: InodeTag::of(&request.path, missing.ino),
            // ZFS may have had them cached.
            disk: (!route.context.mount.bypasses_page_cache()).then(|| self.queue.disk.clone()),
            file_pages: pages_for(missing.size),
            readahead_pages: route.disk.readahead_pages,
            request_pages: route.disk.request_pages,
            observable,
            unit: self.snapshotter().map(|_| Default::default()),
        });
        if let Some(fetches) = self.queue.fetches.as_ref().filter(|_| self.unit.is_some()) {
            let bytes =
                u64::from(units::unit_of(pages, missing.unit_pages, missing.size).count()) * PAGE;
            self.fetch = Some((
                fetches.lock().begin(&request.path, bytes, self.queue.now()),
                origin.clone(),
            ));
        }
        self.queue.shared.report(Outcome::Fetched(Fetched {
            origin,
            file: request.file,
            path: request.path.clone(),
            pages: pages.clone(),
            gaps: missing.gaps.clone(),
            request_bytes: (!self.work.is_read()).then_some(u64::from(self.work.read_pages) * PAGE),
            at: self.queue.now(),
            waiting,
        }));
        piece
    }
}

fn has_long_run(pages: &PageSet) -> bool {
    pages.ranges().iter().any(|range| range.count() >= LONG_RUN_PAGES)
}
