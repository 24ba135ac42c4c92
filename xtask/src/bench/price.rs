//! `cargo xtask price`: what each of the policy's mechanisms is worth, by simulation.
//!
//! A corpus is a folder of recordings. `NAME.fpd` is replayed from the model `NAME.model`, or from
//! one that is trained on it if there is none. Those in `held-out` are added up apart, and are for
//! confirming a choice that was made on the others.

use std::ops::{Add, Sub};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::image::{LOOP_FILES, WORKLOAD};
use super::programs::BUILD;
use super::report::{mib, table};
use super::rig::{DiskKind, IDLE_OFF, Rig};
use super::{history, image, side_by_side};
use crate::command::{Run, is_root};
use crate::{tasks, workspace_root};

const HELD_OUT: &str = "held-out";
const DISKS: [&str; 4] =
    ["1ms,125MB/s,3000iops", "20ms,250MB/s", "2ms,12MB/s", "1ms,250MB/s,100iops,ra=4MiB"];
const LOOP_OPENS: &str = "20000";
/// How often the warm build and the loop of opens are repeated in their recordings.
const REPEATS: usize = 3;

/// How a mechanism is turned off.
enum Off {
    Tune(&'static [&'static str]),
    Configure(&'static str),
}

#[rustfmt::skip]
const MECHANISMS: &[(&str, Off)] = &[
    ("The plan", Off::Configure("planner = false")),
    ("The vote", Off::Configure("predictors = []")),
    ("Planning children", Off::Tune(&["child_generations=0"])),
    ("Waiting for a likely job", Off::Tune(&["wanted_chance=0"])),
    ("Cancelling", Off::Tune(&["unwanted_chance=0"])),
    ("Slow start", Off::Tune(&["slow_start_requests=4000000000", "slow_start_bytes_per_hit=4000000000"])),
    ("Withholding large files", Off::Tune(&["rival_searches=0"])),
    ("Ignoring light ballots", Off::Tune(&["least_ballot_weight=0"])),
    ("No vote for a fresh file", Off::Tune(&["fresh_millis=0"])),
    ("Deferring routine launches", Off::Tune(&["deferral_millis=0"])),
    ("No votes in a loop", Off::Tune(&["loop_opens=4000000000"])),
    ("The allowance", Off::Tune(&["allowance_requests=4000000000"])),
    ("Parking a warm job's lookups", Off::Tune(&["warmth_millis=0"])),
    ("Skipping what an ancestor got", Off::Tune(&["recent_millis=0"])),
    ("Backing off", Off::Tune(&["back_off_launches=4000000000"])),
    ("Pacing", Off::Tune(&["pacer_slack_millis=1000000"])),
    ("More workers for a slow disk", Off::Tune(&["latency_per_worker_micros=4000000000"])),
    ("Whole blocks", Off::Tune(&["smallest_block_pages=4000000000"])),
    ("Stopping at harm", Off::Tune(&["tolerated_millis=4000000000"])),
];

#[derive(clap::Args)]
pub struct Options {
    /// The folder of recordings [default: target/corpus]
    #[arg(long, value_name = "DIR")]
    corpus: Option<PathBuf>,
    /// First record the benchmark's days of use, warm build and loop of opens into it (needs root)
    #[arg(long)]
    record: bool,
    /// A disk to simulate, as for `fpd replay --disk`; repeat it for several
    #[arg(long = "disk", value_name = "DISK", default_values = DISKS)]
    disks: Vec<String>,
    /// Price only the mechanisms whose names hold this; repeat it for several
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// Use this binary instead of a new release build
    #[arg(long, value_name = "PATH")]
    fpd: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let fpd = options.fpd.clone().map_or_else(tasks::build_release, Ok)?;
    let corpus = options.corpus.clone().unwrap_or_else(|| workspace_root().join("target/corpus"));
    fs::create_dir_all(corpus.join(HELD_OUT))?;
    if options.record {
        ensure!(is_root(), "--record needs root");
        record(&fpd, &corpus)?;
    }
    let parts = [recordings(&corpus)?, recordings(&corpus.join(HELD_OUT))?];
    ensure!(!parts[0].is_empty(), "{} has no recordings; add --record", corpus.display());
    let total = |off: &Off| -> Result<[Cost; 2]> {
        let [tuning, held_out] = parts.each_ref().map(|part| replay_all(&fpd, part, options, off));
        Ok([tuning?, held_out?])
    };
    let usual = total(&Off::Tune(&[]))?;
    let mut rows = vec![row("With all of them", usual, false)];
    let is_chosen =
        |name: &str| options.only.is_empty() || options.only.iter().any(|it| name.contains(it));
    for (name, off) in MECHANISMS.iter().filter(|(name, _)| is_chosen(name)) {
        let without = total(off).with_context(|| format!("cannot price `{name}`"))?;
        rows.push(row(name, [without[0] - usual[0], without[1] - usual[1]], true));
        eprintln!("{}", rows[rows.len() - 1].join(" | "));
    }
    let heads = ["Without", "Waiting, s", "Read, MiB", "Workers' turns", "Votes"];
    println!("{}", table(heads.map(String::from), rows.into_iter()));
    println!(
        "\nEach cell has the corpus, then its held-out part, summed over {}.",
        options.disks.join(" and ")
    );
    Ok(())
}

