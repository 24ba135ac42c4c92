//! Carries out what the engine decides, and keeps the account of it.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use anyhow::Result;
use foldhash::HashSet;

use super::config::Config;
use super::guard::Guard;
use super::image_models::{Finding, ImageModels, Search};
use super::sleep::{Reason, WakeRequest};
use crate::clock::{self, Moment};
use crate::daemon::output::recorder::Recorder;
use crate::daemon::output::subscribers::{Item, Subscribers};
use crate::engine::{Action, Actor, Batch, Engine, Policy, Purpose};
use crate::guess::Guesser;
use crate::prefetch::{BackOff, Budget, Ledger, Outcome, Prefetcher, Skip, Storage};
use crate::trace::{Event, File, Flags, Op, Prefetch, Wait};

/// A plan runs ahead of its launch by at most the available memory divided by this.
const WINDOW_SHARE: u64 = 4;

pub struct Core {
    pub config: Config,
    pub engine: Engine,
    pub guesser: Guesser,
    pub prefetcher: Prefetcher,
    pub image_models: ImageModels,
    pub ledger: Ledger,
    pub back_off: BackOff,
    pub guard: Guard,
    pub subscribers: Subscribers,
    pub recorder: Option<Recorder>,
    pub events: u64,
    pub lost_events: u64,
    /// When reading last stopped because it made a launch wait longer.
    pub held_back_at: Option<Moment>,
    /// The bytes that were read for `fpd warm`.
    pub manual_bytes: u64,
    /// What idle warming is doing or waiting for.
    pub idle_state: &'static str,
    /// The processes for which pages were read, until the event loop has told the probes.
    pub helped: HashSet<u32>,
    /// Reasons to have the probes awake, until the event loop has taken them.
    pub wake_requests: HashSet<WakeRequest>,
    actions: Vec<Action>,
    is_on_host: bool,
}

impl Core {
    pub fn new(config: Config, engine: Engine) -> Result<Self> {
        let prefetcher = Prefetcher::start(config.limits())?;
        Ok(Self { is_on_host: true, ..Self::simulated(config, engine, prefetcher) })
    }

    /// One that looks at nothing of this machine: neither its memory, its calendar nor its processes.
    pub fn simulated(config: Config, engine: Engine, prefetcher: Prefetcher) -> Self {
        Self {
            is_on_host: false,
            guesser: Guesser::new(config.guess, config.settings()),
            image_models: ImageModels::new(prefetcher.folder_reader()),
            prefetcher,
            back_off: BackOff::new(config.tuning.back_off_launches),
            ledger: Ledger::new(&config.tuning),
            config,
            engine,
            guard: Guard::default(),
            subscribers: Subscribers::default(),
            recorder: None,
            events: 0,
            lost_events: 0,
            held_back_at: None,
            manual_bytes: 0,
            idle_state: "starting",
            helped: HashSet::default(),
            wake_requests: HashSet::default(),
            actions: Vec::new(),
        }
    }

    fn now(&self) -> Moment {
        self.prefetcher.now()
    }

    pub fn configure(&mut self, config: Config) {
        self.engine.configure(config.settings());
        self.prefetcher.configure(config.limits());
        for launch in self.guesser.configure(config.guess, config.settings(), self.now()) {
            self.prefetcher.drop_guesses(launch);
        }
        if config.guard != self.config.guard {
            self.guard = Guard::default();
        }
        self.config = config;
        self.check_guard();
    }

    pub fn feed(&mut self, events: &mut [Event]) {
        self.take_image_models();
        self.collect();
        // Guesses go by what workers find, and a trace holds no listings and no contents.
        let guesses = self.is_on_host && !self.config.dry_run;
        for event in events.iter_mut() {
            self.subscribers.mark_routine(event, &self.engine);
            self.observe(event);
            self.carry_out(event, |engine, out| engine.handle(event, out));
            if guesses {
                self.guesser.observe(event, &self.engine);
            }
        }
        if guesses {
            self.send_guesses(self.now());
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.record(events);
        }
        if self.ledger.is_settling(self.now()) {
            self.collect();
        }
    }

