//! One disk's queue: which request gets the next turn, and when. [`super::pool`] has its threads.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;

use super::audit::{Audit, Piece};
use super::backlog::{Backlog, Open, Work};
use super::guess_depth::GuessDepth;
use super::lazy::Fetches;
use super::pacer::{Arrival, Conditions, Pacer, ReadBatch, Reservation};
use super::pool::{self, Pool};
use super::recent::Recent;
use super::units::{Entry, Gate, UnitKey};
use crate::clock::Moment;
use crate::engine::PageSet;
use crate::prefetch::disks::{DiskState, KnownDisk, Load};
use crate::prefetch::shared::Shared;
use crate::prefetch::sys::mounts::Mount;
use crate::prefetch::{Requester, Skip};
use crate::tuning::millis;

/// Each worker of a network or FUSE mount has a process of its own.
const REMOTE_WORKERS: usize = 16;
/// The most that serve at once for idle work.
pub const FEW_WORKERS: usize = 2;
/// A stuck disk can hold no more requests than this.
const MAX_REQUESTS: usize = 98_304;
const REMOTE_REQUESTS: usize = 24_576;

pub struct DeviceQueue {
    pub shared: Arc<Shared>,
    /// The network or FUSE mount that it stands for, if it is not a disk.
    pub remote: Option<Arc<Mount>>,
    /// If it stands for a lazily loaded image.
    pub fetches: Option<Mutex<Fetches>>,
    pub recent: Recent,
    pub disk: Arc<KnownDisk>,
    pub(super) state: Mutex<State>,
    /// None in a simulation, which takes the turns itself.
    pub(super) pool: Option<Pool>,
}

pub struct State {
    pub backlog: Backlog,
    pacer: Pacer,
    /// A network or FUSE mount has none, since its lookups show no reads to judge by.
    guess_depth: Option<GuessDepth>,
    pub audit: Audit,
    gate: Gate<(Arc<Requester>, Work)>,
    pub workers: usize,
    pub busy: usize,
    holds: usize,
    /// When a further worker was last refused for want of processors.
    pub overloaded_at: Option<Moment>,
}

/// What a worker does next.
pub enum Turn {
    Serve(Arc<Requester>, Work),
    Audit(Vec<Piece>),
}

/// What a worker holds during a turn. [`DeviceQueue::end_turn`] takes it back.
#[derive(Default)]
pub struct TurnResources {
    busy: bool,
    holds_sweep: bool,
    /// It serves a request, and so uses the disk.
    reading: bool,
    reservation: Option<Reservation>,
    batch: Option<ReadBatch>,
    pub arrival: Arrival,
}

