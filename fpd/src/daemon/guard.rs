//! Pauses prefetching when memory is short, and slows it when others wait for the disk.

use std::time::{Duration, Instant};

use super::{config, machine};
use crate::prefetch::Throttle;
use crate::text::size;

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// I/O pressure counts once it has lasted this long.
const SUSTAINED: Duration = Duration::from_secs(3);
/// Between two samples in which we read this much, the I/O pressure may be ours, and does not count.
const OWN_BYTES: u64 = 1 << 20;
/// A guard that trips again this soon after resuming waits twice as long, up to the limit.
/// Reading evicted pages back is itself memory pressure, so resuming may be what tripped it.
const RELAPSE: Duration = Duration::from_secs(60);
const MAX_DOUBLINGS: u32 = 5;

/// What the machine looked like. A kernel without pressure accounting shows none.
#[derive(Clone, Copy, Default)]
struct Reading {
    available: Option<u64>,
    /// Over the last ten seconds, in percent.
    memory_pressure: f64,
    /// The total time for which some task was stalled on I/O.
    io_stall: Duration,
}

/// Trips at once, and lets go only after a calm spell.
#[derive(Default)]
struct Latch {
    reason: Option<String>,
    troubled: Option<Instant>,
    released: Option<Instant>,
    doublings: u32,
}

impl Latch {
    fn update(&mut self, trouble: Option<String>, calm: bool, wait: Duration, now: Instant) {
        if trouble.is_some() && self.reason.is_none() {
            let relapse = self.released.is_some_and(|at| now - at < RELAPSE);
            self.doublings = if relapse { MAX_DOUBLINGS.min(self.doublings + 1) } else { 0 };
        }
        if trouble.is_some() || !calm {
            self.troubled = Some(now);
            self.reason = trouble.or(self.reason.take());
        } else if self.troubled.is_some_and(|at| now - at >= wait * (1 << self.doublings))
            && self.reason.take().is_some()
        {
            self.released = Some(now);
        }
    }
}

#[derive(Default)]
pub struct Guard {
    memory: Latch,
    io: Latch,
    last: Option<(Instant, Duration)>,
    /// Since the last sample.
    own_bytes: u64,
    pressed_for: Duration,
}

impl Guard {
    pub fn is_due(&self) -> bool {
        self.last.is_none_or(|(at, _)| at.elapsed() >= SAMPLE_EVERY)
    }

    pub fn note_own_reads(&mut self, bytes: u64) {
        self.own_bytes += bytes;
    }

    pub fn sample(&mut self, limits: &config::Guard, cold_launch: bool) {
        let reading = Reading {
            available: machine::memory().map(|memory| memory.available),
            memory_pressure: machine::memory_pressure(),
            io_stall: machine::io_stall(),
        };
        self.own_bytes += if cold_launch { OWN_BYTES } else { 0 };
        let was_paused = self.paused().is_some();
        self.judge(limits, reading, Instant::now());
        match self.paused() {
            Some(reason) if !was_paused => tracing::warn!("prefetching is paused: {reason}"),
            None if was_paused => tracing::info!("prefetching goes on"),
            _ => {}
        }
    }

    fn judge(&mut self, limits: &config::Guard, reading: Reading, now: Instant) {
        let (least, most) = (limits.min_available.0, limits.memory_pressure_percent.0);
        let (available, pressure) =
            (reading.available.unwrap_or(u64::MAX), reading.memory_pressure);
        let trouble = if available < least {
            Some(format!("available memory is below {}", size(least)))
        } else {
            (pressure >= most).then(|| format!("memory pressure reached {most}%"))
        };
        self.memory.update(
            trouble,
            available >= least + least / 4 && pressure <= most / 2.0,
            limits.resume_after,
            now,
        );

        let Some((then, stall)) = self.last.replace((now, reading.io_stall)) else { return };
        if std::mem::take(&mut self.own_bytes) >= OWN_BYTES {
            return;
        }
        let share = reading.io_stall.saturating_sub(stall).div_duration_f64(now - then);
        let (pressure, most) = (100.0 * share.min(0.999), limits.io_pressure_percent.0);
        self.pressed_for =
            if pressure >= most { self.pressed_for + (now - then) } else { Duration::ZERO };
        let trouble = (self.pressed_for >= SUSTAINED)
            .then(|| format!("other work's I/O pressure reached {most}%"));
        self.io.update(trouble, pressure <= most / 2.0, limits.resume_after, now);
    }

    pub fn paused(&self) -> Option<&String> {
        self.memory.reason.as_ref()
    }

    pub fn yielding(&self) -> Option<&String> {
        self.io.reason.as_ref()
    }

    pub fn throttle(&self) -> Throttle {
        match (self.paused(), self.yielding()) {
            (Some(_), _) => Throttle::Paused,
            (_, Some(_)) => Throttle::Yielding,
            _ => Throttle::Free,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The throttle's initial after each second.
    fn throttles(seconds: impl IntoIterator<Item = (u64, f64, u64, bool)>) -> String {
        let limits = config::Guard { resume_after: Duration::from_secs(2), ..Default::default() };
        let (mut guard, mut now, mut io_stall) = (Guard::default(), Instant::now(), Duration::ZERO);
        let step = |(mib, memory_pressure, io_percent, own): (u64, f64, u64, bool)| {
            (now, io_stall) =
                (now + SAMPLE_EVERY, io_stall + Duration::from_millis(10 * io_percent));
            guard.note_own_reads(if own { OWN_BYTES } else { 4096 });
            guard.judge(
                &limits,
                Reading { available: Some(mib << 20), memory_pressure, io_stall },
                now,
            );
            format!("{:?}", guard.throttle()).remove(0)
        };
        seconds.into_iter().map(step).collect()
    }

    #[test]
    fn memory_that_hovers_at_the_limit_pauses_once() {
        let available = [500, 127, 130, 126, 140, 150, 140, 500, 500, 140];
        assert_eq!(throttles(available.map(|mib| (mib, 0.0, 0, false))), "FPPPPPPPFF");
    }

    #[test]
    fn pressure_that_returns_on_resuming_doubles_the_pause() {
        let pressure = [20.0, 0.0, 0.0, 20.0, 0.0, 0.0, 0.0, 0.0];
        assert_eq!(throttles(pressure.map(|pressure| (500, pressure, 0, false))), "PPFPPPPF");
    }

    #[test]
    fn only_lasting_io_pressure_of_others_makes_it_yield() {
        let io = [0, 90, 90, 0, 90, 90, 90, 30, 0, 0];
        assert_eq!(throttles(io.map(|percent| (500, 0.0, percent, false))), "FFFFFFYYYF");
        assert_eq!(throttles([(500, 0.0, 100, true); 8]), "FFFFFFFF");
        assert_eq!(throttles((0..8).map(|second| (500, 0.0, 90, second > 3))), "FFFYYYYY");
    }
}
