//! One disk's queue. Its workers start on demand, and end when idle.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::audit::{Audit, Piece};
use super::backlog::{Backlog, Open, Work};
use super::pacer::{Pacer, ReadBatch, USUAL_WORKERS};
use super::recent::Recent;
use super::worker;
use crate::engine::PageSet;
use crate::prefetch::latency::Latency;
use crate::prefetch::shared::{Shared, Throttle};
use crate::prefetch::sys::mounts::Mount;
use crate::prefetch::sys::thread::processors_are_overloaded;
use crate::prefetch::{Requester, Skip};

/// Each worker of a network or FUSE mount has a process of its own.
const REMOTE_WORKERS: usize = 16;
/// The most that serve at once while yielding, or for idle work.
const FEW_WORKERS: usize = 2;
/// Once all disks together have this many, none gets more than a few.
const ALL_WORKERS: usize = 320;
/// A stuck disk can hold no more requests than this.
const MAX_REQUESTS: usize = 98_304;
const REMOTE_REQUESTS: usize = 24_576;
const IDLE_EXIT: Duration = Duration::from_secs(5);
const OVERLOAD_RECHECK: Duration = Duration::from_millis(5);
const STACK: usize = 256 << 10;

pub struct DeviceQueue {
    pub shared: Arc<Shared>,
    /// The network or FUSE mount that it stands for, if it is not a disk.
    pub remote: Option<Arc<Mount>>,
    pub recent: Recent,
    pub latency: Latency,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    backlog: Backlog,
    pacer: Pacer,
    audit: Audit,
    workers: usize,
    busy: usize,
    holds: usize,
    /// When a further worker was last refused for want of processors.
    overloaded_at: Option<Instant>,
}

/// What a worker does next.
pub enum Turn {
    Serve(Arc<Requester>, Work),
    Audit(Vec<Piece>),
}

/// What a worker holds during a turn. [`DeviceQueue::next`] takes it back.
#[derive(Default)]
pub struct Held {
    busy: bool,
    holds_sweep: bool,
    /// Bytes of the pacer's window.
    reserved: u64,
    batch: Option<ReadBatch>,
    /// How long the batch took to arrive, without the wait for a processor.
    pub took: Option<Duration>,
}

/// Keeps a sweep from starting, while more is about to be sorted into it.
pub struct SweepHold(Arc<DeviceQueue>);

impl Drop for SweepHold {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.holds -= 1;
        self.0.wake_workers(&mut state);
    }
}

