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
use crate::prefetch::limits::Verdict;
use crate::prefetch::outcome::{Fetched, InodeTag};
use crate::prefetch::sys::thread::{DiskUsage, set_idle_priority};
use crate::prefetch::{Outcome, Requester, Skip};
use crate::trace::PAGE;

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
        let serving = Serving { queue, requester: &requester, work, held: &mut held };
        match serving.serve(&mut reader) {
            Ok(()) => queue.shared.done(requester.purpose, 1),
            Err(reason) => {
                if matches!(reason, Skip::MemoryLimit | Skip::NoGain) {
                    queue.shared.report(Outcome::Refused { launch: requester.launch, reason });
                }
                queue.shared.refuse(&requester, reason, 1);
            }
        }
    }
}

/// Reports which of these pages have been evicted.
fn check(queue: &DeviceQueue, mut pieces: Vec<Piece>) {
    let mut found_evicted = false;
    pieces.retain_mut(|piece| {
        let leased = queue.shared.leases.inodes();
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
    fn serve(mut self, reader: &mut Reader) -> Result<(), Skip> {
        let Self { queue, requester, .. } = self;
        queue.shared.admits(requester, self.work.request.key)?;
        if queue.recent.covers(requester, &self.work) {
            return Ok(());
        }
        let task = self.task();
        self.work.missing_pages = 0;
        let timing = match &queue.remote {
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
        if let Some(timing) = timing {
            queue.latency.note(timing.elapsed);
            self.held.took = Some(timing.without_cpu_wait);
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
        Task {
            place: route.place.clone(),
            path: request.path.clone(),
            need: request.need.clone(),
            first_page: *next_page,
            leased: if opens { self.queue.shared.leases.inodes() } else { Arc::default() },
            chunk_pages: route.disk.chunk_pages,
            wants_position: self.work.needs_position(),
        }
    }

    /// `before` is from the start of the lookup, unless that has been reported already.
    fn report_lookup(&self, before: Option<(DiskUsage, Instant)>) {
        let Some((usage, start)) = before else { return };
        let (bytes @ 1.., reads) = usage.reads_since() else { return };
        let latency = self.queue.latency.clone();
        // Lookups are small and come early, so they queue less than the reads of pages do.
        if reads == 1 {
            latency.note(start.elapsed());
        }
        let requester = self.requester.clone();
        self.queue.shared.report(Outcome::LookedUp { requester, bytes, reads, latency });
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
        let first = missing.pages.split((room / PAGE) as u32).next().unwrap_or_default();
        let Work { route, request, .. } = &self.work;
        let rate = queue.shared.limits().bytes_per_second;
        let pages =
            match queue.shared.limiter.admit(requester, &route.disk, request.file, &first, rate)? {
                Verdict::Read(pages) => pages,
                Verdict::WaitUntil(time) => return self.defer(Some(time)),
            };
        self.work.missing_pages -= pages.count();
        self.work.read_pages += pages.count();
        let audited = self.announce(&pages, &missing, observable);
        let wait = queue.send(&pages, audited, self.held);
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
        let Work { route, request, next_page, .. } = &self.work;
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
        let mut awaited = pages.clone();
        missing.gaps.ranges().iter().for_each(|&gap| _ = awaited.remove(gap));
        self.queue.shared.report(Outcome::Fetched(Fetched {
            requester: self.requester.clone(),
            file: request.file,
            path: request.path.clone(),
            inode: InodeTag::of(&request.path, missing.ino),
            source: request.source.clone(),
            pages: pages.clone(),
            request_bytes: (!self.work.is_read()).then_some(u64::from(self.work.read_pages) * PAGE),
            at: crate::probe::now(),
            // ZFS may have had them cached.
            reads: if route.place.mount.bypasses_page_cache() {
                0
            } else {
                unaided_reads(&awaited, *next_page, route.disk.readahead_pages)
            },
            latency: self.queue.latency.clone(),
            observable,
            waiting,
        }));
        piece
    }
}

/// How many reads the kernel would need for these pages if a program asked for them one by one: each
/// miss brings in the next `readahead` pages. The pages before `first` were counted earlier.
fn unaided_reads(pages: &PageSet, first: u32, readahead: u32) -> u32 {
    let mut covered = first.checked_next_multiple_of(readahead).unwrap_or(first);
    let mut reads = 0;
    for range in pages.ranges() {
        let start = range.start.max(covered);
        if start < range.end {
            let count = (range.end - start).div_ceil(readahead);
            reads += count;
            covered = start.saturating_add(count.saturating_mul(readahead));
        }
    }
    reads
}
