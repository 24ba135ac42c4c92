//! A thread that serves one disk's requests.

use std::sync::Arc;
use std::time::Instant;

use super::audit::{self, Piece};
use super::backlog::Work;
use super::fetch::{self, Grant, Missing, Task};
use super::isolated::Reader;
use super::payoff::Cache;
use super::queue::{DeviceQueue, Held, Turn};
use crate::engine::{Need, PageSet, Purpose};
use crate::prefetch::disks::Load;
use crate::prefetch::limits::Verdict;
use crate::prefetch::outcome::{Fetched, InodeTag, Origin};
use crate::prefetch::pages_for;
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
        let mut serving = Serving { queue, requester: &requester, work, held: &mut held };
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
                if matches!(task.need, Need::Pages { .. }) {
                    cache = queue.shared.payoffs.of(mount).judge(|| reader.trial(&task))?;
                }
                reader.serve(&task, |missing| self.approve(missing, cache == Cache::Kernel))?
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
        }
    }

    /// Where requests are scarce, scattered pages are cheaper to read together with those between
    /// them. A block is never more than the kernel itself reads around a fault.
    fn block_pages(&self) -> u32 {
        let disk = &self.work.route.disk;
        let most = u64::from(disk.readahead_pages.min(disk.chunk_pages)) * PAGE;
        match self.queue.disk.record().bytes_per_request().min(most) {
            bytes @ SMALLEST_BLOCK.. => 1 << (bytes / PAGE).ilog2(),
            _ => 1,
        }
    }

    /// `before` is from the start of the lookup, unless that has been reported already.
    fn report_lookup(&self, before: Option<(DiskUsage, Instant)>) {
        let Some((usage, start)) = before else { return };
        let (bytes @ 1.., reads) = usage.reads_since() else { return };
        let disk = self.queue.disk.clone();
        // Lookups are small and come early, so they queue less than the reads of pages do.
        let record = &mut self.queue.disk.lock().record;
        if reads == 1 && (record.latency().is_zero() || start.elapsed() < record.latency()) {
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
        let first = missing.pages.split(room).next().unwrap_or_default();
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
        let wait = queue.send(requester, &self.work, &pages, audited, self.held);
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
    fn announce(&self, pages: &PageSet, missing: &Missing, observable: bool) -> Option<Piece> {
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
        let origin = Origin {
            requester: self.requester.clone(),
            source: request.source.clone(),
            inode: InodeTag::of(&request.path, missing.ino),
            // ZFS may have had them cached.
            disk: (!route.place.mount.bypasses_page_cache()).then(|| self.queue.disk.clone()),
            file_pages: pages_for(missing.size),
            readahead_pages: route.disk.readahead_pages,
            request_pages: route.disk.request_pages,
            observable,
        };
        self.queue.shared.report(Outcome::Fetched(Fetched {
            origin: Arc::new(origin),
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
