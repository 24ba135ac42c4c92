//! Has the kernel read what the engine asks for.
//!
//! | Part | Runs on | Does |
//! | --- | --- | --- |
//! | `admission` | the event loop | Holds requests back while their launch looks warm |
//! | `device` | a router thread, and each disk's workers | Queues, paces and serves them |
//! | `limits` | the workers | Keeps to the rate limit, and to the limits of the launch's cgroups |
//! | `ledger` | the event loop | Books what became of the pages |
//! | `bulk`, `cached` | | Read a whole boot at once, and find what one has read |
//! | `folder` | its caller's thread | Reads the model files under a container's root |
//! | `sys` | | Asks the kernel |

mod admission;
mod bucket;
pub mod bulk;
pub mod cached;
mod device;
mod folder;
mod latency;
mod ledger;
mod limits;
mod outcome;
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
pub use device::fetch::evict;
pub use device::isolated::serve as serve_isolated;
pub use folder::{FolderReader, serve_once};
pub use ledger::{JobTotal, Ledger, Statement, Tally};
pub use outcome::{InodeTag, Outcome};
pub use requester::{Budget, Requester};
pub use shared::{Limits, Throttle};
pub use skip::Skip;
pub use sys::activity::Activity;
pub use sys::cgroup::own_memory_limits;
pub use sys::mounts::MountRules;

use crate::engine::{Batch, LaunchId, Purpose, Request, RequestKey};
use admission::Admission;
use device::router;
use shared::Shared;

/// The most requests that wait for workers.
const MAX_QUEUED: u64 = 131_072;

pub struct Prefetcher {
    shared: Arc<Shared>,
    router: SyncSender<(Arc<Requester>, Vec<Request>)>,
    admission: Admission,
    idle: Vec<Weak<Requester>>,
}

impl Prefetcher {
    pub fn start(limits: Limits) -> Result<Self> {
        let shared = Arc::new(Shared::new(limits));
        let router = router::start(shared.clone())?;
        Ok(Self { shared, router, admission: Admission::default(), idle: Vec::new() })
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

    /// The budget of a launch is that of its first batch.
    pub fn submit(&mut self, batch: Batch, budget: Budget) {
        if batch.purpose == Purpose::Launch {
            let (requester, requests) = self.admission.admit(batch, budget);
            return self.send(requester, requests);
        }
        let requester = Arc::new(Requester::new(batch.launch, batch.purpose, batch.actor, budget));
        if batch.purpose == Purpose::Idle {
            self.idle.retain(|requester| requester.strong_count() > 0);
            self.idle.push(Arc::downgrade(&requester));
        }
        self.send(requester, batch.requests);
    }

    /// The launch has met a file that is not cached.
    pub fn mark_cold(&mut self, launch: LaunchId) {
        if let Some((requester, parked)) = self.admission.mark_cold(launch) {
            self.send(requester, parked);
        }
    }

    pub fn cancel(&mut self, launch: LaunchId, keys: &[RequestKey]) {
        self.admission.cancel(launch, keys);
    }

    pub fn end(&mut self, launch: LaunchId) {
        self.admission.end(launch);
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
                Outcome::Fetched(fetched) => &fetched.requester,
                Outcome::LookedUp { requester, .. } => requester,
                Outcome::Evicted { .. } | Outcome::Refused { .. } => continue,
            };
            if requester.purpose == Purpose::Launch && !requester.has_ended() {
                self.mark_cold(requester.launch);
            }
        }
        outcomes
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
            if self.router.try_send((requester.clone(), requests)).is_err() {
                self.shared.refuse(&requester, Skip::QueueFull, count);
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
