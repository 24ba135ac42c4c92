//! The results as Markdown tables.

use clap::ValueEnum;

use super::Results;
use super::cost::{self, Costs, Tracer};
use super::disk_check::PARALLEL_READERS;
use super::first;
use super::footprint::FILES;
use super::instructions::Counts;
use super::launch::{Column, Launches, Row};
use super::matrix;
use super::programs::Program;
use super::rig::DiskKind;
use super::scale::Scale;
use super::servers;
use super::slices::{Job, Slices, State};
use super::spread::Spread;

/// As on the command line.
pub fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

pub fn mib(bytes: f64) -> f64 {
    bytes / f64::from(1 << 20)
}

/// Empty if it was not measured.
pub fn verdict(holds: Option<bool>) -> String {
    holds.map_or("", |holds| if holds { "yes" } else { "**NO**" }).into()
}

pub fn markdown(results: &Results) -> String {
    let mut parts = vec![format!("{}.", results.machine)];
    parts.extend(results.launches.iter().flat_map(launches));
    if !results.launches.is_empty() {
        parts.extend(disks(&results.launches));
    }
    parts.extend(first::markdown(&results.first_launches));
    if !results.matrix.is_empty() {
        parts.extend(matrix::markdown(&results.matrix));
    }
    parts.extend(servers::markdown(&results.servers));
    if !results.scales.is_empty() {
        parts.extend(scales(&results.scales));
    }
    parts.extend(results.costs.iter().flat_map(costs));
    parts.extend(results.slices.iter().flat_map(slices));
    if !results.instructions.is_empty() {
        parts.extend(instructions(&results.instructions));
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
    let time = |column| -> Cell { Box::new(move |row| Some(row.time(column)?.to_string())) };
    let share = |row: &Row, column| Some(format!("{:.0}%", row.penalty_removed(column)? * 100.0));
    let bytes = |row: &Row, column| Some(format!("{:.2}×", row.bytes_ratio(column)?));
    let whole = |number: Option<f64>| Some(format!("{:.0}", number?));

    let headline: [(_, Cell); _] = [
        ("Cold, ms", time(Column::Cold)),
        ("With fpd, ms", time(Column::Fpd)),
        ("Warm, ms", time(Column::Warm)),
        ("Penalty removed", Box::new(move |row| share(row, Column::Fpd))),
        ("Cold, MiB", Box::new(move |row| whole(row.bytes(Column::Cold).map(mib)))),
        ("Bytes to cold", Box::new(move |row| bytes(row, Column::Fpd))),
    ];
    let both = |column| -> Cell {
        Box::new(move |row| Some(format!("{} ({})", share(row, column)?, bytes(row, column)?)))
    };
    let others = [
        ("Probes asleep", both(Column::Asleep)),
        ("Second launch ever", both(Column::Second)),
        ("After idle time", both(Column::Idle)),
        ("`next-file`", both(Column::NextFile)),
        ("preload", both(Column::Preload)),
        ("vmtouch", both(Column::Vmtouch)),
    ];
    let with_both = both(Column::Fpd);
    let together: Cell = Box::new(move |row| {
        row.time(Column::Planner).or(row.time(Column::Vote)).and(with_both(row))
    });
    let mechanisms = [
        ("Planner alone", both(Column::Planner)),
        ("Vote alone", both(Column::Vote)),
        ("Both", together),
    ];
    let estimate =
        |column| -> Cell { Box::new(move |row| whole(row.estimated_milliseconds(column))) };
    let measured: Cell = Box::new(move |row| {
        row.estimated_milliseconds(Column::Fpd).and(whole(row.saved_milliseconds(Column::Fpd)))
    });
    let savings = [
        ("Measured", measured),
        ("Estimated", estimate(Column::Fpd)),
        ("Estimated when warm", estimate(Column::WarmFpd)),
    ];
    let tables = [
        ("With the lived-in model. Times are the median (least–most):", &headline[..]),
        ("Penalty removed by other help, and the ratio of bytes to cold:", &others),
        ("The same for fpd's two mechanisms:", &mechanisms),
        ("Milliseconds saved, as measured and as `fpd status` estimates them:", &savings),
    ];
    let tables = tables.into_iter().filter_map(|(caption, columns)| {
        Some(format!("{caption}\n\n{}", table_by_program(launches, columns)?))
    });
    [format!("## Cold starts on {}", launches.disk.title())].into_iter().chain(tables).collect()
}

type Cell = Box<dyn Fn(&Row) -> Option<String>>;

/// Leaves out the rows and columns that would be empty.
fn table_by_program(launches: &Launches, columns: &[(&str, Cell)]) -> Option<String> {
    let rows = &launches.programs;
    let is_used = |cell: &Cell| rows.values().any(|row| cell(row).is_some());
    let columns: Vec<_> = columns.iter().filter(|(_, cell)| is_used(cell)).collect();
    let heads = ["Launch"].into_iter().chain(columns.iter().map(|(head, _)| *head));
    let rows = rows.iter().filter(|(_, row)| columns.iter().any(|(_, cell)| cell(row).is_some()));
    let line = |(program, row): (&Program, &Row)| {
        let cells = columns.iter().map(|(_, cell)| cell(row).unwrap_or_default());
        [program.title().to_owned()].into_iter().chain(cells).collect()
    };
    (!columns.is_empty()).then(|| table(heads.map(String::from), rows.map(line)))
}

fn disks(launches: &[Launches]) -> Vec<String> {
    let parallel = format!("Requests/s, {PARALLEL_READERS} at a time");
    let heads = ["Disk", "One request, ms", &parallel, "MB/s", "Cores that serve it"];
    let line = |Launches { disk, check, .. }: &Launches| {
        let served = (*disk != DiskKind::Own).then(|| format!("{:.2}", check.server_cores));
        vec![
            name(disk),
            format!("{:.2}", check.latency_milliseconds),
            format!("{:.0}", check.requests_per_second),
            format!("{:.0}", check.bytes_per_second / 1e6),
            served.unwrap_or_default(),
        ]
    };
    vec!["## The disks".into(), table(heads.map(String::from), launches.iter().map(line))]
}

fn scales(scales: &[Scale]) -> Vec<String> {
    let memory = ["Jobs taught", "Kept", "Resident, MiB", "Peak, MiB"];
    let times = ["CPU to start, s", "CPU to save, s", "Exec to first request, ms", "Ratio"];
    let heads = memory.into_iter().chain(times);
    let median = |seconds: &[f64]| {
        Spread::of(seconds.iter().copied())
            .map(|it| format!("{:.2}", it.median))
            .unwrap_or_default()
    };
    let delay = |scale: &Scale| Spread::of(scale.first_request_milliseconds.iter().copied());
    let line = |scale: &Scale| {
        let ratio = || Some(delay(scale)?.median / delay(scales.first()?)?.median);
        let mut time = delay(scale).map(|it| format!("{it:.2}")).unwrap_or_default();
        if scale.launches_without_request > 0 {
            time += &format!(" (none in {} launches)", scale.launches_without_request);
        }
        vec![
            scale.jobs.to_string(),
            scale.jobs_kept.to_string(),
            format!("{:.1}", mib(scale.resident_bytes as f64)),
            format!("{:.1}", mib(scale.peak_resident_bytes as f64)),
            median(&scale.start_cpu_seconds),
            median(&scale.save_cpu_seconds),
            time,
            ratio().map(|ratio| format!("{ratio:.2}×")).unwrap_or_default(),
        ]
    };
    vec!["## Many jobs".into(), table(heads.map(String::from), scales.iter().map(line))]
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

fn slices(slices: &Slices) -> Vec<String> {
    let row = |job: Job| {
        let cell = |state: Option<&State>| {
            let ratios = state?.pairs.get(&job)?.iter().map(|pair| job.ratio(*pair));
            Some(format!("{:.3}", Spread::confident(ratios)?))
        };
        let [asleep, awake] = [slices.asleep.as_ref(), Some(&slices.awake)].map(cell);
        vec![job.title().into(), asleep.unwrap_or_default(), awake.unwrap_or_default()]
    };
    let share = |state: &State| Spread::of(state.build_shares.iter().map(|share| share * 100.0));
    let awake = &slices.awake;
    let mut text = format!(
        "Awake, the daemon's own CPU is {:.1}% of the builds'. It reported at least {} events for {} \
         opens, and lost {}.",
        share(awake).map_or(0.0, |it| it.median),
        awake.reported.iter().min().unwrap_or(&0),
        cost::OPENS,
        awake.lost,
    );
    if let Some(asleep) = &slices.asleep {
        text += &format!(
            " Asleep, its CPU is {:.1}%. The probes fell asleep {:.0} s after the last cold launch, \
             and woke during {} of the races, which were then repeated.",
            share(asleep).map_or(0.0, |it| it.median),
            asleep.seconds_to_sleep,
            asleep.repeats,
        );
    }
    vec![
        "## Cost when warm, in slices".into(),
        format!(
            "Ratios to no tracer over {} rounds, median (95% confidence interval):",
            awake.reported.len()
        ),
        table(["", "Asleep", "Awake"].map(String::from), Job::ALL.into_iter().map(row)),
        text,
    ]
}

fn instructions(rows: &[Counts]) -> Vec<String> {
    let line = |(number, row): (usize, &Counts)| {
        let cell = |(count, untraced): (&f64, f64)| match number {
            0 => format!("{count:.0}"),
            _ => format!("{count:.0} ({:.2}×)", count / untraced),
        };
        let cells = row.per_call.iter().zip(rows[0].per_call).map(cell);
        [row.probes.to_owned()].into_iter().chain(cells).collect()
    };
    let heads = ["Probes", "Cached read", "open+close", "getppid"].map(String::from);
    vec![
        "## Instructions for each call".into(),
        "In a guest with Linux 6.12 on x86-64, without the daemon's own:".into(),
        table(heads, rows.iter().enumerate().map(line)),
    ]
}

pub fn table(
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
