//! A thread that serves one disk's requests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::audit::{self, Piece};
use super::backlog::Work;
use super::fetch::{self, Grant, Missing, Task};
use super::isolated::Reader;
use super::lazy::Fetch;
use super::payoff::Cache;
use super::queue::{DeviceQueue, Held, Turn};
use super::units::{self, Entry, UnitKey};
use crate::engine::{Need, PageSet, Purpose, pages_for};
use crate::prefetch::disks::Load;
use crate::prefetch::limits::Verdict;
use crate::prefetch::outcome::{Fetched, InodeTag, Origin};
use crate::prefetch::sys::snapshotter::Snapshotter;
use crate::prefetch::sys::thread::{DiskUsage, set_idle_priority};
use crate::prefetch::{Outcome, Requester, Skip};
use crate::trace::PAGE;

/// Reads are widened to whole blocks only on a disk that transfers this much in the time of one
/// request. On a default cloud volume, with 41 KB, the further bytes would cost more than they save.
const SMALLEST_BLOCK: u64 = 128 << 10;

pub fn run(queue: &Arc<DeviceQueue>) {
    let mut reader = Reader::default();
    let mut held = Held::default();
    // A thread inherits the priority of the one that started it.
    let mut idle_priority = None;
    while let Some(turn) = queue.next(&mut held) {
        let (requester, work) = match turn {
            Turn::Serve(requester, work) => (requester, work),
            Turn::Audit(pieces) => {
                check(queue, pieces);
                continue;
            }
        };
        let idle = requester.purpose == Purpose::Idle;
        if idle_priority.replace(idle) != Some(idle) {
            set_idle_priority(idle);
        }
        let mut serving = Serving {
            queue,
            requester: &requester,
            work,
            held: &mut held,
            unit: None,
            fetch: None,
        };
        match serving.serve(&mut reader) {
            Ok(()) => queue.shared.done(requester.purpose, 1),
            Err(reason) => queue.shared.refuse_request(&requester, reason, serving.work.request),
        }
    }
}

/// Reports which of these pages have been evicted.
fn check(queue: &DeviceQueue, mut pieces: Vec<Piece>) {
    let mut found_evicted = false;
    pieces.retain_mut(|piece| {
        let leased = queue.shared.leases.list().on(&piece.route.place.mount, &piece.route.layers);
        let Ok(evicted) =
            fetch::missing_now(&piece.route.place, &piece.path, piece.ino, &piece.pages, &leased)
        else {
            return false;
        };
        if !evicted.is_empty() {
            found_evicted = true;
            evicted.ranges().iter().for_each(|&range| _ = piece.pages.remove(range));
            let launch = piece.requester.launch;
            queue.shared.report(Outcome::Evicted { launch, file: piece.file, pages: evicted });
        }
        !piece.pages.is_empty()
    });
    queue.finish_audit(pieces, found_evicted);
}

/// One turn at one request.
struct Serving<'a> {
    queue: &'a Arc<DeviceQueue>,
    requester: &'a Arc<Requester>,
    work: Work,
    held: &'a mut Held,
    /// The unit of a lazily loaded image that this turn is the first to read.
    unit: Option<UnitKey>,
    /// Its fetch, once that has begun.
    fetch: Option<(Fetch, Arc<Origin>)>,
}

