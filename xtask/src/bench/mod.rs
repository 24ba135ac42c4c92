//! `cargo xtask bench`: what fpd gains on a cold start, and what it costs otherwise.

use std::path::Path;
use std::time::Instant;
use std::{env, fs, panic, thread};

use anyhow::{Context, Result};
use serde::Serialize;

use self::cost::Costs;
use self::launch::Launches;
pub use self::options::Options;
use self::options::Section;
use self::rig::{DiskKind, Rig};
use self::training::Models;
use crate::command::{Run, as_root, is_root};
use crate::{setup, tasks, workspace_root};

mod chart;
pub mod container;
mod cost;
mod disk_check;
mod first;
mod footprint;
mod history;
mod image;
mod instructions;
mod keep;
mod launch;
mod made_up_jobs;
mod matrix;
mod options;
mod preload;
pub mod price;
mod programs;
mod race;
mod report;
mod rig;
mod scale;
mod servers;
mod slices;
mod slow_cold;
mod spread;
mod training;
mod vmtouch;

const TOOLS: &[&str] = &["e2fsprogs", "fatrace", "fuse3", "libbpf-tools", "vmtouch"];

#[derive(Default, Serialize)]
struct Results {
    version: u32,
    machine: String,
    launches: Vec<Launches>,
    first_launches: Vec<first::Row>,
    matrix: Vec<matrix::Cell>,
    servers: Vec<servers::Row>,
    scales: Vec<scale::Scale>,
    costs: Option<Costs>,
    slices: Option<slices::Slices>,
    instructions: Vec<instructions::Counts>,
    rest: Option<footprint::Rest>,
    flood: Option<footprint::Flood>,
}

pub fn run(options: &Options) -> Result<()> {
    let out = options.out();
    fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    let binary = options.fpd.clone().map_or_else(tasks::build_release, Ok)?;
    if !is_root() {
        return run_again_as_root(options.fpd.is_none().then_some(&binary));
    }
    let settings = options.config.as_ref().map(|file| {
        fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))
    });
    setup::apt(TOOLS)?;
    let rig = Rig::new(&binary, settings.transpose()?.unwrap_or_default())?;
    let mut results = Results { version: 2, machine: machine()?, ..Results::default() };
    // What was measured before a failure is still reported.
    let outcome = measure(&rig, options, &mut results);

    let markdown = report::markdown(&results);
    print!("\n{markdown}");
    fs::write(out.join("results.md"), markdown)?;
    fs::write(out.join("results.json"), serde_json::to_string_pretty(&results)?)?;
    if let Some(launches) = results.launches.iter().find(|it| it.disk == DiskKind::OneMillisecond) {
        chart::draw(launches, &out.join("cold-start.svg"))?;
        if options.out.is_none() && chart::is_complete(launches) {
            chart::draw(launches, &workspace_root().join("docs/cold-start.svg"))?;
        }
    }
    eprintln!("\nThe results are in {}", out.display());
    outcome
}

/// Repeats this command through sudo. It is given the binary that was `built`, so that root builds none.
fn run_again_as_root(built: Option<&Path>) -> Result<()> {
    let mut again = as_root(env::current_exe()?);
    again.args(env::args_os().skip(1));
    if let Some(binary) = built {
        again.arg("--fpd").arg(binary);
    }
    again.run()
}

fn measure(rig: &Rig, options: &Options, results: &mut Results) -> Result<()> {
    let image = &image::build()?;
    let folder = options.models.clone().unwrap_or_else(|| rig.scratch.join("models"));
    let models = Models::new(rig, image, &folder)?;
    for section in options.sections() {
        let start = Instant::now();
        match section {
            Section::Launch => {
                launch::measure(rig, image, &models, options, &mut results.launches)?
            }
            Section::First => {
                first::measure_launches(rig, image, options, &mut results.first_launches)?
            }
            Section::Walks => {
                first::measure_walks(rig, image, options, &mut results.first_launches)?
            }
            Section::Matrix => matrix::measure(rig, image, options, &mut results.matrix)?,
            Section::Servers => servers::measure(rig, options, &mut results.servers)?,
            Section::Scale => results.scales = scale::measure(rig, image)?,
            Section::Cost => results.costs = Some(cost::measure(rig, image, options)?),
            Section::Slices => {
                results.slices = Some(slices::measure(rig, image, options.slice_rounds)?)
            }
            Section::Instructions => results.instructions = instructions::measure(rig)?,
            Section::Rest => {
                results.rest = Some(footprint::at_rest(rig, image, &models.lived_in()?)?);
            }
            Section::Memory => {
                results.flood = Some(footprint::after_flood(rig, image, options.processes)?);
            }
        }
        eprintln!("the section `{}` took {} s", report::name(&section), start.elapsed().as_secs());
    }
    Ok(())
}

/// Gives each item a thread.
fn side_by_side<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|e| panic::resume_unwind(e)))
            .collect()
    })
}

fn machine() -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or(env::consts::ARCH, |(_, model)| model);
    let kernel = rustix::system::uname().release().to_string_lossy().into_owned();
    Ok(format!("Linux {kernel}, {} cores of {model}", thread::available_parallelism()?))
}
