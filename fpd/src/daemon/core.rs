//! Carries out what the engine decides, and keeps the account of it.

use anyhow::Result;
use foldhash::HashSet;

use super::config::Config;
use super::guard::Guard;
use super::recorder::Recorder;
use super::subscribers::{Item, Subscribers};
use crate::engine::{Action, Batch, Engine, Policy, Purpose};
use crate::prefetch::{Budget, Ledger, Prefetcher, Skip, Throttle};
use crate::probe::now;
use crate::trace::{Event, Op};

/// A plan runs ahead of its launch by at most the available memory divided by this.
const WINDOW_SHARE: u64 = 4;

pub struct Core {
    pub config: Config,
    pub engine: Engine,
    pub prefetcher: Prefetcher,
    pub ledger: Ledger,
    pub guard: Guard,
    pub subscribers: Subscribers,
    pub recorder: Option<Recorder>,
    pub events: u64,
    pub lost_events: u64,
    /// The bytes that were read for `fpd warm`.
    pub manual_bytes: u64,
    /// The processes for which pages were read, until the event loop has told the probes.
    pub helped: HashSet<u32>,
    actions: Vec<Action>,
}

impl Core {
    pub fn new(config: Config, engine: Engine) -> Result<Self> {
        Ok(Self {
            prefetcher: Prefetcher::start(config.limits())?,
            config,
            engine,
            ledger: Ledger::default(),
            guard: Guard::default(),
            subscribers: Subscribers::default(),
            recorder: None,
            events: 0,
            lost_events: 0,
            manual_bytes: 0,
            helped: HashSet::default(),
            actions: Vec::new(),
        })
    }

    pub fn configure(&mut self, config: Config) {
        self.engine.configure(config.settings());
        self.prefetcher.configure(config.limits());
        if config.guard != self.config.guard {
            self.guard = Guard::default();
        }
        self.config = config;
        self.check_guard();
    }

    pub fn feed(&mut self, events: &mut [Event]) {
        self.collect();
        for event in events.iter_mut() {
            self.subscribers.mark_routine(event, &self.engine);
            match event.op {
                Op::Lost { count } => {
                    self.lost_events += count;
                    tracing::warn!(
                        lost_events = self.lost_events,
                        "the ring buffer was full, and events were lost"
                    );
                }
                Op::Tick | Op::Boot { .. } | Op::Probes { .. } => {}
                _ => self.events += 1,
            }
            self.with_engine(event.ts, |engine, out| engine.handle(event, out));
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.record(events);
        }
    }

    /// Carries out the actions that `change` puts out.
    pub fn with_engine<T>(
        &mut self,
        ts: u64,
        change: impl FnOnce(&mut Engine, &mut Vec<Action>) -> T,
    ) -> T {
        let mut actions = std::mem::take(&mut self.actions);
        let result = change(&mut self.engine, &mut actions);
        for action in actions.drain(..) {
            match action {
                Action::Fetch(batch) => self.submit(batch, Budget::new(self.config.launch_bytes())),
                Action::Cancel { launch, keys } => self.prefetcher.cancel(launch, &keys),
                Action::Cold(launch) => {
                    self.prefetcher.drop_idle_work();
                    self.prefetcher.mark_cold(launch);
                }
                Action::End(launch) => {
                    self.prefetcher.end(launch);
                    self.ledger.ended(launch, ts);
                }
                Action::Used { file, pages } => self.ledger.used(file, pages),
                Action::Tell(actor, decision) => {
                    self.subscribers.publish(ts, &actor, &Item::Decision(decision))
                }
            }
        }
        self.actions = actions;
        result
    }

    pub fn submit(&mut self, batch: Batch, budget: Budget) {
        if self.config.dry_run {
            return;
        }
        // The papers' policy reads whole files, which is wasteful by design.
        let judged = batch.purpose == Purpose::Launch && self.config.policy == Policy::Lookahead;
        if self.check_guard() == Throttle::Paused {
            self.prefetcher.skip(Skip::Paused, batch.requests.len());
        } else if judged && self.ledger.backs_off(batch.launch, &batch.actor) {
            self.prefetcher.skip(Skip::BackedOff, batch.requests.len());
        } else {
            self.prefetcher.submit(batch, budget);
        }
    }

    /// Books what the workers have read.
    pub fn collect(&mut self) {
        let now = now();
        for fetched in self.prefetcher.collect() {
            let (bytes, requester) = (self.ledger.fetched(&fetched, now), &fetched.requester);
            self.guard.note_own_reads(bytes);
            self.manual_bytes += if requester.purpose == Purpose::Manual { bytes } else { 0 };
            if bytes > 0 {
                self.helped.insert(requester.actor.pid);
                self.subscribers.publish(
                    now,
                    &requester.actor,
                    &Item::Prefetch { path: fetched.path.clone(), bytes },
                );
            }
        }
        self.ledger.settle(now);
    }

    /// Looks at the machine again, unless that was just done.
    pub fn check_guard(&mut self) -> Throttle {
        if self.guard.is_due() {
            self.guard.sample(&self.config.guard, self.engine.has_cold_launch(now()));
            self.prefetcher.throttle(self.guard.throttle());
            if let Some(memory) = super::machine::memory() {
                self.engine.set_window(memory.available / WINDOW_SHARE);
            }
        }
        self.guard.throttle()
    }
}
