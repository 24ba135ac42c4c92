//! One device's queue, and the workers that serve it. Workers start on demand and end when idle.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::cache::set_idle_priority;
use super::disk::Disk;
use super::fetch::Task;
use super::gate::Gate;
use super::isolated::Reader;
use super::job::{Fetched, Shared, Skip, Throttle, Ticket};
use super::mounts::Mount;
use super::open::Place;
use super::served::{Identity, Served};
use crate::engine::{Need, PageSet, Purpose, Request};

/// Each open of a cold file waits for the disk, so it takes many at once to keep that busy.
const WORKERS: usize = 16;
const REMOTE_WORKERS: usize = 8;
/// The most that serve at once while yielding, for idle work, or for a boot on a rotating disk.
const FEW_WORKERS: usize = 2;
/// A stuck device can hold no more of the queue than this.
const MAX_JOBS: usize = 16_384;
const REMOTE_JOBS: usize = 4096;
const PURGE_REST: Duration = Duration::from_secs(1);
const IDLE_EXIT: Duration = Duration::from_secs(5);
const STACK: usize = 256 << 10;

pub struct Job {
    ticket: Arc<Ticket>,
    place: Arc<Place>,
    request: Request,
    /// Its offset on the disk, once that has been asked.
    position: Option<u64>,
}

impl Job {
    pub fn new(ticket: Arc<Ticket>, place: Arc<Place>, request: Request) -> Self {
        Self { ticket, place, request, position: None }
    }

    fn identity(&self) -> Identity {
        (self.request.key, self.place.mount.id)
    }
}

pub struct Lane {
    pub disk: Disk,
    remote: bool,
    shared: Arc<Shared>,
    queue: Mutex<Queue>,
    work: Condvar,
    gate: Gate,
    served: Served,
}

#[derive(Default)]
struct Queue {
    /// By purpose, position, rank and arrival.
    jobs: BTreeMap<(Purpose, Option<u64>, u32, u64), Job>,
    arrivals: u64,
    workers: usize,
    busy: usize,
    holds: usize,
    purged: Option<Instant>,
    retired: bool,
}

/// Keeps the jobs that have a position waiting, while more are about to be sorted in among them.
pub struct Hold(Arc<Lane>);

impl Drop for Hold {
    fn drop(&mut self) {
        let mut queue = self.0.queue.lock();
        queue.holds -= 1;
        if queue.holds == 0 {
            self.0.work.notify_all();
        }
    }
}

impl Lane {
    pub fn new(mount: &Mount, remote: bool, shared: Arc<Shared>) -> Self {
        Self {
            disk: Disk::under(mount),
            remote,
            shared,
            queue: Mutex::default(),
            work: Condvar::new(),
            gate: Gate::default(),
            served: Served::default(),
        }
    }

    /// Takes many jobs at once, since a worker that is woken for each would sleep after each.
    pub fn push(self: &Arc<Self>, mut jobs: Vec<Job>) {
        let (max_workers, max_jobs) =
            if self.remote { (REMOTE_WORKERS, REMOTE_JOBS) } else { (WORKERS, MAX_JOBS) };
        for job in jobs.extract_if(.., |job| self.served.covers(&job.ticket, job.identity())) {
            self.shared.done(job.ticket.purpose, 1);
        }
        let (mut queue, count) = (self.queue.lock(), jobs.len());
        if queue.jobs.len() + count >= max_jobs / 4 {
            self.purge(&mut queue);
        }
        let sleepers = queue.workers - queue.busy;
        while queue.workers < max_workers.min(queue.busy + queue.jobs.len() + count)
            && self.hire().is_ok()
        {
            queue.workers += 1;
        }
        for job in jobs {
            if queue.workers == 0 {
                self.shared.refuse(&job.ticket, Skip::Failed);
            } else if queue.jobs.len() >= max_jobs {
                self.shared.refuse(&job.ticket, Skip::QueueFull);
            } else {
                queue.insert(job);
            }
        }
        drop(queue);
        for _ in 0..count.min(sleepers) {
            self.work.notify_one();
        }
    }

    fn hire(self: &Arc<Self>) -> std::io::Result<()> {
        let (lane, worker) = (self.clone(), std::thread::Builder::new());
        worker.name("fpd-worker".into()).stack_size(STACK).spawn(move || lane.work()).map(drop)
    }

    /// Drops the jobs of launches that have ended, which a stuck device would keep for ever.
    fn purge(&self, queue: &mut Queue) {
        if queue.purged.is_some_and(|at| at.elapsed() < PURGE_REST) {
            return;
        }
        queue.purged = Some(Instant::now());
        for (_, job) in queue.jobs.extract_if(.., |_, job| job.ticket.has_ended()) {
            self.shared.refuse(&job.ticket, Skip::Dropped);
        }
    }

