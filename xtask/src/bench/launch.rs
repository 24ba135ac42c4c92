//! Cold launches, with each kind of help.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use super::Options;
use super::image::Images;
use super::preload::Preload;
use super::programs::Program;
use super::report::{mib, name};
use super::rig::{DiskKind, Drive, Rig};
use super::spread::Spread;
use super::vmtouch::FileList;
use crate::command::Run;
use crate::lab::Status;

pub const IDLE_OFF: &str = "enabled = false";
const IDLE_SOON: &str = "after = \"1s\"";
const TRAINING_RUNS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Column {
    /// No help. Always measured
    Cold,
    /// fpd --policy next-file
    NextFile,
    /// fpd
    Lookahead,
    /// Debian's preload, done reading before the launch
    Preload,
    /// vmtouch of the exact file list, started with the launch
    Vmtouch,
    /// fpd, having seen one launch of this program and nothing else
    Second,
    /// fpd, having warmed what it expects in idle time
    Idle,
    /// fpd on a rebuilt image, with an imported model
    Imported,
    /// Everything cached. Always measured
    Warm,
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

    /// (cold − this) / (cold − warm), from the medians.
    pub fn penalty_removed(&self, column: Column) -> Option<f64> {
        let median = |column| Some(self.time(column)?.median);
        let (cold, warm) = (median(Column::Cold)?, median(Column::Warm)?);
        (cold > warm).then_some((cold - median(column)?) / (cold - warm))
    }
}

#[derive(Serialize)]
pub struct Launches {
    pub disk: DiskKind,
    pub programs: BTreeMap<Program, Row>,
}

pub fn measure(rig: &Rig, images: &Images, disk: DiskKind, options: &Options) -> Result<Launches> {
    let mut columns = options.columns_for(disk);
    columns.retain(|column| ![Column::Cold, Column::Warm].contains(column));
    let helpers = Helpers::prepare(rig, images, disk, &columns, &options.programs())?;
    columns.insert(0, Column::Cold);
    let mut programs = BTreeMap::<_, Row>::new();
    for round in 1..=options.rounds {
        for program in options.programs() {
            let row = programs.entry(program).or_default();
            eprint!("{} disk, round {round}, {}:", name(&disk), name(&program));
            for &column in columns.iter().filter(|&&column| applies(column, program)) {
                let samples = helpers.launch(program, column);
                let what = || format!("cannot measure {}, {}", name(&program), name(&column));
                for (column, sample) in samples.with_context(what)? {
                    let (time, bytes) = (sample.milliseconds, mib(sample.bytes_read as f64));
                    eprint!(" {} {time:.0} ({bytes:.0})", name(&column));
                    row.0.entry(column).or_default().push(sample);
                }
            }
            eprintln!();
        }
        // No column always follows the same other one at the same point of a round.
        columns.rotate_left(1);
    }
    Ok(Launches { disk, programs })
}

fn applies(column: Column, program: Program) -> bool {
    program != Program::Unseen || [Column::Cold, Column::Lookahead].contains(&column)
}

/// What the columns need, made beforehand. Every launch starts from the same copy of it.
struct Helpers<'a> {
    rig: &'a Rig,
    drive: Drive,
    trained: Vec<u8>,
    seen_once: BTreeMap<Program, Vec<u8>>,
    imported: Option<(Drive, Vec<u8>)>,
    lists: BTreeMap<Program, FileList>,
    preload: Option<Preload>,
}

impl<'a> Helpers<'a> {
    fn prepare(
        rig: &'a Rig,
        images: &Images,
        disk: DiskKind,
        columns: &[Column],
        programs: &[Program],
    ) -> Result<Self> {
        let wanted = |column| columns.contains(&column);
        let mut helpers = Self {
            rig,
            preload: wanted(Column::Preload).then(|| Preload::train(rig, images)).transpose()?,
            drive: rig.attach(&images.original, disk)?,
            trained: Vec::new(),
            seen_once: BTreeMap::new(),
            imported: None,
            lists: BTreeMap::new(),
        };
        if [Column::NextFile, Column::Lookahead, Column::Idle, Column::Imported]
            .into_iter()
            .any(wanted)
        {
            eprintln!("training fpd");
            helpers.trained = helpers.train(&Program::TRAINED, TRAINING_RUNS)?;
        }
        if wanted(Column::Imported) {
            let rebuilt = rig.attach(&images.rebuilt, disk)?;
            let inode = || Ok(fs::metadata(rig.root().join("usr/bin/python3.11"))?.ino());
            let inodes = (rig.mounted(&helpers.drive, inode)?, rig.mounted(&rebuilt, inode)?);
            ensure!(inodes.0 != inodes.1, "the rebuilt image has the same inodes");
            let model = helpers.carry_model(&rebuilt)?;
            helpers.imported = Some((rebuilt, model));
        }
        for &program in programs.iter().filter(|&&program| program != Program::Unseen) {
            if wanted(Column::Second) {
                helpers.seen_once.insert(program, helpers.train(&[program], 1)?);
            }
            if wanted(Column::Vmtouch) {
                let list = rig.mounted(&helpers.drive, || FileList::record(rig, program))?;
                helpers.lists.insert(program, list);
            }
        }
        Ok(helpers)
    }

