//! Holds `fpd replay --disk` against what the matrix has measured.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;

use super::{Cell, Sample};
use crate::bench::disk_check;
use crate::bench::report::{mib, name, table, verdict};
use crate::bench::rig::DiskKind;
use crate::bench::spread::Spread;
use crate::command::Run;
use crate::lab::{Disk, Fpd, Speed};

/// By how much of the measured penalty the simulated one may differ.
const PENALTY_SHARE: f64 = 0.25;
/// By how many points the shares that fpd removes may differ.
const REMOVED_POINTS: f64 = 8.0;

/// Times are those of the job that ends last.
#[derive(Clone, Copy, Serialize)]
pub struct Figures {
    cold_milliseconds: f64,
    fpd_milliseconds: f64,
    warm_milliseconds: f64,
    cold_requests: f64,
    cold_bytes: f64,
}

impl Figures {
    /// None for a disk that `--disk` cannot describe. Without `state`, fpd trains on the trace.
    /// The latency is measured, since serving the disk adds to the one that it is set to.
    pub fn simulate(
        fpd: &Fpd,
        trace: &Path,
        (disk, drive): (DiskKind, &Disk),
        state: Option<&Path>,
    ) -> Result<Option<Self>> {
        let Some(Speed { bytes_per_second, requests_per_second, .. }) = disk.speed() else {
            return Ok(None);
        };
        let readahead = if disk == DiskKind::FewRequests { ",ra=4MiB" } else { "" };
        let micros = disk_check::latency(drive)?.as_micros();
        let disk = format!("{micros}us,{bytes_per_second}B/s,{requests_per_second}iops{readahead}");
        let mut replay =
            fpd.command(&["replay", "--json", "--policy", "lookahead", "--disk", &disk]);
        replay.arg(trace).arg("--config").arg(fpd.config());
        state.into_iter().for_each(|state| _ = replay.arg("--state-dir").arg(state));
        let report: Value = serde_json::from_str(&replay.read()?)?;
        let figure = |path: &str| {
            let value = report["simulation"].pointer(path).and_then(Value::as_f64);
            value.with_context(|| format!("the simulation has no {path}"))
        };
        Ok(Some(Self {
            cold_milliseconds: figure("/cold_seconds")? * 1e3,
            fpd_milliseconds: figure("/policies/0/seconds")? * 1e3,
            warm_milliseconds: figure("/warm_seconds")? * 1e3,
            cold_requests: figure("/cold_requests")?,
            cold_bytes: figure("/cold_read_bytes")?,
        }))
    }

    fn measured(cell: &Cell) -> Option<Self> {
        let median = |samples: &[Sample], figure: fn(&Sample) -> f64| {
            Some(Spread::of(samples.iter().map(figure))?.median)
        };
        let longest = |sample: &Sample| sample.milliseconds.iter().copied().fold(0.0, f64::max);
        Some(Self {
            cold_milliseconds: median(&cell.cold, longest)?,
            fpd_milliseconds: median(&cell.fpd, longest)?,
            warm_milliseconds: median(&cell.warm, longest)?,
            cold_requests: median(&cell.cold, |it| it.requests as f64)?,
            cold_bytes: median(&cell.cold, |it| it.bytes_read as f64)?,
        })
    }

    fn penalty(self) -> f64 {
        self.cold_milliseconds - self.warm_milliseconds
    }

    fn percent_removed(self) -> f64 {
        100.0 * (self.cold_milliseconds - self.fpd_milliseconds) / self.penalty()
    }
}

pub fn markdown(cells: &[Cell]) -> Vec<String> {
    let row = |cell: &Cell| {
        let (real, model) = (Figures::measured(cell)?, cell.simulated?);
        let both =
            |figure: fn(Figures) -> f64| format!("{:.0}, {:.0}", figure(real), figure(model));
        let points = real.percent_removed() - model.percent_removed();
        Some(vec![
            name(&cell.disk),
            cell.name.clone(),
            both(|it| it.cold_requests),
            both(|it| mib(it.cold_bytes)),
            both(Figures::penalty),
            verdict(Some((model.penalty() / real.penalty() - 1.0).abs() <= PENALTY_SHARE)),
            both(Figures::percent_removed),
            verdict(Some(points.abs() <= REMOVED_POINTS)),
        ])
    };
    let rows: Vec<_> = cells.iter().filter_map(row).collect();
    if rows.is_empty() {
        return Vec::new();
    }
    let heads = [
        "Disk",
        "Cell",
        "Requests, cold",
        "MiB, cold",
        "Penalty, ms",
        "True",
        "Removed, %",
        "True",
    ];
    vec![
        "## The matrix: measured, and simulated from a warm recording".into(),
        table(heads.map(String::from), rows.into_iter()),
    ]
}
