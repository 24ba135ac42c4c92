//! The results as Markdown tables.

use std::collections::BTreeSet;

use clap::ValueEnum;

use super::Results;
use super::cost::{self, Costs, Tracer};
use super::footprint::FILES;
use super::launch::{Column, Launches, Row};
use super::programs::Program;
use super::rig::DiskKind;
use super::slices::{Pair, Round};
use super::spread::Spread;

/// As on the command line.
pub fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

pub fn mib(bytes: f64) -> f64 {
    bytes / f64::from(1 << 20)
}

pub fn markdown(results: &Results) -> String {
    let mut parts = vec![format!("{}.", results.machine)];
    parts.extend(results.launches.iter().flat_map(launches));
    parts.extend(results.costs.iter().flat_map(costs));
    if !results.slices.is_empty() {
        parts.extend(slices(&results.slices));
    }
    if let Some(rest) = &results.rest {
        parts.push(format!(
            "At rest, fpd uses {:.3}% of a core and {:.1} MiB.",
            rest.percent_of_a_core,
            mib(rest.resident_bytes as f64)
        ));
    }
    if let Some(flood) = &results.flood {
        parts.push(format!(
            "After {} events ({} more were lost) from {FILES} files and {} short processes, \
             {:.1} MiB are resident. The peak, a save included, was {:.1} MiB.",
            flood.status.count("events"),
            flood.status.count("lost_events"),
            flood.processes,
            mib(flood.resident_bytes as f64),
            mib(flood.peak_resident_bytes as f64)
        ));
    }
    parts.join("\n\n") + "\n"
}

fn launches(launches: &Launches) -> Vec<String> {
    let rows = &launches.programs;
    let columns: BTreeSet<_> = rows.values().flat_map(|row| row.0.keys().copied()).collect();
    let by_column = |without: &[Column], cell: &dyn Fn(&Row, Column) -> Option<String>| {
        let columns = || columns.iter().filter(|column| !without.contains(column));
        let line = |(program, row): (&Program, &Row)| {
            let cells = columns().map(|&column| cell(row, column).unwrap_or_default());
            [name(program)].into_iter().chain(cells).collect()
        };
        table([String::new()].into_iter().chain(columns().map(name)), rows.iter().map(line))
    };
    let mut parts = vec![
        match launches.disk {
            DiskKind::Slow => "## Cold starts on the 1 ms disk",
            DiskKind::Own => "## Cold starts on the machine's own disk",
        }
        .into(),
        "Penalty removed, (cold − this) / (cold − warm):".into(),
        by_column(&[Column::Cold, Column::Warm], &|row, column| {
            Some(format!("{:.0}%", row.penalty_removed(column)? * 100.0))
        }),
        "Milliseconds, median (least–most):".into(),
        by_column(&[], &|row, column| Some(row.time(column)?.to_string())),
        "MiB read from the disk, and the ratio to cold:".into(),
        by_column(&[Column::Warm], &|row, column| {
            let bytes = row.bytes(column)?;
            Some(format!("{:.1} ({:.2}×)", mib(bytes), bytes / row.bytes(Column::Cold)?))
        }),
    ];
    let unseen = |column| Some(rows.get(&Program::Unseen)?.time(column)?.median);
    if let (Some(cold), Some(helped)) = (unseen(Column::Cold), unseen(Column::Lookahead)) {
        let ratio = helped / cold;
        parts.push(format!("With fpd, the unseen script takes {ratio:.2} times as long as cold."));
    }
    parts
}

type Figure = fn(&cost::Times) -> f64;

const FIGURES: [(&str, &str, Figure); 4] = [
    ("open+close", "ns", |times| times.open_nanoseconds),
    ("getppid", "ns", |times| times.call_nanoseconds),
    ("first build", "ms", |times| times.first_build_milliseconds),
    ("next builds", "ms", |times| times.build_milliseconds),
];

