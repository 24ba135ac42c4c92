//! Has the kernel read what the engine asks for.
//!
//! | Part | Runs on | Does |
//! | --- | --- | --- |
//! | `admission` | the event loop | Holds requests back while their launch looks warm |
//! | `device` | a router thread, and each disk's workers | Queues, paces and serves them |
//! | `limits` | the workers | Keeps to the rate limit, and to the limits of the launch's cgroups |
//! | `disks` | all of them | Keeps each disk's record, and knows who waits for it |
//! | `ledger` | the event loop | Books the waiting, and what became of the pages |
//! | `bulk`, `cached` | | Read a whole boot at once, and find what one has read |
//! | `folder` | its caller's thread | Reads the model files under a container's root |
//! | `inspect` | the workers | Finds out for the guesser what a path is |
//! | `sys` | | Asks the kernel |

mod admission;
mod bucket;
pub mod bulk;
pub mod cached;
mod command;
mod device;
mod disks;
mod folder;
mod inspect;
mod ledger;
mod limits;
mod outcome;
mod payoff;
mod requester;
mod shared;
mod skip;
mod sys;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};

use anyhow::Result;

pub use admission::BackOff;
pub use command::CommandId;
pub use device::fetch::evict;
pub use device::isolated::serve as serve_isolated;
pub use device::simulated::{Geometry, Inode, ModelledKernel, SimulatedWorkers, Stall};
pub use disks::{DiskRecord, Disks, Load, Storage};
pub use folder::{FolderReader, serve_once};
#[cfg(feature = "internals")]
pub use inspect::elf::{MOST_BYTES_READ, linking_of};
pub use inspect::{Answer, Found, Name, elf::Linking};
pub use ledger::{JobTotal, Ledger, Statement, Tally, Times};
pub use outcome::Outcome;
pub use requester::{Budget, Requester};
pub use shared::Limits;
pub use skip::Skip;
pub use sys::activity::Activity;
pub use sys::cgroup::own_memory_limits;
pub use sys::mounts::MountRules;

use crate::clock::{Clock, Moment};
use crate::engine::{Actor, Batch, LaunchId, PageRange, Purpose, Request, RequestKey};
use crate::predict::FileId;
use crate::tuning::Tuning;
use admission::Admission;
use device::router::{self, Message};
use limits::Refused;
use shared::Shared;

/// The most requests that wait for workers.
const MAX_QUEUED: u64 = 131_072;

pub struct Prefetcher {
    shared: Arc<Shared>,
    router: SyncSender<Message>,
    admission: Admission,
    idle: Vec<Weak<Requester>>,
    /// By the launch that they are for.
    guesses: BTreeMap<LaunchId, Arc<Requester>>,
    /// What a pause has refused to launches that may still want it.
    postponed: Vec<(Arc<Requester>, Request)>,
    /// What memory limits have refused to launches that outgrow them.
    refused: BTreeMap<LaunchId, (Arc<Requester>, Refused)>,
}

impl Prefetcher {
    pub fn start(limits: Limits) -> Result<Self> {
        let shared = Arc::new(Shared::new(limits, Clock::System, Tuning::DEFAULT));
        Ok(Self::sending_to(router::start(shared.clone())?, shared))
    }

    fn sending_to(router: SyncSender<Message>, shared: Arc<Shared>) -> Self {
        let admission = Admission::new(&shared.tuning);
        Self {
            shared,
            router,
            admission,
            idle: Vec::new(),
            guesses: BTreeMap::new(),
            postponed: Vec::new(),
            refused: BTreeMap::new(),
        }
    }

    /// By the clock that it was given.
    pub fn now(&self) -> Moment {
        self.shared.clock.now()
    }

    pub fn configure(&self, limits: Limits) {
        *self.shared.limits.lock() = Arc::new(limits);
    }

    /// While it is paused nothing is read. Afterwards, live launches get what they went without.
    pub fn set_paused(&mut self, paused: bool) {
        self.shared.paused.store(paused, Ordering::Relaxed);
        let due = self.postponed.extract_if(.., |(requester, _)| !paused || requester.has_ended());
        let mut by_launch: BTreeMap<LaunchId, (Arc<Requester>, Vec<Request>)> = BTreeMap::new();
        for (requester, request) in due.filter(|(requester, _)| !requester.has_ended()) {
            by_launch.entry(requester.launch).or_insert((requester, Vec::new())).1.push(request);
        }
        by_launch.into_values().for_each(|(requester, requests)| self.send(requester, requests));
    }

    pub fn disks(&self) -> &Disks {
        &self.shared.disks
    }

    /// What lies under the filesystem with this device number, as far as that is known. Otherwise
    /// it is looked for, by a `path` that the actor has there.
    pub fn storage(
        &self,
        device: u64,
        path: &Arc<[u8]>,
        actor: impl FnOnce() -> Actor,
    ) -> Option<Storage> {
        if device != 0 && path.starts_with(b"/") && self.disks().is_due(device, self.now()) {
            let message = Message::Identify { device, path: path.clone(), actor: actor().into() };
            // It is asked for again later.
            let _ = self.router.try_send(message);
        }
        self.disks().under(device)
    }

    /// Names the disks that idle work may use.
    pub fn set_awake(&self, activity: &Activity) {
        *self.shared.awake.lock() = activity.awake();
    }

    /// `counter` moves whenever a lease is taken. Without one, they are listed every second.
    pub fn count_leases_with(&self, counter: impl Fn() -> Option<u32> + Send + Sync + 'static) {
        let _ = self.shared.leases.counter.set(Box::new(counter));
        // A reading is slow, so it should not be a launch that waits for it.
        self.shared.leases.list();
    }