impl TurnResources {
    /// Whether the pacer wants the kernel's totals for the disk, now that the batch has arrived.
    pub fn wants_totals(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.wants_totals)
    }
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
    pub fn new(
        remote: Option<Arc<Mount>>,
        disk: Arc<KnownDisk>,
        shared: Arc<Shared>,
        pool: Option<Pool>,
    ) -> Self {
        let fetches = remote
            .as_ref()
            .and_then(|mount| mount.snapshotter)
            .map(|_| Fetches::new(pool::processors(), shared.clock.now()));
        let pacer = match &fetches {
            Some(fetches) => Pacer::fixed(fetches.depth()),
            None => Pacer::new(&disk.record(), &shared.tuning),
        };
        let pacer = if disk.lock().seeks() { pacer.draining_early() } else { pacer };
        disk.lock().is_lazy = fetches.is_some();
        let fetches = fetches.map(Mutex::new);
        let recent = Recent::new(millis(shared.tuning.recent_millis));
        let state = Mutex::new(State {
            backlog: Backlog::default(),
            pacer,
            guess_depth: remote.is_none().then(GuessDepth::default),
            audit: Audit::default(),
            gate: Gate::default(),
            workers: 0,
            busy: 0,
            holds: 0,
            overloaded_at: None,
        });
        Self { shared, remote, fetches, recent, disk, state, pool }
    }

    pub fn now(&self) -> Moment {
        self.shared.clock.now()
    }

    /// How things stand on the disk, and until when fpd leaves it to others.
    pub(super) fn conditions(&self) -> (Conditions, Option<Moment>) {
        let now = self.now();
        let DiskState { record, traffic, .. } = &*self.disk.lock();
        (Conditions { record: *record, shared: traffic.is_shared(now), now }, traffic.rest(now))
    }

    /// Takes many requests at once, since a worker that is woken for each would sleep after each.
    pub fn push(self: &Arc<Self>, requester: &Arc<Requester>, mut items: Vec<Work>) {
        let now = self.now();
        let covered = items.extract_if(.., |work| self.recent.covers(requester, work, now)).count();
        self.shared.done(requester.purpose, covered);
        let mut state = self.state.lock();
        self.purge(&mut state);
        let most = if self.remote.is_some() { REMOTE_REQUESTS } else { MAX_REQUESTS };
        let room = most.saturating_sub(state.backlog.len());
        self.shared.refuse(requester, Skip::QueueFull, items.len().saturating_sub(room));
        items.truncate(room);
        let lacks_worker = self.pool.is_some() && state.workers == 0 && !items.is_empty();
        if lacks_worker && !self.start_worker(&mut state) {
            return self.shared.refuse(requester, Skip::Failed, items.len());
        }
        items.into_iter().for_each(|work| state.backlog.push(requester, work));
        self.wake_workers(&mut state);
    }

    pub fn hold_sweep(self: &Arc<Self>) -> SweepHold {
        self.state.lock().holds += 1;
        SweepHold(self.clone())
    }

    /// The next turn, if one may start now. [`Self::end_turn`] must follow.
    pub fn try_turn(&self, resources: &mut TurnResources) -> Option<Turn> {
        self.start_turn(&mut self.state.lock(), resources)
    }

    pub fn end_turn(&self, resources: TurnResources) {
        self.state.lock().take_back(resources, &self.disk, self.now());
    }

    /// When a turn may become possible through time alone.
    pub fn next_due(&self) -> Option<Moment> {
        self.due(&self.state.lock())
    }

    pub(super) fn start_turn(
        &self,
        state: &mut State,
        resources: &mut TurnResources,
    ) -> Option<Turn> {
        self.purge(state);
        let (disk, rest) = self.conditions();
        let turn =
            self.may_start(state, &disk).then(|| state.take_turn(resources, &disk, rest))??;
        if let Turn::Serve(requester, _) = &turn {
            resources.reading = true;
            self.disk.lock().traffic.start_reading(requester.command, disk.now);
        }
        Some(turn)
    }

    pub(super) fn due(&self, state: &State) -> Option<Moment> {
        let (Conditions { now, .. }, rest) = self.conditions();
        let deadlines = [state.backlog.next_due(now), state.audit.due(), rest];
        deadlines.into_iter().flatten().filter(|&at| at > now).min()
    }

    /// How many pages of `work` may be read now, unless it has to wait for the pacer.
    pub fn reserve(
        &self,
        requester: &Requester,
        work: &Work,
        resources: &mut TurnResources,
    ) -> Option<u32> {
        if resources.reservation.is_none() {
            let mut state = self.state.lock();
            let (disk, rest) = self.conditions();
            let open = state.open(&disk, rest);
            if !open.reads || state.backlog.has_read_before(requester, work, open) {
                return None;
            }
            resources.reservation = Some(state.reserve(work, &disk));
        }
        resources.reservation.map(|reservation| reservation.pages)
    }

    /// Counts the pages of `work` as in flight. Returns whether the worker must wait for them.
    pub fn send(
        &self,
        requester: &Requester,
        work: &Work,
        pages: &PageSet,
        audited: Option<Piece>,
        resources: &mut TurnResources,
    ) -> bool {
        let mut state = self.state.lock();
        let (disk, _) = self.conditions();
        resources.reservation.take().into_iter().for_each(|it| state.pacer.release(it));
        state.backlog.note_read(requester.command, pages, work.route.disk.readahead_pages);
        // A server sees the file closed only after the reads that were started through it.
        let wait = self.remote.is_some();
        let busy = state.busy;
        resources.batch = state.pacer.send(pages, wait, busy, &disk);
        audited.into_iter().for_each(|piece| state.audit.add(piece, disk.record.latency()));
        resources.batch.is_some()
    }

    /// Queues the pages that a request still lacks, as a request of their own.
    pub fn defer(self: &Arc<Self>, requester: &Arc<Requester>, work: Work, until: Option<Moment>) {
        self.shared.queued[requester.purpose as usize].fetch_add(1, Ordering::AcqRel);
        let mut state = self.state.lock();
        state.backlog.push(requester, work);
        until.into_iter().for_each(|until| state.backlog.delay(requester.launch, until));
        self.wake_workers(&mut state);
    }

    /// Parks `work` if another worker is fetching its unit. It then still counts as queued.
    pub fn enter_unit(
        &self,
        key: UnitKey,
        requester: &Arc<Requester>,
        work: &Work,
    ) -> Result<Entry, Skip> {
        self.state.lock().gate.enter(key, || {
            self.shared.queued[requester.purpose as usize].fetch_add(1, Ordering::AcqRel);
            (requester.clone(), work.clone())
        })
    }

    pub fn leave_unit(self: &Arc<Self>, key: UnitKey, has_come: bool) {
        let mut state = self.state.lock();
        for (requester, work) in state.gate.leave(key, has_come) {
            state.backlog.push(&requester, work);
        }
        self.wake_workers(&mut state);
    }

    /// A lookup has made its reads one after the other, which `took` so long.
    pub fn note_lookup(&self, load: Load, took: Duration) {
        let record = self.disk.record();
        if let Some(depth) = &mut self.state.lock().guess_depth {
            depth.note(load.requests, load, took, &record);
        }
    }

    pub fn finish_audit(&self, cached: Vec<Piece>, found_evicted: bool) {
        self.state.lock().audit.finish(cached, found_evicted, self.now());
    }

    /// Whether one more worker may start. Workers that wait for a batch do not count: the pacer keeps them few.
    pub(super) fn may_start(&self, state: &State, disk: &Conditions) -> bool {
        let most = match self.remote {
            Some(_) => REMOTE_WORKERS,
            None => state.pacer.workers(disk) + state.pacer.batches_in_flight(),
        };
        state.busy < most
    }

    fn purge(&self, state: &mut State) {
        state.backlog.purge(|requester, count| self.shared.refuse(requester, Skip::Dropped, count));
    }
}

