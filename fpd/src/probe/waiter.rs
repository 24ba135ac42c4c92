//! Sleeps until there are records to read.
//!
//! The probes wake the reader only for what is urgent, or follows a pause. In return, the reader
//! looks again by itself after each find.

use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use fpd_common::settings::{BRISK_NANOS, LAZY_NANOS};
use rustix::event::{EventfdFlags, Timespec, epoll, eventfd};

use crate::trace::{Event, Op};

/// The most urgent record of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Found {
    Nothing,
    Lazy,
    Brisk,
}

impl Found {
    /// Not every record yields an event.
    pub(super) fn in_record(event: Option<&Event>) -> Self {
        match event.map(|event| &event.op) {
            Some(Op::Open(file)) if file.flags.is_watched() => Self::Brisk,
            Some(Op::Wait(_)) => Self::Brisk,
            _ => Self::Lazy,
        }
    }
}

/// Does not borrow the probes.
pub struct Waiter {
    poll: OwnedFd,
    nudge: Arc<OwnedFd>,
    looks: Looks,
}

/// For another thread that has taken records: the looks that they call for are still owed.
pub struct Nudge(Arc<OwnedFd>);

impl Nudge {
    pub fn send(&self) {
        // It fails only once it has counted to 2^64.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

impl Waiter {
    pub(super) fn new(ring: BorrowedFd<'_>) -> Result<Self> {
        let poll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let nudge = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        // Edge-triggered: the probes decide when a record is worth a wake-up.
        let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
        epoll::add(&poll, ring, epoll::EventData::new_u64(0), flags)?;
        epoll::add(&poll, &nudge, epoll::EventData::new_u64(0), flags)?;
        let mut looks = Looks::default();
        // The self-test has taken records.
        looks.owe(Found::Brisk, Instant::now());
        Ok(Self { poll, nudge: nudge.into(), looks })
    }

    pub fn nudge(&self) -> Nudge {
        Nudge(self.nudge.clone())
    }

    /// Call it after each drain.
    pub fn note(&mut self, found: Found) {
        self.looks.owe(found, Instant::now());
    }

    /// Returns when the ring should be drained, and after `longest` at the latest.
    pub fn wait(&mut self, longest: Duration) {
        let timeout = self.looks.next(Instant::now()).map_or(longest, |next| next.min(longest));
        let timeout = Timespec::try_from(timeout).ok();
        // An interrupted wait is only a short one.
        let woken = epoll::wait(&self.poll, &mut [MaybeUninit::uninit(); 2], timeout.as_ref())
            .is_ok_and(|(ready, _)| !ready.is_empty());
        let now = Instant::now();
        self.looks.take(now);
        if woken {
            // Another CPU's unfinished record can hide the one that woke us.
            self.looks.owe(Found::Brisk, now);
        }
    }
}

/// When the reader must look again.
#[derive(Default)]
struct Looks {
    brisk: Option<Instant>,
    lazy: Option<Instant>,
}

impl Looks {
    fn owe(&mut self, found: Found, now: Instant) {
        if found >= Found::Lazy {
            self.lazy = Some(now + Duration::from_nanos(LAZY_NANOS));
        }
        if found >= Found::Brisk {
            self.brisk = Some(now + Duration::from_nanos(BRISK_NANOS));
        }
    }

    fn next(&self, now: Instant) -> Option<Duration> {
        self.brisk.or(self.lazy).map(|at| at.saturating_duration_since(now))
    }

    /// A look that comes early settles nothing.
    fn take(&mut self, now: Instant) {
        self.brisk.take_if(|at| *at <= now);
        self.lazy.take_if(|at| *at <= now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_brisk_find_owes_both_looks_and_an_early_look_settles_neither() {
        let mut looks = Looks::default();
        let start = Instant::now();
        let [brisk, lazy] = [BRISK_NANOS, LAZY_NANOS].map(Duration::from_nanos);
        looks.owe(Found::Nothing, start);
        assert_eq!(looks.next(start), None);
        looks.owe(Found::Brisk, start);
        looks.take(start + brisk / 4);
        assert_eq!(looks.next(start), Some(brisk));
        looks.take(start + brisk);
        assert_eq!(looks.next(start + brisk), Some(lazy - brisk));
        looks.take(start + lazy);
        assert_eq!(looks.next(start + lazy), None);
        looks.owe(Found::Lazy, start);
        assert_eq!(looks.next(start), Some(lazy));
    }
}
