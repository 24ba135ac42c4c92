//! Cold launches, with each kind of help.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use super::disk_check::{self, DiskCheck};
use super::image::Image;
use super::keep::{ESTIMATE_DELAY, Observed, claimed_seconds};
use super::options::Options;
use super::preload::{self, Preload};
use super::programs::Program;
use super::report::{mib, name};
use super::rig::{DiskKind, Drive, IDLE_OFF, IDLE_SOON, Rig};
use super::slow_cold;
use super::spread::Spread;
use super::training::Models;
use super::vmtouch::FileList;
use crate::lab::Status;

/// Some machines reclaim idle pages, even during a slow cold launch. A warm launch is repeated if
/// it reads more than this share of the cold one's bytes, since it would understate the penalty.
const WARM_SHARE: f64 = 0.002;
const WARM_RETRIES: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Column {
    /// No help. Always measured
    Cold,
    /// fpd with the lived-in model
    #[value(alias = "lookahead")]
    Fpd,
    /// The same with the planner alone, and no predictor
    Planner,
    /// The same with the predictors' vote alone, and no planner
    Vote,
    /// fpd, with the probes asleep when the launch starts
    Asleep,
    /// fpd, having seen one launch of this program and nothing else
    Second,
    /// fpd, having warmed in idle time what the lived-in model expects
    Idle,
    /// fpd --policy next-file, with the lived-in model
    NextFile,
    /// Debian's preload, done reading before the launch
    Preload,
    /// vmtouch of the exact file list, started with the launch
    Vmtouch,
    /// Everything cached. Always measured
    Warm,
    /// Everything cached and fpd running, which should claim no saving
    WarmFpd,
}

impl Column {
    /// These follow the cold launch on its mount.
    fn is_warm(self) -> bool {
        matches!(self, Self::Warm | Self::WarmFpd)
    }

    pub fn applies_to(self, program: Program) -> bool {
        match self {
            Self::Cold | Self::Fpd | Self::Warm => true,
            Self::Preload => preload::PROGRAMS.contains(&program),
            _ => program != Program::Unseen,
        }
    }
}

#[derive(Serialize)]
pub struct Sample {
    pub milliseconds: f64,
    /// From the mount on, so with what a warmer read beforehand.
    pub bytes_read: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<Status>,
}

/// The launches of one program.
#[derive(Default, Serialize)]
pub struct Row(pub BTreeMap<Column, Vec<Sample>>);

impl Row {
    pub fn time(&self, column: Column) -> Option<Spread> {
        Spread::of(self.0.get(&column)?.iter().map(|sample| sample.milliseconds))
    }

    pub fn bytes(&self, column: Column) -> Option<f64> {
        Some(Spread::of(self.0.get(&column)?.iter().map(|sample| sample.bytes_read as f64))?.median)
    }

    /// The bytes read from the disk, over those of the cold launch.
    pub fn bytes_ratio(&self, column: Column) -> Option<f64> {
        Some(self.bytes(column)? / self.bytes(Column::Cold)?)
    }

    /// cold − this, from the medians.
    pub fn saved_milliseconds(&self, column: Column) -> Option<f64> {
        Some(self.time(Column::Cold)?.median - self.time(column)?.median)
    }

    /// The daemon's own estimate of that, in the first round.
    pub fn estimated_milliseconds(&self, column: Column) -> Option<f64> {
        Some(claimed_seconds(self.0.get(&column)?.first()?.status.as_ref()?)? * 1e3)
    }

    /// (cold − this) / (cold − warm).
    pub fn penalty_removed(&self, column: Column) -> Option<f64> {
        let penalty = self.saved_milliseconds(Column::Warm)?;
        (penalty > 0.0).then_some(self.saved_milliseconds(column)? / penalty)
    }
}

#[derive(Serialize)]
pub struct Launches {
    pub disk: DiskKind,
    pub check: DiskCheck,
    pub programs: BTreeMap<Program, Row>,
}

/// Adds to `results` as each disk is done.
pub fn measure(
    rig: &Rig,
    image: &Image,
    models: &Models<'_>,
    options: &Options,
    results: &mut Vec<Launches>,
) -> Result<()> {
    let mut measure_disks = || {
        for disk in options.disks() {
            results.push(Launcher::new(rig, image, models, options, disk)?.measure()?);
        }
        Ok(())
    };
    if !options.disks().contains(&slow_cold::DISK) {
        return measure_disks();
    }
    let samples = slow_cold::measure_beside(rig, image, options, measure_disks)?;
    let launches = results.iter_mut().find(|it| it.disk == slow_cold::DISK);
    let rows = &mut launches.context("the disk was not measured")?.programs;
    for (program, sample) in samples {
        rows.entry(program).or_default().0.entry(Column::Cold).or_default().push(sample);
    }
    Ok(())
}

