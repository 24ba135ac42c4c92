//! Kinds of disk crossed with kinds of work: is any launch slower with fpd, and is its claim true?
//!
//! A cell starts with an empty state folder, and fpd learns on the cell's own disk. The disks are
//! measured side by side, each with its own daemon, since their launches mostly wait.

mod report;
mod simulated;
mod workloads;

use std::fs;
use std::path::Path;
use std::thread::sleep;

use anyhow::{Context, Result};
use serde::Serialize;

pub use self::report::markdown;
use self::simulated::Figures;
pub use self::workloads::Workload;
use self::workloads::{CHOICE, Job, Scenario, Start};
use super::image::Image;
use super::keep::{ESTIMATE_DELAY, Observed, claimed_seconds};
use super::options::{Keep, Options};
use super::report::{mib, name};
use super::rig::{DiskKind, Drive, IDLE_OFF, Rig, copy_folder};
use super::side_by_side;
use crate::command::Run;
use crate::lab::Reads;

/// The first teaches fpd the job. In the second it reads ahead, and so gets to know the disk.
const TRAINING_LAUNCHES: u32 = 2;

/// One start of a cell's jobs.
#[derive(Default, Serialize)]
pub struct Sample {
    /// Of each job, from its exec to its exit.
    milliseconds: Vec<f64>,
    requests: u64,
    bytes_read: u64,
    /// The saving that fpd claims for all the jobs together.
    #[serde(skip_serializing_if = "Option::is_none")]
    claimed_milliseconds: Option<f64>,
}

/// The samples of one [`Start`] on one disk, one of each kind for each round.
#[derive(Serialize)]
pub struct Cell {
    disk: DiskKind,
    name: String,
    jobs: Vec<String>,
    allowed_slowdown: f64,
    cold: Vec<Sample>,
    fpd: Vec<Sample>,
    warm: Vec<Sample>,
    /// The waiting that `fpd why` reports of a cold launch, in the cells that ask it.
    why_milliseconds: Vec<f64>,
    /// What `fpd replay --disk` makes of a warm recording.
    simulated: Option<Figures>,
}

impl Cell {
    fn new(disk: DiskKind, start: &Start) -> Self {
        Self {
            disk,
            name: start.name.clone(),
            jobs: start.jobs.iter().map(|job| job.title.clone()).collect(),
            allowed_slowdown: start.allowed_slowdown,
            cold: Vec::new(),
            fpd: Vec::new(),
            warm: Vec::new(),
            why_milliseconds: Vec::new(),
            simulated: None,
        }
    }
}

/// Adds to `cells` also what was measured before a failure.
pub fn measure(rig: &Rig, image: &Image, options: &Options, cells: &mut Vec<Cell>) -> Result<()> {
    let measure_disk = |disk: DiskKind| {
        let mut cells = Vec::new();
        let outcome = measure_disk(rig, image, options, disk, &mut cells);
        (cells, outcome.with_context(|| format!("cannot measure {}", disk.title())))
    };
    let (measured, outcomes): (Vec<_>, Vec<_>) =
        side_by_side(options.matrix_disks(), measure_disk).into_iter().unzip();
    cells.extend(measured.into_iter().flatten());
    outcomes.into_iter().collect()
}

fn measure_disk(
    rig: &Rig,
    image: &Image,
    options: &Options,
    disk: DiskKind,
    cells: &mut Vec<Cell>,
) -> Result<()> {
    let rig = &rig.another()?;
    // One drive serves all cells, since fpd knows a loop device by the path of its file.
    let runner = Runner { rig, options, disk, drive: rig.attach(image, disk)? };
    for workload in options.workloads() {
        for scenario in workload.scenarios(disk, &options.matrix_programs(disk)) {
            cells.extend(runner.measure(&scenario)?);
        }
    }
    Ok(())
}

/// Measures the cells of one disk.
struct Runner<'a> {
    rig: &'a Rig,
    options: &'a Options,
    disk: DiskKind,
    drive: Drive,
}

