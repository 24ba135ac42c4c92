//! Real servers, timed from their exec to their first right answer.
//!
//! fpd is held against an [`oracle`], and against what the server's users do
//! without it.

mod client;
mod image;
mod oracle;
mod report;
mod server;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use serde::Serialize;

use self::oracle::{OracleFile, Reading};
pub use self::report::markdown;
use self::server::Peer;
pub use self::server::Server;
use super::image::Image;
use super::keep::Observed;
use super::options::Options;
use super::report::{mib, name};
use super::rig::{DiskKind, Drive, IDLE_OFF, Rig, copy_folder};
use super::side_by_side;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Column {
    Cold,
    Fpd,
    Peer,
    Oracle,
    Warm,
}

#[derive(Clone, Copy, Serialize)]
pub struct Sample {
    milliseconds: f64,
    /// Up to the server's end, so with all that was read ahead in vain.
    bytes_read: u64,
}

/// One server on one disk.
#[derive(Serialize)]
pub struct Row {
    disk: DiskKind,
    server: Server,
    samples: BTreeMap<Column, Vec<Sample>>,
}

/// A part of the section that has a thread of its own.
#[derive(Clone, Copy)]
enum Part {
    /// The starts that take turns, since they need the processors.
    InTurn,
    /// A start that spends minutes waiting for the 20 ms disk. It is measured once.
    Aside(Server, Column),
}

const SLOWEST: DiskKind = DiskKind::TwentyMilliseconds;

/// Adds to `rows` also what was measured before a failure.
pub fn measure(rig: &Rig, options: &Options, rows: &mut Vec<Row>) -> Result<()> {
    let image = &image::build()?;
    image.read_into_cache()?;
    let mut parts = vec![Part::InTurn];
    for disk in options.server_disks() {
        for server in options.servers() {
            rows.push(Row { disk, server, samples: BTreeMap::new() });
            let unaided = unaided_columns(server).filter(|_| disk == SLOWEST);
            parts.extend(unaided.map(|column| Part::Aside(server, column)));
        }
    }
    let rows = &Mutex::new(rows);
    let measure_part = |part| {
        let runner = Runner { rig: &rig.another()?, image, options, rows };
        match part {
            Part::InTurn => runner.measure_in_turn(),
            Part::Aside(server, column) => {
                let volume = runner.attach(SLOWEST)?;
                runner.measure_unaided(&Subject::new(server, &volume)?, column)
            }
        }
    };
    side_by_side(parts, measure_part).into_iter().collect()
}

/// The columns in which most of the server's files come one by one.
fn unaided_columns(server: Server) -> impl Iterator<Item = Column> {
    [Column::Cold].into_iter().chain(server.peer().map(|_| Column::Peer))
}

/// A disk that the servers may write to.
struct Volume {
    kind: DiskKind,
    drive: Drive,
    file: OracleFile,
}

/// A server on a disk.
#[derive(Clone, Copy)]
struct Subject<'a> {
    server: Server,
    volume: &'a Volume,
    /// It stays the same from start to start, since it is a part of the command line.
    port: u16,
}

impl<'a> Subject<'a> {
    fn new(server: Server, volume: &'a Volume) -> Result<Self> {
        Ok(Self { server, volume, port: TcpListener::bind("127.0.0.1:0")?.local_addr()?.port() })
    }
}

struct Runner<'a, 'r> {
    rig: &'a Rig,
    image: &'a Image,
    options: &'a Options,
    rows: &'a Mutex<&'r mut Vec<Row>>,
}

impl Runner<'_, '_> {
    fn attach(&self, kind: DiskKind) -> Result<Volume> {
        let speed = kind.speed().with_context(|| format!("{} has no oracle", kind.title()))?;
        let folder = tempfile::tempdir_in(self.rig.scratch.path())?.keep();
        let file = OracleFile::mount(&self.image.file, &folder, speed)?;
        Ok(Volume { kind, drive: Drive::writable(file.path(), self.image, kind)?, file })
    }

