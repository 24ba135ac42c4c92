//! Moves events from the probes to the core, on a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::core::Core;
use crate::engine::SECOND;
use crate::probe::{BATCH, Found, Nudge, Probes, now};
use crate::trace::{Event, Op};

/// A catch-up ends after this many batches, which is more than the ring holds.
const CATCH_UP: usize = 64;

/// A core that probes feed.
pub struct EventLoop {
    pub core: Core,
    pub probes: Probes,
    nudge: Nudge,
    batch: Vec<Event>,
    last_event: u64,
    stopped: bool,
}

impl EventLoop {
    pub fn start(core: Core, probes: Probes) -> Result<Arc<Mutex<Self>>> {
        let mut waiter = probes.waiter()?;
        core.prefetcher.count_leases_with(probes.lease_counter());
        let event_loop = Arc::new(Mutex::new(Self {
            core,
            probes,
            nudge: waiter.nudge(),
            batch: Vec::new(),
            last_event: now(),
            stopped: false,
        }));
        let shared = event_loop.clone();
        let run = move || {
            let mut queued = 0;
            loop {
                let mut event_loop = shared.lock();
                let (found, full) = event_loop.step();
                if event_loop.stopped {
                    return;
                }
                let before = std::mem::replace(&mut queued, event_loop.core.prefetcher.queued());
                let longest = event_loop.longest_sleep();
                drop(event_loop);
                // What the workers find missing releases parked requests.
                waiter.note(if queued == before { found } else { Found::Brisk });
                if !full {
                    waiter.wait(longest);
                }
            }
        };
        std::thread::Builder::new()
            .name("fpd-events".into())
            .spawn(run)
            .context("cannot start a thread")?;
        Ok(event_loop)
    }

    /// Returns what the probes had, and whether they may have more.
    fn step(&mut self) -> (Found, bool) {
        if self.stopped {
            return (Found::Nothing, false);
        }
        let found = self.probes.drain(&mut self.batch);
        let (events, now) = (self.batch.len(), now());
        if events == 0 {
            self.probes.check_losses(&mut self.batch);
            let engine = &self.core.engine;
            if engine.awaits_time() && now.abs_diff(self.last_event) >= SECOND
                || engine.next_waking().is_some_and(|at| at <= now)
            {
                self.batch.push(Event::system(now, Op::Tick));
            }
        }
        if !self.batch.is_empty() {
            self.last_event = now;
        }
        self.core.feed(&mut self.batch);
        self.batch.clear();
        self.core.helped.drain().for_each(|pid| self.probes.note_cold(pid));
        (found, events >= BATCH)
    }

    fn longest_sleep(&self) -> Duration {
        let Core { engine, prefetcher, .. } = &self.core;
        let usual = if prefetcher.queued() > 0 || engine.awaits_time() { 1 } else { 10 } * SECOND;
        let waking = engine.next_waking().map_or(usual, |at| at.saturating_sub(now()));
        Duration::from_nanos(usual.min(waking))
    }

    /// Takes in all that has happened so far.
    pub fn catch_up(&mut self) {
        let mut found = Found::Nothing;
        let mut step = || {
            let (more, full) = self.step();
            found = found.max(more);
            full
        };
        let _ = (0..CATCH_UP).find(|_| !step());
        step();
        if found != Found::Nothing {
            self.nudge.send();
        }
    }

    /// Ends the thread, and stores the launches that are still being recorded.
    pub fn stop(&mut self) {
        self.catch_up();
        self.stopped = true;
        self.core.with_engine(now(), |engine, out| engine.finish(out));
    }
}