impl DeviceQueue {
    pub fn new(remote: Option<Arc<Mount>>, shared: Arc<Shared>) -> Self {
        Self {
            shared,
            remote,
            recent: Recent::default(),
            latency: Latency::default(),
            state: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    /// Takes many requests at once, since a worker that is woken for each would sleep after each.
    pub fn push(self: &Arc<Self>, requester: &Arc<Requester>, mut items: Vec<Work>) {
        let covered = items.extract_if(.., |work| self.recent.covers(requester, work)).count();
        self.shared.done(requester.purpose, covered);
        let mut state = self.state.lock();
        self.purge(&mut state);
        let most = if self.remote.is_some() { REMOTE_REQUESTS } else { MAX_REQUESTS };
        let room = most.saturating_sub(state.backlog.len());
        self.shared.refuse(requester, Skip::QueueFull, items.len().saturating_sub(room));
        items.truncate(room);
        if state.workers == 0 && !items.is_empty() && !self.start_worker(&mut state) {
            return self.shared.refuse(requester, Skip::Failed, items.len());
        }
        items.into_iter().for_each(|work| state.backlog.push(requester, work));
        self.wake_workers(&mut state);
    }

    pub fn hold_sweep(self: &Arc<Self>) -> SweepHold {
        self.state.lock().holds += 1;
        SweepHold(self.clone())
    }

    /// Ends the worker's last turn, and waits for its next. With `None`, the worker must end.
    pub fn next(self: &Arc<Self>, held: &mut Held) -> Option<Turn> {
        let mut state = self.state.lock();
        state.take_back(std::mem::take(held));
        let exit_at = Instant::now() + IDLE_EXIT;
        loop {
            self.purge(&mut state);
            let now = Instant::now();
            let may_start = self.may_start(&state);
            if may_start && let Some(turn) = state.take_turn(held, now) {
                self.wake_workers(&mut state);
                return Some(turn);
            }
            let needed = state.workers == 1 && (state.backlog.len() > 0 || !state.audit.is_empty());
            if now >= exit_at && !needed {
                state.workers -= 1;
                self.shared.workers.fetch_sub(1, Ordering::Relaxed);
                // Whoever is left may have to wake for what this worker would have.
                self.changed.notify_one();
                return None;
            }
            let deadlines = [state.backlog.next_due(now), state.audit.due(), Some(exit_at)];
            let until = deadlines.into_iter().flatten().filter(|&at| at > now).min();
            self.changed.wait_until(&mut state, until.unwrap_or(now + IDLE_EXIT));
        }
    }

    /// The bytes of `work` that may be read now, unless it has to wait for the pacer.
    pub fn reserve(&self, requester: &Requester, work: &Work, held: &mut Held) -> Option<u64> {
        if held.reserved == 0 {
            let mut state = self.state.lock();
            let open = state.open(Instant::now());
            if !open.reads || state.backlog.has_read_before(requester.purpose, work, open) {
                return None;
            }
            held.reserved = state.pacer.reserve(work.missing_pages);
        }
        Some(held.reserved)
    }

    /// Counts the pages as in flight. Returns whether the worker must wait for them.
    pub fn send(&self, pages: &PageSet, audited: Option<Piece>, held: &mut Held) -> bool {
        let mut state = self.state.lock();
        state.pacer.release(std::mem::take(&mut held.reserved));
        // A server sees the file closed only after the reads that were started through it.
        let wait = self.remote.is_some() || self.shared.is(Throttle::Yielding);
        let busy = state.busy;
        held.batch = state.pacer.send(pages, wait, busy);
        let latency = state.pacer.latency();
        audited.into_iter().for_each(|piece| state.audit.add(piece, latency));
        held.batch.is_some()
    }

    /// Queues the pages that a request still lacks, as a request of their own.
    pub fn defer(self: &Arc<Self>, requester: &Arc<Requester>, work: Work, until: Option<Instant>) {
        self.shared.queued[requester.purpose as usize].fetch_add(1, Ordering::AcqRel);
        let mut state = self.state.lock();
        state.backlog.push(requester, work);
        until.into_iter().for_each(|until| state.backlog.delay(requester.launch, until));
        self.wake_workers(&mut state);
    }

    pub fn finish_audit(&self, cached: Vec<Piece>, found_evicted: bool) {
        self.state.lock().audit.finish(cached, found_evicted, Instant::now());
    }

    /// Those that wait for a batch do not count: the pacer keeps them few.
    fn may_start(&self, state: &State) -> bool {
        let most = match self.remote {
            _ if self.shared.is(Throttle::Yielding) => FEW_WORKERS,
            Some(_) => REMOTE_WORKERS,
            None => state.pacer.workers() + state.pacer.batches_in_flight(),
        };
        state.busy < most
    }

    /// Gets up to two more workers going if there is work for them. Each of those does the same.
    fn wake_workers(self: &Arc<Self>, state: &mut MutexGuard<'_, State>) {
        if !self.may_start(state) || !state.backlog.has_ready(state.open(Instant::now())) {
            return;
        }
        for _ in 0..state.backlog.len().min(2) {
            // Workers that are neither busy nor asleep are on their way already.
            let on_their_way = state.workers - state.busy;
            if !self.changed.notify_one() && on_their_way < state.backlog.len().min(2) {
                self.start_worker(state);
            }
        }
    }

    fn start_worker(self: &Arc<Self>, state: &mut State) -> bool {
        if state.workers >= FEW_WORKERS
            && self.shared.workers.load(Ordering::Relaxed) >= ALL_WORKERS
        {
            return false;
        }
        if state.workers >= USUAL_WORKERS {
            let now = Instant::now();
            if state.overloaded_at.is_some_and(|at| now - at < OVERLOAD_RECHECK) {
                return false;
            }
            if processors_are_overloaded() {
                state.overloaded_at = Some(now);
                return false;
            }
        }
        let queue = self.clone();
        let thread = std::thread::Builder::new().name("fpd-worker".into()).stack_size(STACK);
        let started = thread.spawn(move || worker::run(&queue)).is_ok();
        state.workers += usize::from(started);
        self.shared.workers.fetch_add(started.into(), Ordering::Relaxed);
        started
    }

    fn purge(&self, state: &mut State) {
        state.backlog.purge(|requester, count| self.shared.refuse(requester, Skip::Dropped, count));
    }
}

impl State {
    fn open(&self, now: Instant) -> Open {
        Open {
            now,
            reads: self.pacer.has_room(),
            sweeps: self.holds == 0,
            idle_work: self.busy < FEW_WORKERS,
        }
    }

    fn take_turn(&mut self, held: &mut Held, now: Instant) -> Option<Turn> {
        let turn = match self.audit.start(now) {
            Some(pieces) => Turn::Audit(pieces),
            None => {
                let (requester, work) = self.backlog.pop(self.open(now))?;
                if work.is_read() {
                    held.reserved = self.pacer.reserve(work.missing_pages);
                }
                held.holds_sweep = work.needs_position();
                self.holds += usize::from(held.holds_sweep);
                Turn::Serve(requester, work)
            }
        };
        held.busy = true;
        self.busy += 1;
        Some(turn)
    }

    fn take_back(&mut self, held: Held) {
        self.busy -= usize::from(held.busy);
        self.holds -= usize::from(held.holds_sweep);
        self.pacer.release(held.reserved);
        if let Some(batch) = held.batch {
            self.pacer.arrived(batch, held.took);
        }
    }
}