    /// The model that fpd has after `runs` rounds of `programs`, each from a fresh mount.
    fn train(&self, programs: &[Program], runs: usize) -> Result<Vec<u8>> {
        let rig = self.rig;
        rig.reset_fpd(None, IDLE_OFF)?;
        for _ in 0..runs {
            rig.mounted(&self.drive, || {
                let daemon = rig.fpd.start(&rig.scope, &[])?;
                for program in programs {
                    rig.launch(program.words())?;
                    daemon.settle()?;
                }
                daemon.stop()
            })?;
        }
        fs::read(rig.fpd.model()).context("fpd saved no model")
    }

    /// Exports the trained model on the original image, and imports it on the `rebuilt` one.
    fn carry_model(&self, rebuilt: &Drive) -> Result<Vec<u8>> {
        let rig = self.rig;
        let file = rig.scratch.join("exported");
        rig.reset_fpd(Some(&self.trained), IDLE_OFF)?;
        rig.mounted(&self.drive, || {
            rig.fpd.model_command(&["export"]).arg("-o").arg(&file).read()
        })?;
        rig.reset_fpd(None, IDLE_OFF)?;
        rig.mounted(rebuilt, || rig.fpd.model_command(&["import"]).arg(&file).read())?;
        fs::read(rig.fpd.model()).context("the import left no model")
    }

    /// The cold launch brings the warm one with it.
    fn launch(&self, program: Program, column: Column) -> Result<Vec<(Column, Sample)>> {
        let rig = self.rig;
        let (drive, model) = match (column, &self.imported) {
            (Column::Imported, Some((drive, model))) => (drive, model),
            (Column::Second, _) => (&self.drive, &self.seen_once[&program]),
            _ => (&self.drive, &self.trained),
        };
        let sample = |column| {
            let before = drive.disk.bytes_read()?;
            let (time, status) = match column {
                Column::Cold | Column::Warm => (rig.launch(program.words())?, None),
                Column::Vmtouch => (self.lists[&program].race(rig, program)?, None),
                Column::Preload => {
                    let _preload =
                        self.preload.as_ref().context("untrained")?.start(rig, program)?;
                    drive.await_warming()?;
                    (rig.launch(program.words())?, None)
                }
                _ => self.launch_with_fpd(drive, model, program, column)?,
            };
            let (milliseconds, bytes_read) =
                (time.as_secs_f64() * 1e3, drive.disk.bytes_read()? - before);
            Ok((column, Sample { milliseconds, bytes_read, status }))
        };
        let warm = (column == Column::Cold).then_some(Column::Warm);
        rig.mounted(drive, || [column].into_iter().chain(warm).map(sample).collect())
    }

    fn launch_with_fpd(
        &self,
        drive: &Drive,
        model: &[u8],
        program: Program,
        column: Column,
    ) -> Result<(Duration, Option<Status>)> {
        let rig = self.rig;
        rig.reset_fpd(Some(model), if column == Column::Idle { IDLE_SOON } else { IDLE_OFF })?;
        let policy = if column == Column::NextFile { "next-file" } else { "lookahead" };
        let daemon = rig.fpd.start(&rig.scope, &["--policy", policy])?;
        if column == Column::Idle {
            drive.await_warming()?;
            daemon.settle()?;
        }
        let time = rig.launch(program.words())?;
        let status = daemon.settle()?;
        daemon.stop()?;
        Ok((time, Some(status)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(cold: f64, lookahead: f64, warm: f64) -> Row {
        let sample = |milliseconds| vec![Sample { milliseconds, bytes_read: 0, status: None }];
        let times = [(Column::Cold, cold), (Column::Lookahead, lookahead), (Column::Warm, warm)];
        Row(times.map(|(column, time)| (column, sample(time))).into())
    }

    #[test]
    fn the_penalty_is_the_way_from_cold_to_warm() {
        assert_eq!(row(1000.0, 400.0, 200.0).penalty_removed(Column::Lookahead), Some(0.75));
        assert_eq!(row(1000.0, 1200.0, 200.0).penalty_removed(Column::Lookahead), Some(-0.25));
    }

    #[test]
    fn no_share_is_given_of_a_penalty_that_is_not_there() {
        assert_eq!(row(200.0, 190.0, 200.0).penalty_removed(Column::Lookahead), None);
    }
}
