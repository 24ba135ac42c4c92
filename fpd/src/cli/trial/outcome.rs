//! The result of `fpd try`, as JSON and as text.

use std::io::{self, Write};
use std::time::Duration;

use serde::Serialize;

use super::verdict::{Spread, Times, Verdict};
use crate::cli::table::count;
use crate::daemon::trial::{Round, Trial};
use crate::text::{escape, size};

const SHOWN_FILES: usize = 5;
const BAR_WIDTH: f64 = 30.0;

/// About this much stays cached in any trial: the C library, and others that all programs map.
const ALWAYS_CACHED: u64 = 8 << 20;

#[derive(Serialize)]
pub struct Outcome {
    verdict: Verdict,
    cold_ms: f64,
    prefetched_ms: f64,
    warm_ms: f64,
    spread: Times,
    warm_cpu_ms: f64,
    /// (cold - prefetched) / (cold - warm), or none if cold is hardly slower than warm.
    penalty_removed: Option<f64>,
    rounds: usize,
    files: usize,
    used_bytes: u64,
    prefetched_bytes: u64,
    guessed_bytes: u64,
    not_evicted: Vec<Stayed>,
    /// What the command read after it was called ready, or 0 if that was little.
    read_after_ready_bytes: u64,
}

#[derive(Serialize)]
struct Stayed {
    path: String,
    bytes: u64,
}

fn median<T: Ord + Copy + Default>(values: impl Iterator<Item = T>) -> T {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or_default()
}

impl Outcome {
    pub fn of(trial: &Trial, rounds: &[Round]) -> Self {
        let spread = |pick: fn(&Round) -> Duration| {
            Spread::of(rounds.iter().map(|round| pick(round).as_micros() as f64 / 1000.0))
        };
        let cold = spread(|round| round.cold.elapsed);
        let prefetched = spread(|round| round.prefetched.elapsed);
        let warm = spread(|round| round.warm.elapsed);
        let warm_cpu_ms = spread(|round| round.warm.cpu).median;
        let times = Times { cold, prefetched, warm };
        let stayed = rounds.last().into_iter().flat_map(|round| &round.stayed);
        let mut not_evicted: Vec<Stayed> =
            stayed.map(|(path, bytes)| Stayed { path: escape(path), bytes: *bytes }).collect();
        not_evicted.sort_by_key(|file| std::cmp::Reverse(file.bytes));
        let used_bytes = trial.files.iter().map(|(_, pages)| pages.bytes()).sum();
        let stayed_bytes: u64 = not_evicted.iter().map(|file| file.bytes).sum();
        let was_cold = stayed_bytes <= ALWAYS_CACHED.max(used_bytes / 2);
        Self {
            verdict: times.verdict(warm_cpu_ms, was_cold),
            cold_ms: cold.median,
            prefetched_ms: prefetched.median,
            warm_ms: warm.median,
            spread: times,
            warm_cpu_ms,
            penalty_removed: cold
                .exceeds(warm)
                .then(|| (cold.median - prefetched.median) / (cold.median - warm.median)),
            rounds: rounds.len(),
            files: trial.files.len(),
            used_bytes,
            prefetched_bytes: median(rounds.iter().map(|round| round.prefetched_bytes)),
            guessed_bytes: median(rounds.iter().map(|round| round.guessed_bytes)),
            not_evicted,
            read_after_ready_bytes: trial.read_on.map_or(0, |it| it.bytes),
        }
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let Times { cold, prefetched, warm } = self.spread;
        let longest = cold.median.max(prefetched.median).max(warm.median).max(0.001);
        writeln!(out, "{:>23}  range of {}", "median", count(self.rounds, "round"))?;
        for (name, times) in [("cold", cold), ("prefetched", prefetched), ("warm", warm)] {
            let range = format!("{:.1} to {:.1}", times.min_ms, times.max_ms);
            let bar = "█".repeat((BAR_WIDTH * times.median / longest).ceil() as usize);
            writeln!(out, "{name:<10} {:>9.1} ms  {range:<20} {bar}", times.median)?;
        }
        writeln!(out)?;
        self.print_files(out)?;
        writeln!(out, "\n{}", self.conclusion())
    }

    fn conclusion(&self) -> String {
        let Times { cold, prefetched, warm } = self.spread;
        let saved = cold.median - prefetched.median;
        let verdict = match self.verdict {
            Verdict::Helps => format!(
                "fpd helps: a cold launch is {saved:.0} ms faster ({:.0} to {:.0} ms), or {:.0}%.\n\
                 Penalty removed: {:.0}% of the time that cold takes beyond warm.",
                cold.min_ms - prefetched.max_ms,
                cold.max_ms - prefetched.min_ms,
                100.0 * saved / cold.median,
                100.0 * saved / (cold.median - warm.median),
            ),
            Verdict::Slower => {
                format!("fpd does not help: it makes a cold launch {:.0} ms slower.", -saved)
            }
            Verdict::CpuBound => "The launch is limited by the CPU, and fpd will not help here.\n\
                 On this disk there is hardly a penalty for starting cold."
                .into(),
            Verdict::NotCold => "No verdict: most of its data stayed cached, so no run was cold,\n\
                 and the penalty for starting cold is unknown."
                .into(),
            Verdict::WithinNoise if cold.exceeds(warm) => "The difference is within the noise.\n\
                 Cold starts do have a penalty. Try more --rounds, or a quieter machine."
                .into(),
            Verdict::WithinNoise => "The difference is within the noise.\n\
                 There is no penalty to remove: it starts about as fast cold as warm."
                .into(),
        };
        let caution = if self.rounds == 1 {
            "\nOne round shows no spread, so this may be chance."
        } else {
            ""
        };
        verdict + caution
    }

    fn print_files(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "It uses {} of {}, and fpd read {} ahead.",
            size(self.used_bytes),
            count(self.files, "file"),
            size(self.prefetched_bytes)
        )?;
        if self.guessed_bytes > 0 {
            writeln!(out, "Of that, it guessed {}.", size(self.guessed_bytes))?;
        }
        if !self.not_evicted.is_empty() {
            let bytes = size(self.not_evicted.iter().map(|file| file.bytes).sum());
            let files = count(self.not_evicted.len(), "file");
            writeln!(
                out,
                "Could not evict {bytes} of {files}, which are mapped by running programs,\nin a container or not on a local disk. Files on ZFS cannot be made cold either:"
            )?;
            self.not_evicted
                .iter()
                .take(SHOWN_FILES)
                .try_for_each(|file| writeln!(out, "{:>12}  {}", size(file.bytes), file.path))?;
        }
        if self.not_evicted.len() > SHOWN_FILES {
            writeln!(
                out,
                "              and {} more, which --json lists",
                self.not_evicted.len() - SHOWN_FILES
            )?;
        }
        Ok(())
    }
}
