//! The benchmark's table, in Markdown. Each figure is a median.

use clap::ValueEnum;

use super::{Case, Sample};
use crate::bench::programs::Program;
use crate::bench::spread::Spread;

pub const HEADER: &str = "\
| Program | Image | Pull, s | Start, s | Warm, s | Penalty removed | Requests | MB | Snapshotter's CPU, s | Saved, s | fpd claims, s |
| --- | --- | --- | --- | --- | --- | --- | --- | --- | --- | --- |";

pub fn title(case: Case) -> &'static str {
    match case {
        Case::Unaided => "Lazy",
        Case::Unknown => "Lazy, with fpd and no model",
        Case::Fpd => "Lazy, with fpd",
        Case::Optimised => "Lazy, optimised by stargz",
        Case::FullPull => "Full pull",
    }
}

pub fn rows(program: Program, samples: &[Sample]) -> String {
    let spread = |case, value: fn(&Sample) -> Option<f64>| {
        Spread::of(samples.iter().filter(|it| it.case == case).filter_map(value))
    };
    let median = |case, value| spread(case, value).map(|it| it.median);
    let cold = median(Case::Unaided, |it| Some(it.start));
    let penalty =
        cold.zip(median(Case::Unaided, |it| Some(it.warm))).map(|(cold, warm)| cold - warm);
    let row = |&case: &Case| {
        let start = spread(case, |it| Some(it.start))?;
        let is_aided = matches!(case, Case::Unknown | Case::Fpd | Case::Optimised);
        let saved = cold.filter(|_| is_aided).map(|cold| cold - start.median);
        let removed = saved.zip(penalty).map(|(saved, all)| format!("{:.0}%", 100.0 * saved / all));
        let cells = [
            program.title().into(),
            title(case).into(),
            cell(median(case, |it| Some(it.pull)), 2),
            format!("{start:.2}"),
            cell(median(case, |it| Some(it.warm)), 2),
            removed.unwrap_or_default(),
            cell(median(case, |it| Some(it.requests as f64)), 0),
            cell(median(case, |it| Some(it.bytes as f64 / 1e6)), 0),
            cell(median(case, |it| (it.case != Case::FullPull).then_some(it.snapshotter_cpu)), 2),
            cell(saved, 2),
            cell(median(case, |it| it.claimed), 2),
        ];
        Some(format!("| {} |\n", cells.join(" | ")))
    };
    Case::value_variants().iter().filter_map(row).collect()
}

fn cell(value: Option<f64>, digits: usize) -> String {
    value.map(|value| format!("{value:.digits$}")).unwrap_or_default()
}
