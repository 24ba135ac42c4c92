//! What passes between the event path, the router and the workers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::engine::{Actor, Ancestors, LaunchId, PageSet, Purpose, Request, RequestKey};
use crate::predict::FileId;
use crate::prefetch::sys::leases::Leases;
use crate::prefetch::sys::mounts::MountRules;

/// How far reading may run ahead of the rate limit.
const BURST: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Limits {
    pub bytes_per_second: u64,
    pub mounts: MountRules,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Throttle {
    Free,
    /// Few workers, and no idle work.
    Yielding,
    Paused,
}

/// Why a request was not served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Skip {
    /// The run diverged, or the process is gone.
    Dropped,
    Paused,
    BackedOff,
    QueueFull,
    /// Changed files cost more than was planned.
    Budget,
    /// Excluded, not opted in, or holding no stored data.
    Filesystem,
    DiskAsleep,
    Missing,
    /// The user may not read it.
    Denied,
    /// A symlink, FIFO, device or socket.
    NotAFile,
    Leased,
    Failed,
}

impl Skip {
    pub fn name(self) -> &'static str {
        match self {
            Self::Dropped => "dropped",
            Self::Paused => "paused",
            Self::BackedOff => "backed_off",
            Self::QueueFull => "queue_full",
            Self::Budget => "budget",
            Self::Filesystem => "filesystem",
            Self::DiskAsleep => "disk_asleep",
            Self::Missing => "missing",
            Self::Denied => "denied",
            Self::NotAFile => "not_a_file",
            Self::Leased => "leased",
            Self::Failed => "failed",
        }
    }
}

/// The bytes that may still be read. The planner keeps to the same limit, but cannot know which
/// files have changed, and so will be read without their page maps.
#[derive(Clone)]
pub struct Budget(Arc<AtomicU64>);

impl Budget {
    pub fn new(bytes: u64) -> Self {
        Self(Arc::new(bytes.into()))
    }

    pub(super) fn take(&self, bytes: u64) -> Result<(), Skip> {
        let taken = self
            .0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes));
        taken.map(drop).map_err(|_| Skip::Budget)
    }

    pub(super) fn give_back(&self, bytes: u64) {
        self.0.fetch_add(bytes, Ordering::Relaxed);
    }
}

/// A launch as the workers see it.
pub struct Requester {
    pub launch: LaunchId,
    pub ancestors: Ancestors,
    pub purpose: Purpose,
    pub actor: Actor,
    pub budget: Budget,
    ended: AtomicBool,
    /// Waited on with `cancelled`.
    ending: Condvar,
    cancelled: Mutex<HashSet<RequestKey>>,
}

impl Requester {
    pub fn new(launch: LaunchId, purpose: Purpose, actor: Actor, budget: Budget) -> Self {
        Self {
            launch,
            ancestors: Ancestors::default(),
            purpose,
            actor,
            budget,
            ended: AtomicBool::new(false),
            ending: Condvar::new(),
            cancelled: Mutex::default(),
        }
    }

    pub fn end(&self) {
        let _held = self.cancelled.lock();
        self.ended.store(true, Ordering::Relaxed);
        self.ending.notify_all();
    }

    /// Waits this long, or until the launch ends. Returns whether it goes on.
    pub fn rest(&self, time: Duration) -> bool {
        self.ending
            .wait_while_for(&mut self.cancelled.lock(), |_| !self.has_ended(), time)
            .timed_out()
    }

    pub fn cancel(&self, keys: &[RequestKey]) {
        self.cancelled.lock().extend(keys);
    }

    /// These requests are wanted, even if they were cancelled before.
    pub fn renew(&self, requests: &[Request]) {
        let mut cancelled = self.cancelled.lock();
        if !cancelled.is_empty() {
            for request in requests {
                cancelled.remove(&request.key);
            }
        }
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }

    pub fn wants(&self, key: RequestKey) -> bool {
        !self.has_ended() && !self.cancelled.lock().contains(&key)
    }
}

/// Pages that were not cached, and that the kernel is being asked to read.
pub struct Fetched {
    pub requester: Arc<Requester>,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub pages: PageSet,
}

pub struct Shared {
    pub limits: Mutex<Arc<Limits>>,
    pub throttle: AtomicU8,
    /// By [`Purpose`].
    pub queued: [AtomicU64; 4],
    pub fetched: Mutex<Vec<Fetched>>,
    pub skipped: Mutex<BTreeMap<Skip, u64>>,
    /// The names of the disks that are known to spin.
    pub awake: Mutex<Vec<String>>,
    pub leases: Leases,
    /// When the bytes that were read so far are paid for.
    paid_at: Mutex<Instant>,
}

impl Shared {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits: Mutex::new(Arc::new(limits)),
            throttle: AtomicU8::new(Throttle::Free as u8),
            queued: Default::default(),
            fetched: Mutex::default(),
            skipped: Mutex::default(),
            awake: Mutex::default(),
            leases: Leases::default(),
            paid_at: Mutex::new(Instant::now()),
        }
    }

    pub fn limits(&self) -> Arc<Limits> {
        self.limits.lock().clone()
    }

    pub fn is(&self, throttle: Throttle) -> bool {
        self.throttle.load(Ordering::Relaxed) == throttle as u8
    }

    /// Whether the request should still be served.
    pub fn admits(&self, requester: &Requester, key: RequestKey) -> Result<(), Skip> {
        if !requester.wants(key) {
            Err(Skip::Dropped)
        } else if self.is(Throttle::Paused)
            || requester.purpose == Purpose::Idle && self.is(Throttle::Yielding)
        {
            Err(Skip::Paused)
        } else {
            Ok(())
        }
    }

    /// Books `bytes` against the rate limit, unless that is overdrawn.
    pub fn try_pay(&self, bytes: u64) -> bool {
        let cost =
            Duration::from_secs_f64(bytes as f64 / self.limits().bytes_per_second.max(1) as f64);
        let (mut paid_at, now) = (self.paid_at.lock(), Instant::now());
        let room = *paid_at <= now + BURST;
        if room {
            *paid_at = now.max(*paid_at) + cost;
        }
        room
    }

    /// How long the rate limit stays overdrawn.
    pub fn debt(&self) -> Duration {
        self.paid_at.lock().saturating_duration_since(Instant::now() + BURST)
    }

    pub fn done(&self, purpose: Purpose, requests: usize) {
        self.queued[purpose as usize].fetch_sub(requests as u64, Ordering::AcqRel);
    }

    /// A queued request is done with, unserved.
    pub fn refuse(&self, requester: &Requester, reason: Skip) {
        self.skip(reason, 1);
        self.done(requester.purpose, 1);
    }

    pub fn skip(&self, reason: Skip, requests: usize) {
        if requests > 0 {
            *self.skipped.lock().entry(reason).or_default() += requests as u64;
        }
    }
}