/// Waiting in seconds, MiB read, workers' turns, and votes.
#[derive(Clone, Copy, Default)]
struct Cost([f64; 4]);

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] + other.0[at]))
    }
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] - other.0[at]))
    }
}

fn row(name: &str, parts: [Cost; 2], is_difference: bool) -> Vec<String> {
    let cell = |at: usize| {
        let digits = if at == 0 { 2 } else { 0 };
        let figure = |part: Cost| match (part.0[at], is_difference) {
            (0.0, _) => "0".into(),
            (value, true) => format!("{value:+.digits$}"),
            (value, false) => format!("{value:.digits$}"),
        };
        parts.map(figure).join(", ")
    };
    [name.into()].into_iter().chain((0..4).map(cell)).collect()
}

fn recordings(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|it| it == "fpd"));
    paths.sort();
    Ok(paths)
}

fn replay_all(fpd: &Path, traces: &[PathBuf], options: &Options, off: &Off) -> Result<Cost> {
    let runs = traces.iter().flat_map(|trace| options.disks.iter().map(move |disk| (trace, disk)));
    let runs: Vec<_> = runs.collect();
    let processors = thread::available_parallelism()?.get();
    let share = |first: usize| {
        let own = runs.iter().skip(first).step_by(processors);
        own.map(|(trace, disk)| replay(fpd, trace, disk, off)).collect::<Vec<_>>()
    };
    let costs = side_by_side(0..processors, share).into_iter().flatten();
    costs.into_iter().try_fold(Cost::default(), |sum, cost| Ok(sum + cost?))
}

fn replay(fpd: &Path, trace: &Path, disk: &str, off: &Off) -> Result<Cost> {
    let mut replay = Command::new(fpd);
    replay.args(["replay", "--json", "--predictor", "ls", "--policy", "lookahead", "--disk", disk]);
    let model = trace.with_extension("model");
    if model.exists() {
        replay.arg("--model").arg(model);
    }
    let config = tempfile::NamedTempFile::new()?;
    match off {
        Off::Tune(settings) => replay.args(settings.iter().flat_map(|it| ["--tune", it])),
        Off::Configure(text) => {
            fs::write(&config, text)?;
            replay.arg("--config").arg(config.path())
        }
    };
    let report: Value = serde_json::from_str(&replay.arg(trace).read()?)?;
    let simulation = &report["simulation"];
    let figure = |key: &str| {
        simulation["policies"][0][key].as_f64().with_context(|| format!("the report has no {key}"))
    };
    let warm = simulation["warm_seconds"].as_f64().context("the report has no warm_seconds")?;
    Ok(Cost([
        figure("seconds")? - warm,
        mib(figure("read_bytes")?),
        figure("worker_turns")?,
        figure("votes")?,
    ]))
}

/// Each day is kept with the model that it began with. The last day is held out.
fn record(fpd: &Path, corpus: &Path) -> Result<()> {
    let (rig, image) = (Rig::new(fpd, String::new())?, image::build()?);
    let drive = rig.attach(&image, DiskKind::Own)?;
    rig.reset_fpd(None, IDLE_OFF)?;
    let days = history::days();
    let last = days.len();
    let day_name =
        |day| if day == last { format!("{HELD_OUT}/day{day}") } else { format!("day{day}") };
    let builds = vec![BUILD.iter().map(|&word| word.into()).collect(); REPEATS];
    let (folder, files) = (LOOP_FILES.0, LOOP_FILES.1.to_string());
    let loops = vec![
        [WORKLOAD, "opens", folder, "0", &files, LOOP_OPENS].map(String::from).into();
        REPEATS
    ];
    let sessions =
        (1..).map(day_name).zip(days).chain([("builds".into(), builds), ("loops".into(), loops)]);
    for (name, launches) in sessions {
        let (trace, kept) = (rig.scratch.join("trace.fpd"), corpus.join(&name));
        // On the first day there is none, and its recording would be trained on itself.
        let has_model = fs::copy(rig.fpd.model(), kept.with_extension("model")).is_ok();
        rig.mounted(&drive, || {
            let daemon = rig.fpd.start(&rig.scope, &["--record", &trace.display().to_string()])?;
            for words in &launches {
                rig.launch(&words.iter().map(String::as_str).collect::<Vec<_>>())?;
                thread::sleep(Duration::from_millis(20));
            }
            daemon.stop()
        })?;
        if has_model {
            fs::copy(&trace, kept.with_extension("fpd"))?;
        }
        eprintln!("recorded {name}: {} launches", launches.len());
    }
    Ok(())
}
