//! One device's queue, and the workers that serve it. Workers start on demand and end when idle.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::fetch::Task;
use super::isolated::Reader;
use super::pacer::Pacer;
use super::recent::{Identity, Recent};
use crate::engine::{Need, PageSet, Purpose, Request};
use crate::prefetch::sys::cache::set_idle_priority;
use crate::prefetch::sys::disk::Disk;
use crate::prefetch::sys::mounts::Mount;
use crate::prefetch::sys::open::Place;
use crate::prefetch::work::{Fetched, Requester, Shared, Skip, Throttle};

/// Each open of a cold file waits for the disk, so it takes many at once to keep that busy.
const WORKERS: usize = 16;
const REMOTE_WORKERS: usize = 8;
/// The most that serve at once while yielding, for idle work, or for a boot on a rotating disk.
const FEW_WORKERS: usize = 2;
/// A stuck device can hold no more of the queue than this.
const MAX_ITEMS: usize = 16_384;
const REMOTE_ITEMS: usize = 4096;
const PURGE_REST: Duration = Duration::from_secs(1);
const IDLE_EXIT: Duration = Duration::from_secs(5);
const STACK: usize = 256 << 10;

pub struct Work {
    requester: Arc<Requester>,
    place: Arc<Place>,
    request: Request,
    /// Its offset on the disk, once that has been asked.
    position: Option<u64>,
}

impl Work {
    pub fn new(requester: Arc<Requester>, place: Arc<Place>, request: Request) -> Self {
        Self { requester, place, request, position: None }
    }

    fn identity(&self) -> Identity {
        (self.request.key, self.place.mount.id)
    }
}

pub struct DeviceQueue {
    pub disk: Disk,
    remote: bool,
    shared: Arc<Shared>,
    queue: Mutex<Queue>,
    work: Condvar,
    pacer: Pacer,
    served: Recent,
}

#[derive(Default)]
struct Queue {
    /// By purpose, position, rank and arrival.
    items: BTreeMap<(Purpose, Option<u64>, u32, u64), Work>,
    arrivals: u64,
    workers: usize,
    busy: usize,
    holds: usize,
    purged: Option<Instant>,
    retired: bool,
}

/// Keeps the items that have a position waiting, while more are about to be sorted in among them.
pub struct Hold(Arc<DeviceQueue>);

impl Drop for Hold {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        queue.holds -= 1;
        if queue.holds == 0 {
            self.0.work.notify_all();
        }
    }
}

impl DeviceQueue {
    pub fn new(mount: &Mount, remote: bool, shared: Arc<Shared>) -> Self {
        Self {
            disk: Disk::under(mount),
            remote,
            shared,
            queue: Mutex::default(),
            work: Condvar::new(),
            pacer: Pacer::default(),
            served: Recent::default(),
        }
    }

    /// Takes many items at once, since a worker that is woken for each would sleep after each.
    pub fn push(self: &Arc<Self>, mut items: Vec<Work>) {
        let (max_workers, max_items) =
            if self.remote { (REMOTE_WORKERS, REMOTE_ITEMS) } else { (WORKERS, MAX_ITEMS) };
        for work in
            items.extract_if(.., |work| self.served.covers(&work.requester, work.identity()))
        {
            self.shared.done(work.requester.purpose, 1);
        }
        let (mut queue, count) = (self.queue.lock(), items.len());
        if queue.items.len() + count >= max_items / 4 {
            self.purge(&mut queue);
        }
        let sleepers = queue.workers - queue.busy;
        while queue.workers < max_workers.min(queue.busy + queue.items.len() + count)
            && self.hire().is_ok()
        {
            queue.workers += 1;
        }
        for work in items {
            if queue.workers == 0 {
                self.shared.refuse(&work.requester, Skip::Failed);
            } else if queue.items.len() >= max_items {
                self.shared.refuse(&work.requester, Skip::QueueFull);
            } else {
                queue.insert(work);
            }
        }
        drop(queue);
        for _ in 0..count.min(sleepers) {
            self.work.notify_one();
        }
    }

    fn hire(self: &Arc<Self>) -> std::io::Result<()> {
        let (device, worker) = (self.clone(), std::thread::Builder::new());
        worker.name("fpd-worker".into()).stack_size(STACK).spawn(move || device.work()).map(drop)
    }

    /// Drops the items of launches that have ended, which a stuck device would keep for ever.
    fn purge(&self, queue: &mut Queue) {
        if queue.purged.is_some_and(|at| at.elapsed() < PURGE_REST) {
            return;
        }
        queue.purged = Some(Instant::now());
        for (_, work) in queue.items.extract_if(.., |_, work| work.requester.has_ended()) {
            self.shared.refuse(&work.requester, Skip::Dropped);
        }
    }

    /// If it has no work, ends its workers without their usual wait, and returns true.
    pub fn retire(&self) -> bool {
        let mut queue = self.queue.lock();
        queue.retired = queue.items.is_empty() && queue.busy == 0 && queue.holds == 0;
        self.work.notify_all();
        queue.retired
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        self.queue.lock().holds += 1;
        Hold(self.clone())
    }

