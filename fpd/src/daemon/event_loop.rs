//! Moves events from the probes to the core, on a thread of its own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::core::Core;
use super::output::containers::Containers;
use super::schedule::Schedule;
use super::sleep::{Sleep, WakeRequest};
use crate::clock;
use crate::probe::{BATCH, Found, Nudge, Probes};
use crate::trace::{Event, Op};

/// A catch-up ends after this many batches, which is more than the ring holds.
const CATCH_UP: usize = 64;

/// While the kernel finishes detaching the probes, a waking is tried again this often.
const WAKE_RETRY: Duration = Duration::from_millis(5);

/// A core that probes feed.
pub struct EventLoop {
    pub core: Core,
    pub probes: Probes,
    pub sleep: Sleep,
    pub containers: Containers,
    schedule: Schedule,
    nudge: Nudge,
    batch: Vec<Event>,
    stopped: bool,
}

impl EventLoop {
    pub fn start(mut core: Core, probes: Probes) -> Result<Arc<Mutex<Self>>> {
        let mut waiter = probes.waiter()?;
        core.image_models.wake_with(waiter.nudge());
        let nudge = waiter.nudge();
        core.prefetcher.announce_answers_with(move || nudge.send());
        core.prefetcher.count_leases_with(probes.lease_counter());
        let event_loop = Arc::new(Mutex::new(Self {
            core,
            probes,
            sleep: Sleep::new(clock::now()),
            containers: Containers::default(),
            schedule: Schedule::new(clock::now()),
            nudge: waiter.nudge(),
            batch: Vec::new(),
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
                let longest = event_loop.longest_wait();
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
        let events = self.batch.len();
        if events == 0 {
            self.probes.check_losses(&mut self.batch);
        }
        self.schedule.add_tick(&self.core, &mut self.batch);
        for event in &self.batch {
            if let Op::Command(command) = &event.op {
                self.containers.notice(&command.unit);
            }
        }
        self.core.feed(&mut self.batch);
        self.batch.clear();
        self.core.helped.drain().for_each(|pid| self.probes.note_cold(pid));
        // The switch's own event is then waiting.
        let switched = self.switch_probes();
        (if switched { Found::Brisk } else { found }, switched || events >= BATCH)
    }

    /// Wakes the probes or puts them to sleep, if that is due. Returns whether it did.
    fn switch_probes(&mut self) -> bool {
        let Self { core, probes, sleep, schedule, .. } = self;
        let now = clock::now();
        for miss in probes.take_turned_cold() {
            sleep.request(WakeRequest::of_miss(miss.uid, miss.comm), now);
        }
        schedule.note_reasons(core, sleep);
        let wanted = sleep.awake_for(now).is_some();
        if wanted == probes.is_awake() || probes.is_falling_asleep() {
            return false;
        }
        if !wanted {
            probes.sleep();
        } else if let Err(error) = probes.wake() {
            tracing::warn!("cannot wake the probes: {error:#}");
            sleep.give_up();
            return false;
        }
        tracing::debug!("the probes are {}", if wanted { "awake" } else { "asleep" });
        sleep.note_switch(wanted, now);
        true
    }

    fn longest_wait(&self) -> Duration {
        let switching = match self.sleep.awake_for(clock::now()) {
            Some(left) if self.probes.is_awake() => left,
            Some(_) if self.probes.is_falling_asleep() => WAKE_RETRY,
            _ => Duration::MAX,
        };
        Schedule::longest_wait(&self.core).min(switching)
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
        self.core.with_engine(clock::now(), |engine, out| engine.finish(out));
    }
}