impl Runner<'_> {
    fn measure(&self, scenario: &Scenario) -> Result<Vec<Cell>> {
        let rig = self.rig;
        rig.reset_fpd(None, IDLE_OFF)?;
        for number in 1..=TRAINING_LAUNCHES {
            self.with_fpd(&scenario.training, &format!("training{number}"))?;
        }
        let folder = tempfile::tempdir_in(rig.scratch.path())?;
        let trained = folder.path().join("state");
        copy_folder(&rig.fpd.state(), &trained)?;

        let mut cells: Vec<_> = scenario.starts.iter().map(|it| Cell::new(self.disk, it)).collect();
        for round in 1..=self.options.matrix_rounds() {
            // So that in each round, what is meant to be new to fpd is new.
            rig.reset_fpd(Some(&trained), IDLE_OFF)?;
            for (start, cell) in scenario.starts.iter().zip(&mut cells) {
                let [cold, warm] = self.unaided(start)?;
                let fpd = self.with_fpd(start, &round.to_string())?;
                eprintln!(
                    "{}, round {round}, {}: cold {}; fpd {}",
                    name(&self.disk),
                    start.name,
                    progress(&cold),
                    progress(&fpd)
                );
                cell.cold.push(cold);
                cell.fpd.push(fpd);
                cell.warm.push(warm);
                cell.why_milliseconds.extend(self.why(scenario, round)?);
            }
        }
        // A later start would need what fpd learns from the one before.
        if let Some((start, cell)) = scenario.starts.first().zip(cells.first_mut()) {
            let is_repeat = start.jobs.len() == 1 && start.choice == scenario.training.choice;
            cell.simulated = self.simulate(start, (!is_repeat).then_some(&trained))?;
        }
        Ok(cells)
    }

    /// None if this fpd has no simulation. The recording is kept with the results.
    fn simulate(&self, start: &Start, state: Option<&Path>) -> Result<Option<Figures>> {
        let rig = self.rig;
        if !rig.fpd.command(&["help", "replay"]).read()?.contains("--disk") {
            return Ok(None);
        }
        let trace = rig.scratch.join("warm.fpd");
        rig.reset_fpd(None, IDLE_OFF)?;
        rig.mounted(&self.drive, || {
            self.launch(start)?;
            let record = ["--dry-run", "--record", &trace.display().to_string()];
            let daemon = rig.fpd.start(&rig.scope, &record)?;
            self.launch(start)?;
            daemon.stop().map(drop)
        })?;
        let kept = self.options.out().join("recordings");
        fs::create_dir_all(&kept)?;
        let title = format!("{}-{}", name(&self.disk), start.name);
        fs::copy(&trace, kept.join(format!("{title}.fpd")))?;
        if let Some(state) = state {
            fs::copy(state.join("model"), kept.join(format!("{title}.model")))?;
        }
        Figures::simulate(&rig.fpd, &trace, (self.disk, &self.drive.disk), state)
    }

    /// Cold, and then warm.
    fn unaided(&self, start: &Start) -> Result<[Sample; 2]> {
        self.rig.mounted(&self.drive, || Ok([self.launch(start)?, self.launch(start)?]))
    }

    /// None unless the scenario repeats one job, and this fpd has the command.
    fn why(&self, scenario: &Scenario, round: u32) -> Result<Option<f64>> {
        let rig = self.rig;
        let ([job], [start]) = (&scenario.training.jobs[..], &scenario.starts[..]) else {
            return Ok(None);
        };
        if rig.fpd.command(&["help", "why"]).read().is_err() {
            return Ok(None);
        }
        let report = rig.mounted(&self.drive, || rig.why(&job.words()))?;
        if self.options.keeps(Keep::Status) {
            let title = format!("{}-{}-{round}", name(&self.disk), start.name);
            fs::write(
                self.options.out().join("launches").join(title).join("why.json"),
                report.to_string(),
            )?;
        }
        Ok(Some(report["waited_seconds"].as_f64().context("no waited_seconds")? * 1e3))
    }

    fn with_fpd(&self, start: &Start, round: &str) -> Result<Sample> {
        self.rig.mounted(&self.drive, || {
            let mut observed = Observed::start(self.rig, self.options, &[])?;
            observed.follow()?;
            let claimed_before = claimed_seconds(&observed.daemon.status()?);
            let mut sample = self.launch(start)?;
            // What fpd reads after the launch's end counts too.
            let read_before = self.drive.disk.reads()?;
            sleep(ESTIMATE_DELAY);
            let status =
                observed.finish(&format!("{}-{}-{round}", name(&self.disk), start.name))?;
            self.add_reads_since(read_before, &mut sample)?;
            let claims = claimed_seconds(&status).zip(claimed_before);
            sample.claimed_milliseconds = claims.map(|(after, before)| (after - before) * 1e3);
            Ok(sample)
        })
    }

    fn launch(&self, start: &Start) -> Result<Sample> {
        fs::write(self.rig.root().join(CHOICE), &start.choice)?;
        let before = self.drive.disk.reads()?;
        let launch = |job: &Job| Ok(self.rig.launch(&job.words())?.as_secs_f64() * 1e3);
        let milliseconds = side_by_side(&start.jobs, launch).into_iter().collect::<Result<_>>()?;
        let mut sample = Sample { milliseconds, ..Sample::default() };
        self.add_reads_since(before, &mut sample)?;
        Ok(sample)
    }

    fn add_reads_since(&self, before: Reads, sample: &mut Sample) -> Result<()> {
        self.drive.disk.await_rest()?;
        let after = self.drive.disk.reads()?;
        sample.requests += after.requests - before.requests;
        sample.bytes_read += after.bytes - before.bytes;
        Ok(())
    }
}

fn progress(sample: &Sample) -> String {
    let longest = sample.milliseconds.iter().copied().fold(0.0, f64::max);
    let size = mib(sample.bytes_read as f64);
    format!("{longest:.0} ms, {} requests, {size:.0} MiB", sample.requests)
}
