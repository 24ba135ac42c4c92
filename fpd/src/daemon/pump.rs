//! Moves events from the probes to the core, on a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::core::Core;
use crate::engine::SECOND;
use crate::probe::{BATCH, Probes, now};
use crate::trace::{Event, Op};

/// A catch-up ends after this many batches, which is more than the ring holds.
const CATCH_UP: usize = 64;

/// A core that probes feed.
pub struct Pump {
    pub core: Core,
    pub probes: Probes,
    batch: Vec<Event>,
    last_event: u64,
    stopped: bool,
}

impl Pump {
    pub fn start(core: Core, probes: Probes) -> Result<Arc<Mutex<Self>>> {
        let waiter = probes.waiter()?;
        core.prefetcher.count_leases_with(probes.lease_counter());
        let pump = Arc::new(Mutex::new(Self {
            core,
            probes,
            batch: Vec::new(),
            last_event: now(),
            stopped: false,
        }));
        let shared = pump.clone();
        let run = move || {
            let (mut woken, mut queued) = (false, 0);
            loop {
                let mut pump = shared.lock();
                let events = pump.step();
                if pump.stopped {
                    return;
                }
                let before = std::mem::replace(&mut queued, pump.core.prefetcher.queued());
                let awaits_time = queued > 0 || pump.core.engine.awaits_time();
                drop(pump);
                if events < BATCH {
                    let longest = Duration::from_secs(if awaits_time { 1 } else { 10 });
                    woken = waiter.wait(woken || events > 0 || queued != before, longest);
                }
            }
        };
        std::thread::Builder::new()
            .name("fpd-events".into())
            .spawn(run)
            .context("cannot start a thread")?;
        Ok(pump)
    }

    /// Returns how many events the probes had.
    fn step(&mut self) -> usize {
        if self.stopped {
            return 0;
        }
        self.probes.drain(&mut self.batch);
        let (events, now) = (self.batch.len(), now());
        if events == 0 {
            self.probes.check_losses(&mut self.batch);
            if self.core.engine.awaits_time() && now.abs_diff(self.last_event) >= SECOND {
                self.batch.push(Event::system(now, Op::Tick));
            }
        }
        if !self.batch.is_empty() {
            self.last_event = now;
        }
        self.core.feed(&self.batch);
        self.batch.clear();
        events
    }

    /// Takes in all that has happened so far.
    pub fn catch_up(&mut self) {
        let _ = (0..CATCH_UP).find(|_| self.step() < BATCH);
        self.step();
    }

    /// Ends the thread, and stores the launches that are still being recorded.
    pub fn stop(&mut self) {
        self.catch_up();
        self.stopped = true;
        self.core.with_engine(now(), |engine, out| engine.finish(out));
    }
}