fn costs(costs: &Costs) -> Vec<String> {
    let ratios = |(tracer, samples): (&Tracer, &Vec<cost::Sample>)| {
        let ratio = |(_, _, figure)| {
            let ratios = samples.iter().filter_map(|sample| sample.ratio(figure));
            Some(format!("{:.3}", Spread::confident(ratios)?))
        };
        let reported = Spread::of(samples.iter().map(|sample| sample.reported as f64));
        let share = |share: fn(&cost::Sample) -> f64| {
            Spread::of(samples.iter().map(share)).map(|it| format!("{:.1}%", it.median * 100.0))
        };
        let lost = samples.iter().map(|sample| sample.lost).sum::<Option<u64>>();
        let rest = [
            share(|sample| sample.open_share),
            share(|sample| sample.build_share),
            reported.map(|it| format!("{:.0}", it.least)),
            lost.map(|lost| lost.to_string()),
        ];
        let cells = FIGURES.map(ratio).into_iter().chain(rest).map(Option::unwrap_or_default);
        [name(tracer), samples.len().to_string()].into_iter().chain(cells).collect()
    };
    let times = |(tracer, samples): (&Tracer, &Vec<cost::Sample>)| {
        let time = |(_, _, figure): (_, _, Figure)| {
            let spread = Spread::of(samples.iter().map(|sample| figure(&sample.times)));
            spread.map(|spread| spread.to_string()).unwrap_or_default()
        };
        [name(tracer)].into_iter().chain(FIGURES.map(time)).collect()
    };
    let reported = format!("fewest events for {} opens", cost::OPENS);
    let heads = ["", "rounds"].into_iter().chain(FIGURES.map(|(title, ..)| title));
    let heads =
        heads.chain(["own CPU, loop", "own CPU, builds", &reported, "lost"]).map(String::from);
    let units = FIGURES.map(|(title, unit, _)| format!("{title}, {unit}"));
    let traced = costs.iter().filter(|(tracer, _)| **tracer != Tracer::None);
    vec![
        "## Cost when warm".into(),
        "Ratios to no tracer, median (95% confidence interval):".into(),
        table(heads, traced.map(ratios)),
        "Times, median (least–most):".into(),
        table([String::new()].into_iter().chain(units), costs.iter().map(times)),
    ]
}

fn slices(rounds: &[Round]) -> Vec<String> {
    let row = |title: &str, pair: fn(&Round) -> Pair| {
        let ratio = Spread::confident(rounds.iter().map(|round| pair(round).ratio()));
        vec![title.into(), ratio.map(|ratio| format!("{ratio:.3}")).unwrap_or_default()]
    };
    let rows = [
        row("open+close", |round| round.opens),
        row("open+close, uncached", |round| round.uncached_opens),
        row("getppid", |round| round.calls),
        row("first build", |round| round.first_build),
        row("next builds", |round| round.builds),
        row("builds outside its scope", |round| round.outside),
        row("control", |round| round.control),
    ];
    let share = Spread::of(rounds.iter().map(|round| round.build_share * 100.0));
    vec![
        "## Cost when warm, in slices".into(),
        format!(
            "Ratios to no tracer over {} rounds, median (95% confidence interval):",
            rounds.len()
        ),
        table(["", "fpd"].map(String::from), rows.into_iter()),
        format!(
            "The daemon's own CPU is {:.1}% of the next builds'. It reported at least {} events for \
             {} opens, and lost {}.",
            share.map_or(0.0, |it| it.median),
            rounds.iter().map(|round| round.reported).min().unwrap_or(0),
            cost::OPENS,
            rounds.iter().map(|round| round.lost).sum::<u64>(),
        ),
    ]
}

fn table(
    heads: impl IntoIterator<Item = String>,
    rows: impl Iterator<Item = Vec<String>>,
) -> String {
    let mut lines = vec![Vec::from_iter(heads)];
    lines.extend(rows);
    let width =
        |column: usize| lines.iter().map(|line| line[column].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..lines[0].len()).map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let line = |cells: &Vec<String>| {
        let cells = cells.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}"));
        format!("| {} |", cells.collect::<Vec<_>>().join(" | "))
    };
    lines.iter().map(line).collect::<Vec<_>>().join("\n")
}
