//! The state that the event loop, the router and the workers share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::disks::Disks;
use super::limits::Limiter;
use super::payoff::Payoffs;
use super::sys::leases::Leases;
use super::sys::mounts::MountRules;
use super::{Answer, Outcome, Requester, Skip};
use crate::clock::Clock;
use crate::engine::{Need, Purpose, Request, RequestKey};
use crate::tuning::Tuning;

/// What the configuration allows.
#[derive(Clone, Debug)]
pub struct Limits {
    pub bytes_per_second: u64,
    pub mounts: MountRules,
}

pub struct Shared {
    pub clock: Clock,
    pub tuning: Tuning,
    pub limits: Mutex<Arc<Limits>>,
    pub paused: AtomicBool,
    /// By [`Purpose`].
    pub queued: [AtomicU64; 5],
    /// The threads of all disks.
    pub workers: AtomicUsize,
    pub outcomes: Mutex<Vec<Outcome>>,
    pub on_answer: OnceLock<Box<dyn Fn() + Send + Sync>>,
    pub skipped: Mutex<BTreeMap<Skip, u64>>,
    /// The names of the disks that are known to spin.
    pub awake: Mutex<Vec<String>>,
    pub leases: Leases,
    pub limiter: Limiter,
    pub payoffs: Payoffs,
    pub disks: Disks,
}

impl Shared {
    pub fn new(limits: Limits, clock: Clock, tuning: Tuning) -> Self {
        Self {
            clock,
            tuning,
            limits: Mutex::new(Arc::new(limits)),
            paused: AtomicBool::new(false),
            queued: Default::default(),
            workers: AtomicUsize::new(0),
            outcomes: Mutex::default(),
            on_answer: OnceLock::new(),
            skipped: Mutex::default(),
            awake: Mutex::default(),
            leases: Leases::default(),
            limiter: Limiter::default(),
            payoffs: Payoffs::default(),
            disks: Disks::default(),
        }
    }

    pub fn limits(&self) -> Arc<Limits> {
        self.limits.lock().clone()
    }

    /// Whether the request should still be served.
    pub fn admits(&self, requester: &Requester, key: RequestKey) -> Result<(), Skip> {
        if !requester.wants(key) {
            Err(Skip::Dropped)
        } else if self.paused.load(Ordering::Relaxed) {
            Err(Skip::Paused)
        } else {
            Ok(())
        }
    }

    pub fn report(&self, outcome: Outcome) {
        self.outcomes.lock().push(outcome);
    }

    pub fn answer(&self, requester: &Requester, answer: Answer) {
        if requester.purpose == Purpose::Guess {
            self.report(Outcome::Answered { launch: requester.launch.guessed_for(), answer });
            self.on_answer.get().into_iter().for_each(|wake| wake());
        }
    }

    pub fn done(&self, purpose: Purpose, requests: usize) {
        self.queued[purpose as usize].fetch_sub(requests as u64, Ordering::AcqRel);
    }

    /// Queued requests are done with, unserved.
    pub fn refuse(&self, requester: &Requester, reason: Skip, requests: usize) {
        self.skip(reason, requests);
        self.done(requester.purpose, requests);
    }

    /// The same for one request, whose launch's account is told why.
    pub fn refuse_request(&self, requester: &Arc<Requester>, reason: Skip, request: Request) {
        if requester.purpose == Purpose::Guess {
            // That a guess was wrong or was refused says nothing of why the launch waits.
            self.answer(requester, Answer { key: request.key, disk: None, found: Err(reason) });
            return self.done(requester.purpose, 1);
        }
        if matches!(request.need, Need::Pages { .. }) && reason.leaves_pages_unread() {
            self.hinder(requester, reason);
        }
        if reason == Skip::Paused || reason == Skip::MemoryLimit && requester.outgrows_its_memory()
        {
            self.report(Outcome::Postponed { requester: requester.clone(), request, reason });
        }
        self.refuse(requester, reason, 1);
    }

    pub fn hinder(&self, requester: &Arc<Requester>, reason: Skip) {
        if requester.hindrance.lock().replace(reason) != Some(reason) {
            self.report(Outcome::Hindered { requester: requester.clone(), reason });
        }
    }

    pub fn skip(&self, reason: Skip, requests: usize) {
        if requests > 0 {
            *self.skipped.lock().entry(reason).or_default() += requests as u64;
        }
    }
}