    /// `wake` is called whenever a worker has an answer for the guesser.
    pub fn announce_answers_with(&self, wake: impl Fn() + Send + Sync + 'static) {
        let _ = self.shared.on_answer.set(Box::new(wake));
    }

    /// The budget of a launch is that of its first batch.
    pub fn submit(&mut self, batch: Batch, command: CommandId, budget: Budget) {
        if batch.purpose == Purpose::Launch {
            let (requester, requests) = self.admission.admit(batch, command, budget, self.now());
            return self.send(requester, requests);
        }
        if batch.purpose == Purpose::Guess {
            let Batch { launch, purpose, actor, requests, .. } = batch;
            let new =
                || Arc::new(Requester::new(launch.guesses(), command, purpose, actor, budget));
            let requester = self.guesses.entry(launch).or_insert_with(new).clone();
            return self.send(requester, requests);
        }
        let requester =
            Arc::new(Requester::new(batch.launch, command, batch.purpose, batch.actor, budget));
        if batch.purpose == Purpose::Idle {
            self.idle.retain(|requester| requester.strong_count() > 0);
            self.idle.push(Arc::downgrade(&requester));
        }
        self.send(requester, batch.requests);
    }

    /// The launch has met a file that is not cached.
    pub fn mark_cold(&mut self, launch: LaunchId) {
        if let Some((requester, parked)) = self.admission.mark_cold(launch, self.now()) {
            self.send(requester, parked);
        }
    }

    pub fn cancel(&mut self, launch: LaunchId, keys: &[RequestKey]) {
        self.admission.cancel(launch, keys);
    }

    pub fn drop_guesses(&mut self, launch: LaunchId) {
        self.guesses.remove(&launch).into_iter().for_each(|requester| requester.end());
    }

    pub fn end(&mut self, launch: LaunchId) {
        self.drop_guesses(launch);
        self.refused.remove(&launch);
        self.admission.end(launch, self.now());
    }

    pub fn drop_idle_work(&mut self) {
        self.idle.drain(..).filter_map(|idle| idle.upgrade()).for_each(|idle| idle.end());
    }

    /// What workers have reported since the last call. A worker reports missing pages before it
    /// reads them, so they are known before any event in which a process uses them.
    pub fn collect(&mut self) -> Vec<Outcome> {
        let outcomes = std::mem::take(&mut *self.shared.outcomes.lock());
        for outcome in &outcomes {
            let requester = match outcome {
                Outcome::Fetched(fetched) => &fetched.origin.requester,
                Outcome::LookedUp { requester, .. } => requester,
                _ => continue,
            };
            if requester.purpose == Purpose::Launch && !requester.has_ended() {
                self.mark_cold(requester.launch);
            }
        }
        outcomes
    }

    /// Keeps a request that a pause or a memory limit has refused, if a launch waits for it. Other
    /// work has its own times.
    pub fn postpone(&mut self, requester: Arc<Requester>, request: Request, reason: Skip) {
        if requester.purpose != Purpose::Launch || requester.has_ended() {
            return;
        }
        if reason == Skip::MemoryLimit {
            let new = || (requester.clone(), Refused::default());
            self.refused.entry(requester.launch).or_insert_with(new).1.push(request);
        } else if self.postponed.len() < MAX_QUEUED as usize {
            self.postponed.push((requester, request));
        }
    }

    /// A launch uses these pages, which moves its window on if a memory limit bounds that.
    pub fn note_use(
        &mut self,
        launch: impl FnOnce() -> Option<LaunchId>,
        file: FileId,
        pages: PageRange,
    ) {
        let launch = (!self.refused.is_empty()).then(launch).flatten();
        if let Some((requester, refused)) = launch.and_then(|it| self.refused.get_mut(&it)) {
            *requester.limits.in_use.lock() = Some((file, pages));
            let (requester, due) = (requester.clone(), refused.advance(file, pages));
            self.send(requester, due);
        }
    }

    pub fn queued(&self) -> u64 {
        self.shared.queued.iter().map(|count| count.load(Ordering::Acquire)).sum()
    }

    pub fn queued_for(&self, purpose: Purpose) -> u64 {
        self.shared.queued[purpose as usize].load(Ordering::Acquire)
    }

    pub fn skipped(&self) -> BTreeMap<String, u64> {
        let skipped = self.shared.skipped.lock();
        skipped.iter().map(|(reason, &count)| (reason.name().into(), count)).collect()
    }

    pub fn skip(&self, reason: Skip, requests: usize) {
        self.shared.skip(reason, requests);
    }

    /// The mount points on which prefetching has stopped, since it gains nothing.
    pub fn fruitless_mounts(&self) -> Vec<Vec<u8>> {
        self.shared.payoffs.fruitless()
    }

    fn send(&self, requester: Arc<Requester>, mut requests: Vec<Request>) {
        let room = MAX_QUEUED.saturating_sub(self.queued()) as usize;
        self.skip(Skip::QueueFull, requests.len().saturating_sub(room));
        requests.truncate(room);
        let count = requests.len();
        if count > 0 {
            self.shared.queued[requester.purpose as usize]
                .fetch_add(count as u64, Ordering::AcqRel);
            if self.router.try_send(Message::Serve(requester.clone(), requests)).is_err() {
                self.shared.refuse(&requester, Skip::QueueFull, count);
            }
        }
    }
}

impl Drop for Prefetcher {
    /// Workers are not waited for: one may be stuck on a dead disk.
    fn drop(&mut self) {
        self.set_paused(true);
    }
}
