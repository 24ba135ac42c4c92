//! A simulation as tables and charts.

use anyhow::Result;

use super::plot::{Axis, Chart, Series, bars, lines};
use super::tables::{Table, count, percent};
use crate::simulation::Simulation;
use crate::text::size;

/// A table names so many of the files that a model misses. The JSON has more.
const MISSES: usize = 15;

fn seconds(seconds: f64) -> String {
    format!("{seconds:.3}")
}

pub fn tables(simulation: &Simulation) -> Vec<Table> {
    let Simulation { warm_seconds, cold_seconds, cold_read_bytes, cold_requests, .. } = *simulation;
    let row = |name: &str, time, share: Option<f64>, bytes, requests| {
        vec![name.into(), seconds(time), percent(share), size(bytes), count(requests)]
    };
    let policies = simulation.policies.iter();
    let rows = [row("cold", cold_seconds, None, cold_read_bytes, cold_requests)]
        .into_iter()
        .chain(
            policies
                .map(|it| row(&it.name, it.seconds, it.share_removed, it.read_bytes, it.requests)),
        )
        .chain([row("warm", warm_seconds, None, 0, 0)]);
    let title = format!("Simulated on a disk of {}", simulation.disk.describe());
    let header = ["policy", "seconds", "penalty removed", "read", "requests"];
    let mut tables = vec![Table::new(None, &title, &header, rows)];
    if let Some(model) = simulation.model.as_ref().filter(|model| model.missed_files > 0) {
        let rows = model.misses.iter().take(MISSES).map(|miss| {
            vec![miss.path.clone(), seconds(miss.waited_seconds), miss.reason.describe().into()]
        });
        let title = format!(
            "What the model misses: {} s of waiting, for {} of the files",
            seconds(model.waited_seconds),
            count(model.missed_files as u64)
        );
        tables.push(Table::new(None, &title, &["file", "seconds", "why"], rows));
    }
    tables
}

/// What the daemon knew, and what was assumed.
pub fn notes(simulation: &Simulation) -> Vec<String> {
    let knowledge = match &simulation.model {
        Some(model) => format!(
            "The daemon starts from the given model (jobs: {}). Its guesses for a launch that no job covers are not simulated.",
            model.jobs
        ),
        None => "The daemon was trained on this very trace, which is its best case.".into(),
    };
    [knowledge].into_iter().chain(simulation.assumptions.iter().cloned()).collect()
}

pub fn charts(simulation: &Simulation) -> Result<Vec<Chart>> {
    let Simulation { warm_seconds, cold_seconds, policies, sweep, .. } = simulation;
    let times = policies.iter().map(|policy| (policy.name.as_str(), policy.seconds));
    let all = [("cold", *cold_seconds)].into_iter().chain(times).chain([("warm", *warm_seconds)]);
    let rows: Vec<_> = all.map(|(name, seconds)| (name.to_string(), vec![seconds])).collect();
    let by_latency = rows.iter().enumerate().map(|(row, (name, _))| {
        let points = sweep.iter().map(|point| {
            let aided = point.policies.iter().map(|policy| policy.seconds);
            let mut times = [point.cold_seconds].into_iter().chain(aided);
            (point.latency_seconds * 1e3, times.nth(row).unwrap_or(*warm_seconds))
        });
        Series { name: name.clone(), points: points.collect() }
    });
    Ok(vec![
        bars("Time on this disk", "seconds", &["simulated time"], &rows)?,
        lines(
            "Time by latency",
            Axis::Logarithmic("latency, ms"),
            "seconds",
            by_latency.collect(),
        )?,
    ])
}
