//! What a trial's times allow one to say.

use serde::Serialize;

/// A smaller difference than either of these is lost in the noise, however steady the rounds are.
const LEAST_DIFFERENCE_MS: f64 = 2.0;
const LEAST_DIFFERENCE_SHARE: f64 = 0.03;

/// A launch is limited by the CPU if the disk adds at most this share to its warm time, and it
/// computes for at least this share of that time.
const MOST_DISK_SHARE: f64 = 0.10;
const LEAST_CPU_SHARE: f64 = 0.5;

/// The times of one case over all rounds, in milliseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    #[serde(skip)]
    pub median: f64,
    pub min_ms: f64,
    pub max_ms: f64,
}

impl Spread {
    pub fn of(millis: impl Iterator<Item = f64>) -> Self {
        let mut millis: Vec<f64> = millis.collect();
        millis.sort_by(f64::total_cmp);
        let at = |index: usize| millis.get(index).copied().unwrap_or_default();
        Self {
            median: at(millis.len() / 2),
            min_ms: at(0),
            max_ms: at(millis.len().wrapping_sub(1)),
        }
    }

    /// Whether its median is higher by enough to matter.
    pub fn exceeds(self, other: Self) -> bool {
        self.median - other.median >= LEAST_DIFFERENCE_MS.max(LEAST_DIFFERENCE_SHARE * other.median)
    }

    /// Whether also each of its rounds was slower than each of the other's.
    fn clearly_exceeds(self, other: Self) -> bool {
        self.exceeds(other) && self.min_ms > other.max_ms
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Times {
    pub cold: Spread,
    pub prefetched: Spread,
    pub warm: Spread,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Helps,
    Slower,
    WithinNoise,
    CpuBound,
    /// Most of its data stayed cached, so the cold runs were not cold.
    NotCold,
}

impl Times {
    pub fn verdict(&self, warm_cpu_ms: f64, was_cold: bool) -> Verdict {
        let Self { cold, prefetched, warm } = *self;
        // Other work only ever adds time, so the fastest rounds show best what the disk adds.
        let disk_ms = (cold.min_ms - warm.min_ms).min(cold.median - warm.median);
        let disk_matters = disk_ms > LEAST_DIFFERENCE_MS.max(MOST_DISK_SHARE * warm.median);
        if cold.clearly_exceeds(prefetched) && cold.clearly_exceeds(warm) {
            Verdict::Helps
        } else if !was_cold {
            Verdict::NotCold
        } else if !disk_matters && warm_cpu_ms >= LEAST_CPU_SHARE * warm.min_ms {
            Verdict::CpuBound
        } else if prefetched.clearly_exceeds(cold) {
            Verdict::Slower
        } else {
            Verdict::WithinNoise
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    #[test]
    fn only_a_difference_beyond_the_spread_counts() {
        for (cold, prefetched, warm, cpu, was_cold, verdict) in [
            ([300, 310, 400], [120, 130, 290], [100, 101, 102], 90, true, Helps),
            ([300, 310, 400], [120, 130, 305], [100, 101, 102], 90, true, WithinNoise),
            ([300, 301, 302], [297, 298, 299], [100, 101, 102], 90, true, WithinNoise),
            ([300, 310, 320], [350, 360, 370], [100, 101, 102], 90, true, Slower),
            ([104, 105, 140], [103, 106, 107], [100, 101, 102], 90, true, CpuBound),
            ([110, 111, 112], [100, 101, 102], [108, 111, 113], 99, true, CpuBound),
            ([104, 105, 106], [103, 106, 107], [100, 101, 102], 3, true, WithinNoise),
            ([104, 105, 106], [103, 106, 107], [100, 101, 102], 90, false, NotCold),
        ] {
            let spread = |millis: [u32; 3]| Spread::of(millis.into_iter().rev().map(f64::from));
            let times =
                Times { cold: spread(cold), prefetched: spread(prefetched), warm: spread(warm) };
            assert_eq!(times.verdict(cpu.into(), was_cold), verdict, "{times:?}");
        }
    }
}