    fn work(self: &Arc<Self>) {
        let (mut reader, mut idle) = (None, false);
        let mut finished = false;
        while let Some(mut work) = self.next(std::mem::replace(&mut finished, true)) {
            let purpose = work.requester.purpose;
            if idle != (purpose == Purpose::Idle) {
                idle = !idle;
                set_idle_priority(idle);
            }
            let result = match self.shared.admits(&work.requester, work.request.key) {
                Ok(()) if self.sorts(&work) => {
                    let _hold = self.hold();
                    work.position = Some(self.task(&work).position().unwrap_or(0));
                    self.queue.lock().insert(work);
                    continue;
                }
                Ok(()) if self.served.covers(&work.requester, work.identity()) => Ok(()),
                Ok(()) => self
                    .serve(&work, &mut reader)
                    .map(|()| self.served.note(&work.requester, work.identity())),
                refused => refused,
            };
            match result {
                Ok(()) => self.shared.done(purpose, 1),
                Err(reason) => self.shared.refuse(&work.requester, reason),
            }
        }
    }

    fn next(&self, finished: bool) -> Option<Work> {
        let mut queue = self.queue.lock();
        queue.busy -= usize::from(finished);
        loop {
            let few = |purpose: Purpose| {
                purpose == Purpose::Idle
                    || purpose == Purpose::Boot && self.disk.rotating
                    || self.shared.is(Throttle::Yielding)
            };
            let ready =
                queue.items.first_key_value().is_some_and(|(&(purpose, position, ..), _)| {
                    (!few(purpose) || queue.busy < FEW_WORKERS)
                        && (position.is_none() || queue.holds == 0)
                });
            if ready {
                queue.busy += 1;
                return queue.items.pop_first().map(|(_, work)| work);
            }
            let done = queue.retired && queue.items.is_empty();
            if done
                || self.work.wait_for(&mut queue, IDLE_EXIT).timed_out() && queue.items.is_empty()
            {
                queue.workers -= 1;
                return None;
            }
        }
    }

    /// Work that no launch waits for goes over a rotating disk in two sweeps: one for the inodes
    /// and positions, then one for the data in the order in which it lies.
    fn sorts(&self, work: &Work) -> bool {
        let data = matches!(work.request.need, Need::Pages { .. });
        self.disk.rotating
            && !self.remote
            && data
            && work.requester.purpose != Purpose::Launch
            && work.position.is_none()
    }

    fn task(&self, work: &Work) -> Task {
        let Request { path, need, .. } = work.request.clone();
        // Only a file that is opened for its pages can have a lease, and asking takes a call.
        let opens = matches!(need, Need::Pages { .. });
        Task {
            place: work.place.clone(),
            path,
            need,
            leased: if opens { self.shared.leases.inodes() } else { Arc::default() },
            chunk_pages: self.disk.chunk_pages,
            gentle: work.requester.purpose == Purpose::Boot,
        }
    }

    fn serve(&self, work: &Work, reader: &mut Option<Reader>) -> Result<(), Skip> {
        let (task, Work { requester, request, .. }) = (self.task(work), work);
        let announce = |pages: &PageSet| {
            self.shared.admits(requester, request.key)?;
            requester.budget.take(pages.bytes())?;
            if !self.shared.try_pay(pages.bytes()) {
                requester.budget.give_back(pages.bytes());
                return Err(Skip::Paused);
            }
            let fetched = Fetched {
                requester: requester.clone(),
                file: request.file,
                path: request.path.clone(),
                pages: pages.clone(),
            };
            self.shared.fetched.lock().push(fetched);
            Ok(())
        };
        let turn = |bytes| match work.position {
            // The sweep has an order of its own.
            Some(_) => Ok(None),
            None => {
                let admitted = || self.shared.admits(requester, request.key);
                self.pacer.enter(requester.purpose, request.rank, bytes, admitted).map(Some)
            }
        };
        loop {
            let result = if self.remote {
                serve_remote(&task, reader, announce)
            } else {
                task.serve(turn, announce, |time| requester.rest(time))
            };
            if result != Err(Skip::Paused) {
                return result;
            }
            // The rate limit is waited out with the file closed, so that its mount is not kept busy.
            self.shared.admits(requester, request.key)?;
            std::thread::sleep(
                self.shared.debt().clamp(Duration::from_millis(1), Duration::from_millis(100)),
            );
        }
    }
}

fn serve_remote(
    task: &Task,
    reader: &mut Option<Reader>,
    announce: impl FnMut(&PageSet) -> Result<(), Skip>,
) -> Result<(), Skip> {
    let mut process = reader.take().or_else(Reader::start).ok_or(Skip::Failed)?;
    let result = process.serve(task, announce).map_err(|_| Skip::Failed)?;
    *reader = Some(process);
    result
}

impl Queue {
    fn insert(&mut self, work: Work) {
        self.arrivals += 1;
        self.items.insert(
            (work.requester.purpose, work.position, work.request.rank, self.arrivals),
            work,
        );
    }
}
