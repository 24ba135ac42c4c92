//! The daemon's one clock, on which events, queues and budgets all keep their time.
//!
//! It is the kernel's monotonic clock plus one offset, which is taken from the calendar when the
//! process first asks. So a moment reads as nanoseconds since the epoch, and yet a step of the
//! calendar neither ends a launch nor stalls a queue. Only what is stored or shown needs [`drift`].

use std::ops::{Add, AddAssign, Sub};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

const DRIFT_STEP_NANOS: i64 = 100_000_000;

/// A point in time. Its arithmetic saturates, so that no trace can make it overflow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    /// The moment of an event's `ts`.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time between the two, whichever is earlier. An imported trace's times may go back.
    pub const fn abs_diff(self, other: Self) -> Duration {
        Duration::from_nanos(self.0.abs_diff(other.0))
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(nanos(time)))
    }
}

impl AddAssign<Duration> for Moment {
    fn add_assign(&mut self, time: Duration) {
        *self = *self + time;
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(time)))
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A time by the calendar, in whole seconds since the epoch, as models store it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Date(pub u64);

impl Date {
    /// The date of a moment, if the calendar is ahead by `drift` nanoseconds.
    pub fn of(moment: Moment, drift: i64) -> Self {
        Self(Duration::from_nanos(moment.0.saturating_add_signed(drift)).as_secs())
    }

    pub fn now() -> Self {
        Self::of(self::now(), drift())
    }
}

impl Sub for Date {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0))
    }
}

pub fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// For tests, which write the `ts` of their events.
#[cfg(test)]
pub const SECOND: u64 = 1_000_000_000;

/// Where the policy gets its time from.
#[derive(Clone)]
pub enum Clock {
    System,
    Simulated(SimulatedClock),
}

impl Clock {
    pub fn now(&self) -> Moment {
        match self {
            Self::System => now(),
            Self::Simulated(clock) => Moment(clock.0.load(Ordering::Relaxed)),
        }
    }
}

/// It stands still until it is set.
#[derive(Clone, Default)]
pub struct SimulatedClock(Arc<AtomicU64>);

impl SimulatedClock {
    pub fn set(&self, now: Moment) {
        self.0.store(now.0, Ordering::Relaxed);
    }
}

static OFFSET: LazyLock<u64> =
    LazyLock::new(|| read(ClockId::Realtime).saturating_sub(read(ClockId::Monotonic)));

pub fn now() -> Moment {
    from_monotonic(monotonic())
}

/// The clock of the probes' records, in nanoseconds. It is never set, and stands still in a suspend.
pub fn monotonic() -> u64 {
    read(ClockId::Monotonic)
}

/// The moment of a reading of the kernel's monotonic clock, such as the probes make.
pub fn from_monotonic(nanos: u64) -> Moment {
    Moment(OFFSET.saturating_add(nanos))
}

/// By how many nanoseconds the calendar is ahead, since it was set or the machine was suspended.
pub fn drift() -> i64 {
    let drift = read(ClockId::Realtime).wrapping_sub(now().0).cast_signed();
    // The two readings jitter, which would reorder what is shown.
    let step = DRIFT_STEP_NANOS;
    drift.saturating_add(step / 2).div_euclid(step).saturating_mul(step)
}

/// A moment in nanoseconds since the epoch, as people and files see that time.
pub fn by_calendar(moment: Moment) -> u64 {
    moment.0.saturating_add_signed(drift())
}

fn read(clock: ClockId) -> u64 {
    nanos(clock_gettime(clock).try_into().unwrap_or_default())
}