    fn take_image_models(&mut self) {
        let now = self.now();
        for (root, finding) in self.image_models.collect(&self.engine) {
            match finding {
                Finding::Model(image, model) => self.with_engine(now, |engine, out| {
                    engine.add_image_model(root, image, model, now, out)
                }),
                Finding::TryAgain => self.engine.retry_image_model(root),
                Finding::Nothing => {}
            }
        }
    }

    /// Takes from the event what the account needs.
    fn observe(&mut self, event: &Event) {
        self.ledger.observe(event);
        match &event.op {
            Op::Lost { count } => {
                self.lost_events += count;
                let lost_events = self.lost_events;
                return tracing::warn!(
                    lost_events,
                    "the ring buffer was full, and events were lost"
                );
            }
            Op::Probes { .. } | Op::Tick | Op::Boot { .. } => return,
            Op::Wait(wait) => self.book_wait(event, wait),
            // A fault names no path, so the disk of a file that may be mapped is looked for now.
            Op::Open(file) | Op::Exec(file) | Op::Load(file)
                if file.flags.contains(Flags::COLD) =>
            {
                self.storage_of(event, file);
            }
            _ => {}
        }
        self.events += 1;
    }

    fn book_wait(&mut self, event: &Event, wait: &Wait) {
        let storage = self.storage_of(event, &wait.file);
        if self.ledger.waited((event, wait), self.engine.launch_of(event.pid), storage) {
            self.held_back_at = Some(event.at());
        }
    }

    fn storage_of(&mut self, event: &Event, file: &File) -> Option<Storage> {
        let foreign = file.flags.contains(Flags::FOREIGN);
        let actor = || Actor { pid: event.pid, foreign, ..Actor::default() };
        let storage = self.prefetcher.storage(file.dev, &file.path, actor);
        storage
            .iter()
            .flatten()
            .for_each(|disk| self.guesser.note_disk(file.dev, disk.record_for_guesses()));
        storage
    }

    /// Carries out the actions that `change` puts out.
    pub fn with_engine<T>(
        &mut self,
        now: Moment,
        change: impl FnOnce(&mut Engine, &mut Vec<Action>) -> T,
    ) -> T {
        self.carry_out(&Event::system(now.as_nanos(), Op::Tick), change)
    }

    fn carry_out<T>(
        &mut self,
        cause: &Event,
        change: impl FnOnce(&mut Engine, &mut Vec<Action>) -> T,
    ) -> T {
        let mut actions = std::mem::take(&mut self.actions);
        let result = change(&mut self.engine, &mut actions);
        actions.drain(..).for_each(|action| self.act(action, cause));
        self.actions = actions;
        result
    }

    fn act(&mut self, action: Action, cause: &Event) {
        let (pid, now) = (cause.pid, cause.at());
        match action {
            Action::Fetch(batch) => {
                self.guesser.note_plan(batch.launch, &batch.requests);
                self.submit(batch, Budget::new(self.config.launch_bytes()))
            }
            Action::Unknown(actor) => {
                self.wake_requests.insert(WakeRequest::of(&actor, Reason::New));
            }
            Action::FindImageModel { .. } if !self.is_on_host => {}
            Action::FindImageModel { root, pid, uid } => {
                self.image_models.search(Search { root, pid, uid }, &self.engine)
            }
            Action::Cancel { launch, keys } => self.prefetcher.cancel(launch, &keys),
            Action::Cold(launch) => {
                self.prefetcher.drop_idle_work();
                self.prefetcher.mark_cold(launch);
                if let Some((_, actor)) = self.engine.launch_of(pid) {
                    self.ledger.mark_cold(launch, &Actor { pid, ..actor.clone() }, now);
                }
            }
            Action::End(launch) => {
                self.prefetcher.end(launch);
                self.guesser.end(launch, now);
                self.back_off.end(launch);
                self.ledger.ended(launch, cause.op != Op::Tick, now);
            }
            Action::Used { file, pages } => {
                self.ledger.used(file, pages, pid, now);
                self.prefetcher.note_use(|| Some(self.engine.launch_of(pid)?.0), file, pages);
            }
            Action::Opened { file } => self.ledger.opened(file, pid, now),
            Action::Missed { file, pages } => self.ledger.missed(file, pages, now),
            Action::Tell(actor, decision) => {
                self.subscribers.publish(now, &actor, &Item::Decision(decision))
            }
        }
    }