    fn measure_in_turn(&self) -> Result<()> {
        let rig = self.rig;
        let for_learning = self.attach(DiskKind::Cloud)?;
        let volumes = self.options.server_disks().into_iter().map(|disk| self.attach(disk));
        let volumes = volumes.collect::<Result<Vec<_>>>()?;
        for server in self.options.servers() {
            let subject = Subject::new(server, &for_learning)?;
            rig.reset_fpd(None, IDLE_OFF)?;
            self.with_fpd(&subject, "training1")?;
            let folder = tempfile::tempdir_in(rig.scratch.path())?;
            let learned = folder.path().join("state");
            copy_folder(&rig.fpd.state(), &learned)?;
            for volume in &volumes {
                self.measure_on_disk(&Subject { volume, ..subject }, &learned)
                    .with_context(|| format!("cannot measure {}", name(&server)))?;
            }
        }
        Ok(())
    }

    /// fpd has seen one start, on another disk, and has its state in `learned`.
    fn measure_on_disk(&self, subject: &Subject<'_>, learned: &Path) -> Result<()> {
        let Volume { kind, drive, file } = subject.volume;
        self.rig.reset_fpd(Some(learned), IDLE_OFF)?;
        self.with_fpd(subject, "training2")?;
        for round in 1..=self.options.server_rounds() {
            let reading = self.survey(subject)?;
            let oracle = self
                .rig
                .mounted(drive, || file.foreseeing(&reading, || self.launch(subject, None)))?;
            self.note(subject, Column::Oracle, oracle);
            self.note(subject, Column::Fpd, self.with_fpd(subject, &round.to_string())?);
            for column in unaided_columns(subject.server).filter(|_| *kind != SLOWEST) {
                self.measure_unaided(subject, column)?;
            }
        }
        Ok(())
    }

    /// Finds out what a cold start reads, and measures a warm one after it.
    fn survey(&self, subject: &Subject<'_>) -> Result<Reading> {
        let Volume { drive, file, .. } = subject.volume;
        self.rig.mounted(drive, || {
            let (_, reading) = file.noting(|| self.launch(subject, None))?;
            let (warm, _) = file.noting(|| self.launch(subject, None))?;
            self.note(subject, Column::Warm, warm);
            Ok(reading)
        })
    }

    fn measure_unaided(&self, subject: &Subject<'_>, column: Column) -> Result<()> {
        let Volume { drive, file, .. } = subject.volume;
        let peer = subject.server.peer().filter(|_| column == Column::Peer);
        let launch = || self.rig.mounted(drive, || self.launch(subject, peer));
        if peer == Some(Peer::Prewarm) {
            // It learns from the start before.
            file.noting(launch)?;
        }
        self.note(subject, column, launch()?);
        Ok(())
    }

    fn with_fpd(&self, subject: &Subject<'_>, round: &str) -> Result<Sample> {
        let Subject { server, volume, .. } = subject;
        self.rig.mounted(&volume.drive, || {
            let mut observed = Observed::start(self.rig, self.options, &[])?;
            observed.follow()?;
            let sample = self.launch(subject, None)?;
            observed.finish(&format!("{}-{}-{round}", name(&volume.kind), name(server)))?;
            Ok(sample)
        })
    }

    fn launch(&self, subject: &Subject<'_>, peer: Option<Peer>) -> Result<Sample> {
        let disk = &subject.volume.drive.disk;
        let before = disk.bytes_read()?;
        let time = subject.server.time(self.rig, subject.port, peer)?;
        disk.await_rest()?;
        Ok(Sample {
            milliseconds: time.as_secs_f64() * 1e3,
            bytes_read: disk.bytes_read()? - before,
        })
    }

    fn note(&self, subject: &Subject<'_>, column: Column, sample: Sample) {
        let (disk, server) = (subject.volume.kind, subject.server);
        let (time, size) = (sample.milliseconds, mib(sample.bytes_read as f64));
        eprintln!("{}, {}: {column:?} {time:.0} ms, {size:.0} MiB", name(&disk), name(&server));
        let mut rows = self.rows.lock().unwrap_or_else(PoisonError::into_inner);
        for row in rows.iter_mut().filter(|row| (row.disk, row.server) == (disk, server)) {
            row.samples.entry(column).or_default().push(sample);
        }
    }
}