impl State {
    pub fn open(&self, disk: &Conditions, rest: Option<Moment>) -> Open {
        Open {
            now: disk.now,
            looks: rest.is_none(),
            reads: rest.is_none() && self.pacer.has_room(disk),
            sweeps: self.holds == 0,
            guesses: self.has_room_for_a_guess(),
            idle_work: self.busy < FEW_WORKERS,
        }
    }

    fn has_room_for_a_guess(&self) -> bool {
        let in_flight = self.busy as u64 + self.pacer.requests_in_flight();
        self.busy == 0 || self.guess_depth.as_ref().is_none_or(|depth| depth.has_room(in_flight))
    }

    fn reserve(&mut self, work: &Work, disk: &Conditions) -> Reservation {
        self.pacer.reserve(work.missing_pages, work.route.disk.readahead_pages, disk)
    }

    fn take_turn(
        &mut self,
        resources: &mut TurnResources,
        disk: &Conditions,
        rest: Option<Moment>,
    ) -> Option<Turn> {
        let turn = match self.audit.start(disk.now) {
            Some(pieces) => Turn::Audit(pieces),
            None => {
                let (requester, work) = self.backlog.pop(self.open(disk, rest))?;
                resources.reservation = work.is_read().then(|| self.reserve(&work, disk));
                resources.holds_sweep = work.needs_position();
                self.holds += usize::from(resources.holds_sweep);
                Turn::Serve(requester, work)
            }
        };
        resources.busy = true;
        self.busy += 1;
        Some(turn)
    }

    pub fn take_back(&mut self, resources: TurnResources, disk: &KnownDisk, now: Moment) {
        self.busy -= usize::from(resources.busy);
        self.holds -= usize::from(resources.holds_sweep);
        resources.reservation.into_iter().for_each(|it| self.pacer.release(it));
        let DiskState { record, traffic, .. } = &mut *disk.lock();
        if let Some(batch) = resources.batch {
            if let Some((depth, took)) = self.guess_depth.as_mut().zip(resources.arrival.took) {
                depth.note(1, batch.load, took, record);
            }
            self.pacer.arrived(batch, resources.arrival, record, now);
        }
        if resources.reading {
            let unawaited =
                if self.pacer.has_unawaited() { record.latency() } else { Duration::ZERO };
            traffic.stop_reading(now + unawaited);
        }
    }
}
