//! Pauses prefetching when the machine is short of memory.
//!
//! The kernel's figure for memory pressure alone would mislead, since a stall at one cgroup's own
//! limit counts too. So it counts only as far as other counters bear it out.

mod latch;
pub mod machine;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use super::config;
use crate::text::size;
use latch::Latch;
use machine::{Memory, Reclaimed};

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
/// Memory pressure is the machine's if less than its memory divided by this is available.
const SCARCE_SHARE: u64 = 10;
/// It is so too if the machine has lately had to reclaim this much, and no less than its cgroups.
const HEAVY_RECLAIM: f64 = (16 << 20) as f64;
/// Reclaim fades from memory as fast as pressure does from the kernel's ten-second average.
const RECLAIM_FADES: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
struct MemoryReading {
    memory: Option<Memory>,
    /// Over the last ten seconds, in percent. A kernel without pressure accounting shows none.
    pressure: f64,
    reclaimed: Reclaimed,
}

#[derive(Default)]
pub struct Guard {
    memory: Latch,
    last_memory: Option<(Instant, Reclaimed)>,
    /// Fading sums of the bytes that were reclaimed for the machine, and in all.
    machine_reclaim: f64,
    all_reclaim: f64,
}

impl Guard {
    pub fn is_due(&self) -> bool {
        self.last_memory.is_none_or(|(at, _)| at.elapsed() >= SAMPLE_EVERY)
    }

    pub fn sample_memory(&mut self, limits: &config::Guard, memory: Option<Memory>) {
        let pressure = machine::memory_pressure();
        let reading = MemoryReading { memory, pressure, reclaimed: machine::reclaimed() };
        let was_paused = self.paused().is_some();
        self.judge_memory(limits, reading, Instant::now());
        match self.paused() {
            Some(reason) if !was_paused => tracing::warn!("prefetching is paused: {reason}"),
            None if was_paused => tracing::info!("prefetching goes on"),
            _ => {}
        }
    }

    fn judge_memory(&mut self, limits: &config::Guard, reading: MemoryReading, now: Instant) {
        if let Some((then, before)) = self.last_memory.replace((now, reading.reclaimed)) {
            let elapsed = (now - then).div_duration_f64(RECLAIM_FADES).max(f64::EPSILON);
            let kept = (-elapsed).exp();
            // New reclaim is taken to have been spread evenly over the interval.
            let fresh =
                |new: u64, old: u64| new.saturating_sub(old) as f64 * (1.0 - kept) / elapsed;
            let Reclaimed { for_machine, in_all } = reading.reclaimed;
            self.machine_reclaim =
                self.machine_reclaim * kept + fresh(for_machine, before.for_machine);
            self.all_reclaim = self.all_reclaim * kept + fresh(in_all, before.in_all);
        }
        let is_scarce = reading.memory.is_some_and(|it| it.available < it.total / SCARCE_SHARE);
        let is_reclaiming = self.machine_reclaim >= HEAVY_RECLAIM.max(self.all_reclaim / 2.0);
        let pressure = if is_scarce || is_reclaiming { reading.pressure } else { 0.0 };

        let available = reading.memory.map_or(u64::MAX, |memory| memory.available);
        let least = limits.min_available.0;
        let most = limits.memory_pressure_percent.0;
        let trouble = if available < least {
            Some(format!("available memory is below {}", size(least)))
        } else {
            (pressure >= most).then(|| format!("memory pressure reached {most}%"))
        };
        let calm = available >= least.saturating_add(least / 4) && pressure <= most / 2.0;
        self.memory.update(trouble, calm, limits.resume_after, now);
    }

    pub fn paused(&self) -> Option<&String> {
        self.memory.reason.as_ref()
    }
}