    pub fn submit(&mut self, batch: Batch, budget: Budget) {
        let Batch { launch, actor, requests, purpose, .. } = &batch;
        let command = match purpose {
            Purpose::Launch => self.ledger.planned(*launch, actor, requests, self.now()),
            _ => self.ledger.new_command(),
        };
        let needless = *purpose == Purpose::Boot && !super::boot::is_worth_reading(&self.config);
        if self.config.dry_run || needless {
            return;
        }
        self.check_guard();
        // The papers' policy reads whole files, which is wasteful by design.
        let judged = *purpose == Purpose::Launch && self.config.policy == Policy::Lookahead;
        if judged && self.back_off.refuses(*launch, actor) {
            self.prefetcher.skip(Skip::BackedOff, requests.len());
            return self.ledger.hindered(command, Skip::BackedOff);
        }
        self.prefetcher.submit(batch, command, budget);
    }

    /// Books what the workers have reported, and closes the accounts that are due.
    pub fn collect(&mut self) {
        for outcome in self.prefetcher.collect() {
            self.tell_guesser(&outcome, self.now());
            self.book(outcome);
        }
        let now = self.now();
        for statement in self.ledger.settle(now) {
            let actor = statement.actor.clone();
            self.back_off.judge(&actor, statement.planned, statement.helped);
            if !statement.saved.is_zero() {
                self.engine.credit(actor.job, statement.saved, statement.helped);
            }
            self.subscribers.publish(now, &actor, &Item::Launch(statement.into()));
        }
    }

    fn book(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Fetched(fetched) => {
                let bytes = self.ledger.fetched(&fetched);
                let (requester, source) = (&fetched.origin.requester, &fetched.origin.source);
                self.manual_bytes += if requester.purpose == Purpose::Manual { bytes } else { 0 };
                if bytes > 0 {
                    self.helped.insert(requester.actor.pid);
                }
                // Only awake probes can tell whether the launch uses what was read for it.
                if bytes > 0 && requester.purpose.serves_a_launch() {
                    self.wake_requests.insert(WakeRequest::of(&requester.actor, Reason::Cold));
                }
                if let Some(bytes) = fetched.request_bytes.filter(|_| bytes > 0) {
                    if let Some(recorder) = &mut self.recorder {
                        let Actor { pid, uid, comm, .. } = requester.actor;
                        let (file, source) = (File::named(&fetched.path), source.name().into());
                        let op = Op::Prefetch(Box::new(Prefetch { file, bytes, source }));
                        recorder.record(&[Event { ts: fetched.at.as_nanos(), pid, uid, comm, op }]);
                    }
                    let item = Item::Prefetch { path: fetched.path, bytes, source: source.clone() };
                    self.subscribers.publish(fetched.at, &requester.actor, &item);
                }
            }
            Outcome::LookedUp { requester, disk, load } => {
                self.ledger.looked_up(&requester, disk, load)
            }
            Outcome::Priced { origin, price } => self.ledger.priced(&origin, price, self.now()),
            Outcome::Evicted { launch, file, pages } => {
                self.ledger.found_evicted(launch, file, &pages)
            }
            Outcome::Hindered { requester, reason } => {
                self.ledger.hindered(requester.command, reason)
            }
            Outcome::Answered { launch, answer } => self.guesser.note_answer(launch, answer),
            Outcome::Postponed { requester, request, reason } => {
                self.prefetcher.postpone(requester, request, reason)
            }
        }
    }

    /// Looks at the machine's memory again, unless that was just done. That takes only counters in
    /// procfs, which wait for no device.
    pub fn check_guard(&mut self) {
        if self.is_on_host && self.guard.is_due() {
            self.engine.set_drift(clock::drift());
            let memory = crate::daemon::guard::machine::memory();
            self.guard.sample_memory(&self.config.guard, memory);
            if let Some(memory) = memory {
                self.engine.set_window(memory.available / WINDOW_SHARE);
            }
            if let Some(pages) = self.prefetcher.disks().pages_per_read() {
                self.engine.set_pages_per_read(pages as f32);
            }
            self.prefetcher.set_paused(self.guard.paused().is_some());
        }
    }
}
