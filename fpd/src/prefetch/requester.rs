//! The launch, boot or command that requests are served for.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use foldhash::HashSet;
use parking_lot::Mutex;

use super::CommandId;
use super::Skip;
use super::limits::LaunchLimits;
use crate::engine::{Actor, LaunchId, Purpose, Request, RequestKey};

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

/// Shared by the event loop, the router and the workers.
pub struct Requester {
    pub launch: LaunchId,
    pub command: CommandId,
    /// The launches that led to this one, as far as they have asked for something.
    pub launchers: Vec<Weak<Requester>>,
    pub purpose: Purpose,
    /// As of its first batch. The job may have changed since.
    pub actor: Actor,
    pub(super) budget: Budget,
    pub(super) limits: LaunchLimits,
    /// The bytes of all its requests so far, cached or not.
    planned_bytes: AtomicU64,
    ended: AtomicBool,
    cancelled: Mutex<HashSet<RequestKey>>,
    /// The latest reason that the ledger was told of.
    pub(super) hindrance: Mutex<Option<Skip>>,
}

impl Requester {
    pub fn new(
        launch: LaunchId,
        command: CommandId,
        purpose: Purpose,
        actor: Actor,
        budget: Budget,
    ) -> Self {
        Self {
            launch,
            command,
            launchers: Vec::new(),
            purpose,
            limits: LaunchLimits::default(),
            actor,
            budget,
            planned_bytes: AtomicU64::new(0),
            ended: AtomicBool::new(false),
            cancelled: Mutex::default(),
            hindrance: Mutex::default(),
        }
    }

    pub fn end(&self) {
        self.ended.store(true, Ordering::Relaxed);
        *self.cancelled.lock() = HashSet::default();
    }

    pub fn cancel(&self, keys: &[RequestKey]) {
        self.cancelled.lock().extend(keys);
    }

    /// These requests are wanted, even if they were cancelled before.
    pub fn ask_for(&self, requests: &[Request]) {
        let bytes = requests.iter().map(|request| request.need.bytes()).sum();
        self.planned_bytes.fetch_add(bytes, Ordering::Relaxed);
        let mut cancelled = self.cancelled.lock();
        if !cancelled.is_empty() {
            for request in requests {
                cancelled.remove(&request.key);
            }
        }
    }

    /// Guesses count as a plan with no end, so that they leave most of a memory limit to real plans.
    pub fn planned_bytes(&self) -> u64 {
        match self.purpose {
            Purpose::Guess => u64::MAX,
            _ => self.planned_bytes.load(Ordering::Relaxed),
        }
    }

    /// Whether it has planned more than the memory of one of its cgroups holds.
    pub fn outgrows_its_memory(&self) -> bool {
        !self.limits.too_small_for(self.planned_bytes()).is_empty()
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Relaxed)
    }

    pub fn wants(&self, key: RequestKey) -> bool {
        !self.has_ended() && !self.cancelled.lock().contains(&key)
    }
}