impl Serving<'_> {
    fn serve(&mut self, reader: &mut Reader) -> Result<(), Skip> {
        let Self { queue, requester, .. } = *self;
        queue.shared.admits(requester, self.work.request.key)?;
        if queue.recent.covers(requester, &self.work) {
            return Ok(());
        }
        let task = self.task();
        self.work.missing_pages = 0;
        self.held.arrival.took = match &queue.remote {
            None => {
                let observable = !task.place.mount.bypasses_page_cache();
                let mut before = Some((DiskUsage::now(), Instant::now()));
                let served = task.serve(|missing| {
                    self.report_lookup(before.take());
                    self.approve(missing, observable)
                });
                self.report_lookup(before);
                served?
            }
            Some(mount) => {
                let mut cache = Cache::Kernel;
                // A snapshotter keeps what it has fetched, and a trial would hold up all workers.
                if matches!(task.need, Need::Pages { .. }) && mount.snapshotter.is_none() {
                    cache = queue.shared.payoffs.of(mount).judge(|| reader.trial(&task))?;
                }
                let took =
                    reader.serve(&task, |missing| self.approve(missing, cache == Cache::Kernel));
                self.price_fetch(took.unwrap_or_default());
                if let Some(unit) = self.unit.take() {
                    queue.leave_unit(unit, matches!(took, Ok(Some(_))));
                }
                took?
            }
        };
        if self.held.wants_totals() && queue.remote.is_none() {
            self.held.arrival.totals = self.work.route.disk.totals();
        }
        if !self.work.is_read() {
            queue.recent.note(requester, &self.work);
        }
        Ok(())
    }

    fn task(&self) -> Task {
        let Work { route, request, next_page, .. } = &self.work;
        // Only a file that is opened for its pages can have a lease, and asking takes a call.
        let opens = matches!(request.need, Need::Pages { .. });
        let leases = if opens { self.queue.shared.leases.list() } else { Arc::default() };
        Task {
            place: route.place.clone(),
            path: request.path.clone(),
            need: request.need.clone(),
            first_page: *next_page,
            leased: leases.on(&route.place.mount, &route.layers),
            chunk_pages: route.disk.chunk_pages,
            block_pages: self.block_pages(),
            wants_position: self.work.needs_position(),
            lazy_unit_pages: self.snapshotter().map(Snapshotter::unit_pages),
        }
    }

    fn snapshotter(&self) -> Option<Snapshotter> {
        self.queue.remote.as_ref()?.snapshotter
    }

    /// Tells the ledger what the unit, whose first read `took` so long, would have cost the launch.
    fn price_fetch(&mut self, took: Option<Duration>) {
        let Some(((fetch, origin), fetches)) = self.fetch.take().zip(self.queue.fetches.as_ref())
        else {
            return;
        };
        let mut fetches = fetches.lock();
        let price = fetches.end(fetch, took.unwrap_or_default(), Instant::now());
        let round_trip = fetches.round_trip();
        drop(fetches);
        if !round_trip.is_zero() {
            self.queue.disk.lock().record.latency_seconds = round_trip.as_secs_f64();
        }
        self.queue.shared.report(Outcome::Priced { origin, price });
    }

    /// Where requests are scarce, scattered pages are cheaper to read together with those between
    /// them. A block is never more than the kernel itself reads around a fault.
    fn block_pages(&self) -> u32 {
        let disk = &self.work.route.disk;
        let most: u32 = 1 << disk.readahead_pages.min(disk.chunk_pages).ilog2();
        match self.queue.disk.record().bytes_per_request().min(u64::from(most) * PAGE) {
            bytes @ SMALLEST_BLOCK.. => (bytes / PAGE).next_power_of_two() as u32,
            _ => 1,
        }
    }

    /// `before` is from the start of the lookup, unless that has been reported already.
    fn report_lookup(&self, before: Option<(DiskUsage, Instant)>) {
        let Some((usage, start)) = before else { return };
        let (bytes @ 1.., reads) = usage.reads_since() else { return };
        let disk = self.queue.disk.clone();
        // The first lookup to end has queued the least. Later ones may have been behind others.
        let record = &mut self.queue.disk.lock().record;
        if reads == 1 && record.latency_samples == 0 {
            record.note_latency(start.elapsed());
        }
        let (requester, load) = (self.requester.clone(), Load { requests: reads.into(), bytes });
        self.queue.shared.report(Outcome::LookedUp { requester, disk, load });
    }

    /// Decides which of the missing pages are read now, and queues the rest.
    fn approve(&mut self, missing: Missing, observable: bool) -> Result<Option<Grant>, Skip> {
        let Self { queue, requester, .. } = *self;
        queue.shared.admits(requester, self.work.request.key)?;
        self.work.missing_pages = missing.pages.count();
        if let Some(position) = missing.position {
            self.work.position = position;
            return self.defer(None);
        }
        let Some(room) = queue.reserve(requester, &self.work, self.held) else {
            return self.defer(None);
        };
        // Each worker takes one unit of a lazily loaded image, so that many are fetched at a time.
        let room = if self.snapshotter().is_some() { 1 } else { room };
        let first = units::first_piece(&missing.pages, room, missing.unit_pages);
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
        let pages =
            match queue.shared.limiter.admit(requester, &route.disk, request.file, &first, rate)? {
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
        let wait = queue.send(requester, &self.work, in_flight, audited, self.held);
        if let Some(last) = pages.ranges().last().filter(|_| self.work.is_read()) {
            self.work.next_page = last.end;
            self.defer(None)?;
        }
        Ok(Some(Grant { pages, wait }))
    }

    fn defer(&self, until: Option<Instant>) -> Result<Option<Grant>, Skip> {
        self.queue.defer(self.requester, self.work.clone(), until);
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
            arrived_by: Instant::now(),
            waiting: Arc::downgrade(waiting),
        });
        let origin = Arc::new(Origin {
            requester: self.requester.clone(),
            source: request.source.clone(),
            inode: InodeTag::of(&request.path, missing.ino),
            // ZFS may have had them cached.
            disk: (!route.place.mount.bypasses_page_cache()).then(|| self.queue.disk.clone()),
            file_pages: pages_for(missing.size),
            readahead_pages: route.disk.readahead_pages,
            request_pages: route.disk.request_pages,
            observable,
            unit: self.snapshotter().map(|_| Default::default()),
        });
        if let Some(fetches) = self.queue.fetches.as_ref().filter(|_| self.unit.is_some()) {
            let bytes =
                u64::from(units::unit_of(pages, missing.unit_pages, missing.size).count()) * PAGE;
            self.fetch = Some((fetches.lock().begin(bytes, Instant::now()), origin.clone()));
        }
        self.queue.shared.report(Outcome::Fetched(Fetched {
            origin,
            file: request.file,
            path: request.path.clone(),
            pages: pages.clone(),
            gaps: missing.gaps.clone(),
            request_bytes: (!self.work.is_read()).then_some(u64::from(self.work.read_pages) * PAGE),
            at: crate::probe::now(),
            waiting,
        }));
        piece
    }
}