/// Launches from one disk.
struct Launcher<'a> {
    rig: &'a Rig,
    image: &'a Image,
    models: &'a Models<'a>,
    options: &'a Options,
    disk: DiskKind,
    drive: Drive,
}

/// What a column needs at hand before the image is mounted for its launch.
enum Help {
    None,
    /// With this state folder.
    Fpd(PathBuf),
    Preload(Preload),
    Vmtouch(FileList),
}

impl<'a> Launcher<'a> {
    fn new(
        rig: &'a Rig,
        image: &'a Image,
        models: &'a Models<'a>,
        options: &'a Options,
        disk: DiskKind,
    ) -> Result<Self> {
        Ok(Self { rig, image, models, options, disk, drive: rig.attach(image, disk)? })
    }

    fn measure(&self) -> Result<Launches> {
        let Self { options, disk, .. } = *self;
        let check = disk_check::measure(&self.drive.disk)?;
        let mut programs = BTreeMap::<_, Row>::new();
        for round in 1..=options.rounds(disk) {
            for program in options.programs(disk, round) {
                let row = programs.entry(program).or_default();
                let mut progress = format!("{}, round {round}, {}:", name(&disk), name(&program));
                for columns in mounts(&options.columns(disk, round), program, round) {
                    let samples = if disk == slow_cold::DISK && columns[0] == Column::Cold {
                        self.launch_only_warm(program, &columns, round)
                    } else {
                        self.launch_on_one_mount(program, &columns, round)
                    };
                    let what = || format!("cannot measure {}, {columns:?}", name(&program));
                    for (column, sample) in samples.with_context(what)? {
                        let time = sample.milliseconds;
                        let bytes = mib(sample.bytes_read as f64);
                        progress += &format!(" {} {time:.0} ms, {bytes:.0} MiB;", name(&column));
                        row.0.entry(column).or_default().push(sample);
                    }
                }
                eprintln!("{progress}");
            }
        }
        Ok(Launches { disk, check, programs })
    }

    /// Fills the cache from a fast disk, for warm launches whose cold one [`slow_cold`] measures.
    fn launch_only_warm(
        &self,
        program: Program,
        columns: &[Column],
        round: u32,
    ) -> Result<Vec<(Column, Sample)>> {
        let fast = Self { drive: self.rig.attach(self.image, DiskKind::Own)?, ..*self };
        let mut samples = fast.launch_on_one_mount(program, columns, round)?;
        samples.retain(|(column, _)| column.is_warm());
        Ok(samples)
    }

    fn launch_on_one_mount(
        &self,
        program: Program,
        columns: &[Column],
        round: u32,
    ) -> Result<Vec<(Column, Sample)>> {
        let helps = columns.iter().map(|&column| self.prepare(program, column));
        let helps = helps.collect::<Result<Vec<_>>>()?;
        self.rig.mounted(&self.drive, || {
            let mut samples = Vec::<(Column, Sample)>::new();
            for (&column, help) in columns.iter().zip(&helps) {
                let mut sample = self.launch(program, column, help, round)?;
                let cold_bytes = samples.first().map_or(0, |(_, cold)| cold.bytes_read) as f64;
                for _ in 0..WARM_RETRIES {
                    if column == Column::Warm && sample.bytes_read as f64 > cold_bytes * WARM_SHARE
                    {
                        sample = self.launch(program, column, help, round)?;
                    }
                }
                samples.push((column, sample));
            }
            Ok(samples)
        })
    }

    fn prepare(&self, program: Program, column: Column) -> Result<Help> {
        let Self { rig, image, models, .. } = *self;
        Ok(match column {
            Column::Cold | Column::Warm => Help::None,
            Column::Fpd
            | Column::Planner
            | Column::Vote
            | Column::Asleep
            | Column::Idle
            | Column::NextFile
            | Column::WarmFpd => Help::Fpd(models.lived_in()?),
            Column::Second => Help::Fpd(models.seen_once(program)?),
            Column::Preload => Help::Preload(Preload::train(rig, image)?),
            Column::Vmtouch => {
                let drive = rig.attach(image, DiskKind::Own)?;
                Help::Vmtouch(rig.mounted(&drive, || FileList::record(rig, program))?)
            }
        })
    }

