//! `cargo xtask bench`: what fpd gains on a cold start, and what it costs otherwise.

use std::path::PathBuf;
use std::{env, fs, thread};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use serde::Serialize;

use self::cost::{Costs, Tracer};
use self::launch::{Column, Launches};
use self::programs::Program;
use self::rig::{DiskKind, Rig};
use crate::command::{Run, as_root, cargo, is_root};
use crate::{setup, workspace_root};

mod chart;
mod cost;
mod footprint;
mod image;
mod launch;
mod preload;
mod programs;
mod report;
mod rig;
mod slices;
mod spread;
mod vmtouch;

const TOOLS: &[&str] = &["e2fsprogs", "fatrace", "fuse3", "libbpf-tools", "vmtouch"];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Section {
    /// Cold starts
    Launch,
    /// Slowdown of warm work, beside other tracers
    Cost,
    /// The same for fpd alone, and far more precisely
    Slices,
    /// Processor time when nothing happens
    Rest,
    /// Memory after millions of events
    Memory,
}

/// Lists take commas. A list that is left out means all.
#[derive(Args)]
pub struct Options {
    /// What to measure
    #[arg(long, value_delimiter = ',')]
    sections: Vec<Section>,
    /// Where to launch from
    #[arg(long, value_delimiter = ',')]
    disks: Vec<DiskKind>,
    /// What to launch. fpd is trained on all but `unseen` regardless
    #[arg(long, value_delimiter = ',')]
    programs: Vec<Program>,
    /// Whose help to compare. `second`, `idle` and `imported` run on the own disk only if named
    #[arg(long, value_delimiter = ',')]
    columns: Vec<Column>,
    /// Whose cost to compare
    #[arg(long, value_delimiter = ',')]
    tracers: Vec<Tracer>,
    /// Launches per figure
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// Rounds of the cost section
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=1000))]
    cost_rounds: u32,
    /// Rounds of the slices. Forty show a difference of about one percent
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=1000))]
    slice_rounds: u32,
    /// Short processes in the memory section, with 90 opens each
    #[arg(long, default_value_t = 100_000)]
    processes: u64,
    /// Measure this binary instead of a new release build
    #[arg(long, value_name = "PATH")]
    fpd: Option<PathBuf>,
    /// Settings for fpd, without `[boot]` and `[idle]`
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder for results.md, results.json and the chart [default: target/bench]. A chart with
    /// every program and bar also replaces docs/cold-start.svg, unless this is given
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl Options {
    fn programs(&self) -> Vec<Program> {
        chosen(&self.programs)
    }

    fn columns_for(&self, disk: DiskKind) -> Vec<Column> {
        if self.columns.is_empty() && disk == DiskKind::Own {
            return chart::BARS.map(|bar| bar.0).into();
        }
        chosen(&self.columns)
    }

    fn tracers(&self) -> Vec<Tracer> {
        chosen(&self.tracers).into_iter().filter(|&tracer| tracer != Tracer::None).collect()
    }
}

fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|value| named.is_empty() || named.contains(value)).cloned().collect()
}

#[derive(Default, Serialize)]
struct Results {
    version: u32,
    machine: String,
    launches: Vec<Launches>,
    costs: Option<Costs>,
    slices: Vec<slices::Round>,
    rest: Option<footprint::Rest>,
    flood: Option<footprint::Flood>,
}

pub fn run(options: &Options) -> Result<()> {
    let out = options.out.clone().unwrap_or_else(|| workspace_root().join("target/bench"));
    fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    let binary = options.fpd.clone().map_or_else(build_fpd, Ok)?;
    if !is_root() {
        let mut again = as_root(env::current_exe()?);
        again.args(env::args_os().skip(1));
        if options.fpd.is_none() {
            again.arg("--fpd").arg(binary);
        }
        return again.run();
    }
    let settings = options.config.as_ref().map(|file| {
        fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))
    });
    setup::apt(TOOLS)?;
    let rig = Rig::new(&binary, settings.transpose()?.unwrap_or_default())?;
    let mut results = Results { version: 1, machine: machine()?, ..Results::default() };
    // What was measured before a failure is still reported.
    let outcome = measure(&rig, options, &mut results);

    let markdown = report::markdown(&results);
    print!("\n{markdown}");
    fs::write(out.join("results.md"), markdown)?;
    fs::write(out.join("results.json"), serde_json::to_string_pretty(&results)?)?;
    if let Some(launches) = results.launches.iter().find(|it| it.disk == DiskKind::Slow) {
        chart::draw(launches, &out.join("cold-start.svg"))?;
        if options.out.is_none() && chart::is_complete(launches) {
            chart::draw(launches, &workspace_root().join("docs/cold-start.svg"))?;
        }
    }
    eprintln!("\nThe results are in {}", out.display());
    outcome
}

fn measure(rig: &Rig, options: &Options, results: &mut Results) -> Result<()> {
    let images = image::build()?;
    for section in chosen(&options.sections) {
        match section {
            Section::Launch => {
                for disk in chosen(&options.disks) {
                    results.launches.push(launch::measure(rig, &images, disk, options)?);
                }
            }
            Section::Cost => results.costs = Some(cost::measure(rig, &images, options)?),
            Section::Slices => {
                results.slices = slices::measure(rig, &images, options.slice_rounds)?
            }
            Section::Rest => results.rest = Some(footprint::at_rest(rig, &images)?),
            Section::Memory => {
                results.flood = Some(footprint::after_flood(rig, &images, options.processes)?);
            }
        }
    }
    Ok(())
}

fn build_fpd() -> Result<PathBuf> {
    let mut build = cargo();
    build.args(["build", "--release", "--bin", "fpd", "--message-format=json-render-diagnostics"]);
    let messages = build.stderr(std::io::stderr()).read()?;
    let executable = |line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        Some(PathBuf::from(message["executable"].as_str()?))
    };
    messages.lines().find_map(executable).context("cargo built no fpd")
}

fn machine() -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(env::consts::ARCH, |(_, model)| model);
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    Ok(format!("Linux {kernel}, {} cores of {model}", thread::available_parallelism()?))
}
