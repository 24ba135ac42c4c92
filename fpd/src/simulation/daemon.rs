//! The daemon's own core, queues and sleep, with stand-ins for its probes and its threads.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use fpd_common::settings::{BRISK_NANOS, LAZY_NANOS};

use super::disk::{DiskModel, REQUEST_PAGES};
use super::kernel::Kernel;
use crate::clock::{Moment, SimulatedClock};
use crate::daemon::config::Config;
use crate::daemon::core::Core;
use crate::daemon::schedule::Schedule;
use crate::daemon::sleep::{Sleep, WakeRequest};
use crate::engine::{Engine, Need};
use crate::prefetch::{Geometry, SimulatedWorkers};
use crate::trace::{Event, Flags, Op};

/// From a probe's wake-up until the event loop has the record.
const WAKE_UP: Duration = Duration::from_micros(100);
const BRISK: Duration = Duration::from_nanos(BRISK_NANOS);
const LAZY: Duration = Duration::from_nanos(LAZY_NANOS);

pub struct Daemon {
    core: Core,
    clock: SimulatedClock,
    workers: SimulatedWorkers,
    schedule: Schedule,
    sleep: Sleep,
    is_awake: bool,
    /// The events that the event loop has yet to take.
    ring: Vec<Event>,
    /// The processes whose first miss has been reported.
    turned_cold: HashSet<u32>,
    last_round: Moment,
    next_round: Moment,
    /// How many requests were queued after the last round.
    queued: u64,
}

/// What the daemon has done in a run.
pub struct Effort {
    pub prefetched_bytes: u64,
    /// Each is a lookup, and mostly an open and a read too.
    pub worker_turns: u64,
    pub events: u64,
    pub votes: u64,
    pub time_awake: Duration,
    /// All that went to the workers, by path.
    pub requested: HashMap<Arc<[u8]>, Vec<Need>>,
}

impl Daemon {
    /// One that has just started, and has measured this disk before.
    pub fn new(config: Config, engine: Engine, disk: &DiskModel, now: Moment) -> Self {
        let clock = SimulatedClock::default();
        clock.set(now);
        let geometry =
            Geometry { readahead_pages: disk.readahead_pages(), request_pages: REQUEST_PAGES };
        let (prefetcher, workers) = SimulatedWorkers::start(
            (config.limits(), config.tuning),
            clock.clone(),
            disk.record(),
            geometry,
        );
        Self {
            core: Core::simulated(config, engine, prefetcher),
            clock,
            workers,
            schedule: Schedule::new(now),
            sleep: Sleep::new(now),
            is_awake: true,
            ring: Vec::new(),
            turned_cold: HashSet::default(),
            last_round: Moment::default(),
            next_round: now + LAZY,
            queued: 0,
        }
    }

    /// A process has done something, and `has_missed` if it had to read pages for that.
    pub fn report(&mut self, mut event: Event, has_missed: bool) {
        let now = Moment::from_nanos(event.ts);
        // Asleep, the probes see only launches and misses.
        let is_miss = match &mut event.op {
            _ if self.is_awake => false,
            Op::Open(file) if file.flags.contains(Flags::COLD) => {
                file.flags = file.flags.difference(Flags::TOUCHES) | Flags::MISSES;
                true
            }
            Op::Touch(_) if has_missed => true,
            Op::Open(_) | Op::Touch(_) | Op::Lookup(_) | Op::Wait(_) | Op::Discard { .. } => return,
            _ => has_missed,
        };
        if is_miss && self.turned_cold.insert(event.pid) {
            self.core.wake_requests.insert(WakeRequest::of_miss(event.uid, event.comm));
        }
        let due = match &event.op {
            Op::Exec(file) if !file.flags.contains(Flags::ROUTINE) => now,
            Op::Open(file) if file.flags.contains(Flags::COLD) => now,
            Op::Open(_) | Op::Wait(_) => now.max(self.last_round + BRISK),
            _ => now.max(self.last_round + LAZY),
        };
        self.next_round = self.next_round.min(due + WAKE_UP);
        self.ring.push(event);
    }

    pub fn run_until(&mut self, end: Moment, kernel: &mut Kernel<'_>) {
        loop {
            let now = self.workers.next_due().map_or(self.next_round, |at| at.min(self.next_round));
            self.clock.set(now.min(end));
            if now > end {
                return;
            }
            if now == self.next_round {
                self.round(now);
            }
            self.workers.run(kernel);
        }
    }

    /// One round of the event loop.
    fn round(&mut self, now: Moment) {
        let had_events = !self.ring.is_empty();
        self.schedule.add_tick(&self.core, &mut self.ring);
        self.core.feed(&mut self.ring);
        self.ring.clear();
        self.core.helped.clear();
        self.schedule.note_reasons(&mut self.core, &mut self.sleep);
        let awake_for = self.sleep.awake_for(now);
        if awake_for.is_some() != self.is_awake {
            self.is_awake = !self.is_awake;
            self.sleep.note_switch(self.is_awake, now);
            self.ring.push(Event::system(now.as_nanos(), Op::Probes { awake: self.is_awake }));
        }
        let before = std::mem::replace(&mut self.queued, self.core.prefetcher.queued());
        let is_brisk = had_events || before != self.queued || !self.ring.is_empty();
        // A trace can pause for years, in which the rounds of a daemon at rest change nothing.
        let is_at_rest = self.queued == 0
            && !self.core.engine.awaits_time()
            && !self.core.ledger.is_settling(now)
            && (!self.is_awake || Schedule::holds_probes(&self.core));
        let wait = match awake_for {
            _ if is_at_rest => Duration::MAX,
            left => Schedule::longest_wait(&self.core).min(left.unwrap_or(Duration::MAX)),
        };
        self.last_round = now;
        self.next_round = now + if is_brisk { wait.min(BRISK) } else { wait }.max(WAKE_UP);
    }

    pub fn finish(mut self) -> Effort {
        self.core.collect();
        let now = self.core.prefetcher.now();
        Effort {
            prefetched_bytes: self.workers.read_bytes,
            worker_turns: self.workers.turns,
            events: self.core.events,
            votes: self.core.engine.predictions().0,
            time_awake: self.sleep.time_awake(now),
            requested: self.workers.requested,
        }
    }
}