    fn launch(&self, program: Program, column: Column, help: &Help, round: u32) -> Result<Sample> {
        let Self { rig, drive, .. } = self;
        let before = drive.disk.bytes_read()?;
        let (time, status) = match help {
            Help::None => (rig.launch(program.words())?, None),
            Help::Vmtouch(list) => (list.race(rig, program)?, None),
            Help::Preload(preload) => {
                let _running = preload.start(rig, program)?;
                drive.await_warming()?;
                (rig.launch(program.words())?, None)
            }
            Help::Fpd(model) => {
                let (time, status) = self.launch_with_fpd(program, column, model, round)?;
                (time, Some(status))
            }
        };
        drive.disk.await_rest()?;
        let bytes_read = drive.disk.bytes_read()? - before;
        Ok(Sample { milliseconds: time.as_secs_f64() * 1e3, bytes_read, status })
    }

    fn launch_with_fpd(
        &self,
        program: Program,
        column: Column,
        model: &Path,
        round: u32,
    ) -> Result<(Duration, Status)> {
        let Self { rig, drive, options, disk, .. } = self;
        rig.reset_fpd(Some(model), if column == Column::Idle { IDLE_SOON } else { IDLE_OFF })?;
        let mut args = Vec::new();
        match column {
            Column::NextFile => args.extend(["--policy", "next-file"]),
            Column::Planner => rig.add_setting("predictors = []")?,
            Column::Vote => rig.add_setting("planner = false")?,
            _ => {}
        }
        let mut observed = Observed::start(rig, options, &args)?;
        if column == Column::Idle {
            drive.await_warming()?;
            observed.daemon.settle()?;
        }
        if column == Column::Asleep {
            observed.daemon.await_sleep()?;
        }
        observed.follow()?;

        let time = rig.launch(program.words())?;

        // Only the first round waits for the estimate.
        let is_estimated = round == 1 && matches!(column, Column::Fpd | Column::WarmFpd);
        if is_estimated && claimed_seconds(&observed.daemon.status()?).is_some() {
            sleep(ESTIMATE_DELAY);
        }
        let title = format!("{}-{}-{}-{round}", name(disk), name(&program), name(&column));
        Ok((time, observed.finish(&title)?))
    }
}

/// Groups `columns` by the mount that they are launched on, in the order for this `round`.
fn mounts(columns: &[Column], program: Program, round: u32) -> Vec<Vec<Column>> {
    let columns = columns.iter().filter(|column| column.applies_to(program));
    let (warm, cold): (Vec<Column>, Vec<Column>) = columns.partition(|column| column.is_warm());
    let mount = |column| match column {
        Column::Cold => [&[column], &warm[..]].concat(),
        _ => vec![column],
    };
    let mut mounts: Vec<_> = cold.into_iter().map(mount).collect();
    // The columns take turns at going first.
    let first = (round as usize - 1) % mounts.len();
    mounts.rotate_left(first);
    mounts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(cold: f64, fpd: f64, warm: f64) -> Row {
        let sample = |milliseconds| vec![Sample { milliseconds, bytes_read: 0, status: None }];
        let times = [(Column::Cold, cold), (Column::Fpd, fpd), (Column::Warm, warm)];
        Row(times.map(|(column, time)| (column, sample(time))).into())
    }

    #[test]
    fn the_penalty_is_the_way_from_cold_to_warm() {
        assert_eq!(row(1000.0, 400.0, 200.0).penalty_removed(Column::Fpd), Some(0.75));
        assert_eq!(row(1000.0, 1200.0, 200.0).penalty_removed(Column::Fpd), Some(-0.25));
    }

    #[test]
    fn an_estimate_is_given_only_by_a_daemon_that_makes_one() {
        let mut row = row(1000.0, 400.0, 200.0);
        let mut estimate = |status| {
            row.0.get_mut(&Column::Fpd).unwrap()[0].status = Some(Status(status));
            row.estimated_milliseconds(Column::Fpd)
        };
        assert_eq!(estimate(serde_json::json!({"events": 9})), None);
        assert_eq!(estimate(serde_json::json!({"saved_seconds": 0.5})), Some(500.0));
        let with_loss = serde_json::json!({"saved_seconds": 0.5, "lost_seconds": 0.75});
        assert_eq!(estimate(with_loss), Some(-250.0));
    }

    #[test]
    fn only_warm_launches_share_a_mount_and_they_follow_the_cold_one() {
        use Column::*;
        let columns = [Cold, Fpd, Second, Warm, WarmFpd];
        let second_round = [vec![Fpd], vec![Second], vec![Cold, Warm, WarmFpd]];
        assert_eq!(mounts(&columns, Program::Node, 2), second_round);
        assert_eq!(mounts(&columns, Program::Unseen, 1), [vec![Cold, Warm], vec![Fpd]]);
    }

    #[test]
    fn no_share_is_given_of_a_penalty_that_is_not_there() {
        assert_eq!(row(200.0, 190.0, 200.0).penalty_removed(Column::Fpd), None);
    }
}