    /// If it has no work, ends its workers without their usual wait, and returns true.
    pub fn retire(&self) -> bool {
        let mut queue = self.queue.lock();
        queue.retired = queue.jobs.is_empty() && queue.busy == 0 && queue.holds == 0;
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
        while let Some(mut job) = self.next(std::mem::replace(&mut finished, true)) {
            let purpose = job.ticket.purpose;
            if idle != (purpose == Purpose::Idle) {
                idle = !idle;
                set_idle_priority(idle);
            }
            let result = match self.shared.admits(&job.ticket, job.request.key) {
                Ok(()) if self.sorts(&job) => {
                    let _hold = self.hold();
                    job.position = Some(self.task(&job).position().unwrap_or(0));
                    self.queue.lock().insert(job);
                    continue;
                }
                Ok(()) if self.served.covers(&job.ticket, job.identity()) => Ok(()),
                Ok(()) => self
                    .serve(&job, &mut reader)
                    .map(|()| self.served.note(&job.ticket, job.identity())),
                refused => refused,
            };
            match result {
                Ok(()) => self.shared.done(purpose, 1),
                Err(reason) => self.shared.refuse(&job.ticket, reason),
            }
        }
    }

    fn next(&self, finished: bool) -> Option<Job> {
        let mut queue = self.queue.lock();
        queue.busy -= usize::from(finished);
        loop {
            let few = |purpose: Purpose| {
                purpose == Purpose::Idle
                    || purpose == Purpose::Boot && self.disk.rotating
                    || self.shared.is(Throttle::Yielding)
            };
            let ready =
                queue.jobs.first_key_value().is_some_and(|(&(purpose, position, ..), _)| {
                    (!few(purpose) || queue.busy < FEW_WORKERS)
                        && (position.is_none() || queue.holds == 0)
                });
            if ready {
                queue.busy += 1;
                return queue.jobs.pop_first().map(|(_, job)| job);
            }
            let done = queue.retired && queue.jobs.is_empty();
            if done
                || self.work.wait_for(&mut queue, IDLE_EXIT).timed_out() && queue.jobs.is_empty()
            {
                queue.workers -= 1;
                return None;
            }
        }
    }

    /// Work that no launch waits for goes over a rotating disk in two sweeps: one for the inodes
    /// and positions, then one for the data in the order in which it lies.
    fn sorts(&self, job: &Job) -> bool {
        let data = matches!(job.request.need, Need::Pages { .. });
        self.disk.rotating
            && !self.remote
            && data
            && job.ticket.purpose != Purpose::Launch
            && job.position.is_none()
    }

    fn task(&self, job: &Job) -> Task {
        let Request { path, need, .. } = job.request.clone();
        // Only a file that is opened for its pages can have a lease, and asking takes a call.
        let opens = matches!(need, Need::Pages { .. });
        Task {
            place: job.place.clone(),
            path,
            need,
            leased: if opens { self.shared.leases.inodes() } else { Arc::default() },
            chunk_pages: self.disk.chunk_pages,
            gentle: job.ticket.purpose == Purpose::Boot,
        }
    }

    fn serve(&self, job: &Job, reader: &mut Option<Reader>) -> Result<(), Skip> {
        let (task, Job { ticket, request, .. }) = (self.task(job), job);
        let announce = |pages: &PageSet| {
            self.shared.admits(ticket, request.key)?;
            ticket.budget.take(pages.bytes())?;
            if !self.shared.try_pay(pages.bytes()) {
                ticket.budget.give_back(pages.bytes());
                return Err(Skip::Paused);
            }
            let fetched = Fetched {
                ticket: ticket.clone(),
                file: request.file,
                path: request.path.clone(),
                pages: pages.clone(),
            };
            self.shared.fetched.lock().push(fetched);
            Ok(())
        };
        let turn = |bytes| match job.position {
            // The sweep has an order of its own.
            Some(_) => Ok(None),
            None => {
                let admitted = || self.shared.admits(ticket, request.key);
                self.gate.enter(ticket.purpose, request.rank, bytes, admitted).map(Some)
            }
        };
        loop {
            let result = if self.remote {
                serve_remote(&task, reader, announce)
            } else {
                task.serve(turn, announce, |time| ticket.rest(time))
            };
            if result != Err(Skip::Paused) {
                return result;
            }
            // The rate limit is waited out with the file closed, so that its mount is not kept busy.
            self.shared.admits(ticket, request.key)?;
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
    fn insert(&mut self, job: Job) {
        self.arrivals += 1;
        self.jobs.insert((job.ticket.purpose, job.position, job.request.rank, self.arrivals), job);
    }
}
