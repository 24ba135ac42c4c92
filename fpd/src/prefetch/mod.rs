//! Has the kernel read what the engine asks for.
//!
//! [`Prefetcher`] runs on the event path, and only decides. A router thread finds each request's
//! mount. Each device then has workers of its own, so that a stuck one stalls no other.

mod admission;
mod device;
mod ledger;
mod sys;
mod work;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Weak};
use std::time::Instant;

use anyhow::Result;
use foldhash::HashMap;

pub use device::fetch::evict;
pub use device::isolated::serve as serve_isolated;
pub use ledger::Ledger;
pub use sys::disk::Activity;
pub use sys::mounts::MountRules;
pub use work::{Budget, Fetched, Limits, Skip, Throttle};

use crate::engine::{Batch, LaunchId, Need, Purpose, Request, RequestKey};
use admission::allowance::{Allowances, thin_out};
use device::router;
use work::{Requester, Shared};

/// The most requests that wait for workers, and the most that wait for a sign of cold.
const MAX_QUEUED: u64 = 49_152;
const MAX_PARKED: usize = 32_768;

pub struct Prefetcher {
    shared: Arc<Shared>,
    router: SyncSender<(Arc<Requester>, Vec<Request>)>,
    launches: HashMap<LaunchId, Open>,
    allowances: Allowances,
    parked: usize,
    idle: Vec<Weak<Requester>>,
}

/// A launch that has asked for something.
#[derive(Default)]
struct Open {
    requester: Option<Arc<Requester>>,
    cold: bool,
    parked: Vec<Request>,
}

impl Prefetcher {
    pub fn start(limits: Limits) -> Result<Self> {
        let shared = Arc::new(Shared::new(limits));
        let router = router::start(shared.clone())?;
        Ok(Self {
            shared,
            router,
            launches: HashMap::default(),
            allowances: Allowances::default(),
            parked: 0,
            idle: Vec::new(),
        })
    }

    pub fn configure(&self, limits: Limits) {
        *self.shared.limits.lock() = Arc::new(limits);
    }

    pub fn throttle(&self, throttle: Throttle) {
        self.shared.throttle.store(throttle as u8, Ordering::Relaxed);
    }

    /// Names the disks that idle work may use.
    pub fn set_awake(&self, activity: &Activity) {
        *self.shared.awake.lock() = activity.awake();
    }

    /// `counter` moves whenever a lease is taken. Without one, they are listed every second.
    pub fn count_leases_with(&self, counter: impl Fn() -> Option<u32> + Send + Sync + 'static) {
        let _ = self.shared.leases.counter.set(Box::new(counter));
        // A reading is slow, so it should not be a launch that waits for it.
        self.shared.leases.inodes();
    }

    /// Warm is the common case, and even to find a file cached costs an open. So a program may
    /// have only so many requests served until its launch proves cold. The rest are parked.
    ///
    /// The budget of a launch is that of its first batch.
    pub fn submit(&mut self, batch: Batch, budget: Budget) {
        let Batch { launch, ancestors, purpose, actor, mut requests } = batch;
        let mut requester = Requester::new(launch, purpose, actor, budget);
        requester.ancestors = ancestors;
        if purpose != Purpose::Launch {
            let requester = Arc::new(requester);
            if purpose == Purpose::Idle {
                self.idle.retain(|requester| requester.strong_count() > 0);
                self.idle.push(Arc::downgrade(&requester));
            }
            return self.send(requester, requests);
        }
        let open = self.launches.entry(launch).or_default();
        let requester = open.requester.get_or_insert_with(|| Arc::new(requester)).clone();
        requester.renew(&requests);
        if !open.cold {
            let (actor, now) = (&requester.actor, Instant::now());
            // A lookup cannot show that a launch is cold, so it is the first to wait.
            let warm = self.allowances.was_just_warm(actor, now);
            let mut parked: Vec<Request> =
                requests.extract_if(.., |request| warm && request.need == Need::Lookup).collect();
            let allowed = self.allowances.take(actor, requests.len(), now);
            parked.extend(thin_out(&mut requests, allowed));
            parked.truncate(MAX_PARKED - self.parked);
            self.parked += parked.len();
            open.parked.append(&mut parked);
        }
        self.send(requester, requests);
    }

    /// The launch has met a file that is not cached.
    pub fn mark_cold(&mut self, launch: LaunchId) {
        let open = self.launches.entry(launch).or_default();
        open.cold = true;
        let parked = std::mem::take(&mut open.parked);
        self.parked -= parked.len();
        if let Some(requester) = open.requester.clone() {
            self.allowances.refill(&requester.actor);
            self.send(requester, parked);
        }
    }

    pub fn cancel(&mut self, launch: LaunchId, keys: &[RequestKey]) {
        if let Some(requester) = self.launches.get(&launch).and_then(|open| open.requester.as_ref())
        {
            requester.cancel(keys);
        }
    }

    pub fn end(&mut self, launch: LaunchId) {
        if let Some(open) = self.launches.remove(&launch) {
            self.parked -= open.parked.len();
            let Some(requester) = open.requester else { return };
            requester.end();
            if !open.cold {
                self.allowances.note_warm(&requester.actor, Instant::now());
            }
        }
    }

    pub fn drop_idle_work(&mut self) {
        self.idle
            .drain(..)
            .filter_map(|requester| requester.upgrade())
            .for_each(|requester| requester.end());
    }

    /// What workers have found missing since the last call. A worker says so before it reads, so
    /// this is known before any event in which a process uses those pages.
    pub fn collect(&mut self) -> Vec<Fetched> {
        let fetched = std::mem::take(&mut *self.shared.fetched.lock());
        for launch in fetched.iter().map(|fetched| fetched.requester.launch) {
            if self.launches.get(&launch).is_some_and(|open| !open.cold) {
                self.mark_cold(launch);
            }
        }
        fetched
    }

    pub fn queued(&self) -> u64 {
        self.shared.queued.iter().map(|count| count.load(Ordering::Acquire)).sum()
    }

    pub fn queued_for(&self, purpose: Purpose) -> u64 {
        self.shared.queued[purpose as usize].load(Ordering::Acquire)
    }

    pub fn skipped(&self) -> BTreeMap<String, u64> {
        self.shared
            .skipped
            .lock()
            .iter()
            .map(|(reason, &count)| (reason.name().into(), count))
            .collect()
    }

    pub fn skip(&self, reason: Skip, requests: usize) {
        self.shared.skip(reason, requests);
    }

    fn send(&self, requester: Arc<Requester>, mut requests: Vec<Request>) {
        let room = MAX_QUEUED.saturating_sub(self.queued()) as usize;
        self.skip(Skip::QueueFull, requests.len().saturating_sub(room));
        requests.truncate(room);
        let (purpose, count) = (requester.purpose, requests.len());
        if count > 0 {
            self.shared.queued[purpose as usize].fetch_add(count as u64, Ordering::AcqRel);
            if self.router.try_send((requester, requests)).is_err() {
                self.shared.done(purpose, count);
                self.skip(Skip::QueueFull, count);
            }
        }
    }
}

impl Drop for Prefetcher {
    /// Workers are not waited for: one may be stuck on a dead disk.
    fn drop(&mut self) {
        self.throttle(Throttle::Paused);
    }
}
