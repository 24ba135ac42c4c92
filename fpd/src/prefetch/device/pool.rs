//! The threads of one disk's queue. They start on demand, and end when idle.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Condvar;

use super::pacer::USUAL_WORKERS;
use super::queue::{DeviceQueue, FEW_WORKERS, State, Turn, TurnResources};
use super::worker;
use crate::prefetch::sys::thread::processors_are_overloaded;

/// Once all disks together have this many, none gets more than a few.
const ALL_WORKERS: usize = 320;
const IDLE_EXIT: Duration = Duration::from_secs(5);
const OVERLOAD_RECHECK: Duration = Duration::from_millis(5);
const STACK: usize = 256 << 10;

#[derive(Default)]
pub struct Pool {
    changed: Condvar,
}

pub fn processors() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl DeviceQueue {
    /// Ends the worker's last turn, and waits for its next. With `None`, the worker must end.
    pub(super) fn next(self: &Arc<Self>, last: TurnResources) -> Option<(Turn, TurnResources)> {
        let Pool { changed } = self.pool.as_ref()?;
        let mut state = self.state.lock();
        state.take_back(last, &self.disk, self.now());
        let exit_at = self.now() + IDLE_EXIT;
        loop {
            // It comes first, so that what falls due in between is not slept through.
            let due = self.due(&state);
            let mut resources = TurnResources::default();
            if let Some(turn) = self.start_turn(&mut state, &mut resources) {
                self.wake_workers(&mut state);
                return Some((turn, resources));
            }
            let now = self.now();
            let needed = state.workers == 1 && (state.backlog.len() > 0 || !state.audit.is_empty());
            if now >= exit_at && !needed {
                state.workers -= 1;
                self.shared.workers.fetch_sub(1, Ordering::Relaxed);
                // Whoever is left may have to wake for what this worker would have.
                changed.notify_one();
                return None;
            }
            // A rest may have begun in between.
            let deadlines = [due, self.due(&state), (now < exit_at).then_some(exit_at)];
            let until = deadlines.into_iter().flatten().min();
            changed.wait_for(&mut state, until.map_or(IDLE_EXIT, |until| until - now));
        }
    }

    /// Gets up to two more workers going if there is work for them. Each of those does the same.
    pub(super) fn wake_workers(self: &Arc<Self>, state: &mut State) {
        let Some(Pool { changed }) = &self.pool else { return };
        let (disk, rest) = self.conditions();
        if rest.is_some() {
            // A worker has to learn when the rest ends.
            changed.notify_one();
        }
        if !self.may_start(state, &disk) || !state.backlog.has_ready(state.open(&disk, rest)) {
            return;
        }
        for _ in 0..state.backlog.len().min(2) {
            // Workers that are neither busy nor asleep are on their way already.
            let on_their_way = state.workers - state.busy;
            if !changed.notify_one() && on_their_way < state.backlog.len().min(2) {
                self.start_worker(state);
            }
        }
    }

    pub(super) fn start_worker(self: &Arc<Self>, state: &mut State) -> bool {
        if state.workers >= FEW_WORKERS
            && self.shared.workers.load(Ordering::Relaxed) >= ALL_WORKERS
        {
            return false;
        }
        if state.workers >= USUAL_WORKERS {
            let now = self.now();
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
}
