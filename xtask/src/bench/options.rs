//! The command line, and what is measured where it leaves the choice open.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::cost::Tracer;
use super::launch::Column;
use super::matrix::Workload;
use super::programs::Program;
use super::rig::DiskKind;
use super::servers::Server;
use crate::workspace_root;

const ROUNDS: u32 = 5;
/// For the launch that takes longest, the second launch ever, and the matrix.
const FEWER_ROUNDS: u32 = 3;

const MATRIX_DISKS: [DiskKind; 4] =
    [DiskKind::Cloud, DiskKind::Narrow, DiskKind::FewRequests, DiskKind::Rotating];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Section {
    /// Cold starts
    Launch,
    /// Launches that fpd has never seen, beside a readahead of 4 MiB
    First,
    /// grep, tar and du in a cold tree
    Walks,
    /// Four kinds of disk with four kinds of work: is anything slower, and are the claims true?
    Matrix,
    /// Real servers up to their first answer, beside an oracle and what their users do today
    Servers,
    /// Memory, and the time from an exec to the first request, with 20 and 2,000 known jobs
    Scale,
    /// Slowdown of warm work, beside other tracers. Runs only if named
    Cost,
    /// The same for fpd alone, asleep and awake, and far more precisely
    Slices,
    /// Instructions that each kind of hook adds, fentry included, counted in a guest
    Instructions,
    /// Processor time when nothing happens
    Rest,
    /// Memory after millions of events
    Memory,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Keep {
    /// `fpd status --json` and the daemon's log, and in the matrix `fpd why --json`
    Status,
    /// `fpd tail --json`, which slows the launch
    Tail,
    /// The daemon's events, which slows the launch
    Trace,
}

/// Lists take commas. What is named is measured on every chosen disk and in every round.
#[derive(Args)]
pub struct Options {
    /// One round of fpd's own columns on the 1 ms disk, pandas on the 20 ms disk, and `scale`
    #[arg(long)]
    quick: bool,
    /// What to measure
    #[arg(long, value_delimiter = ',')]
    sections: Vec<Section>,
    /// Where to launch from
    #[arg(long, value_delimiter = ',')]
    disks: Vec<DiskKind>,
    /// What to launch. The lived-in model is trained on all but `unseen` regardless
    #[arg(long, value_delimiter = ',')]
    programs: Vec<Program>,
    /// What to launch in the matrix
    #[arg(long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// Which servers to start
    #[arg(long, value_delimiter = ',')]
    servers: Vec<Server>,
    /// Whose help to compare. `idle` and `next-file` run only if named
    #[arg(long, value_delimiter = ',')]
    columns: Vec<Column>,
    /// Whose cost to compare
    #[arg(long, value_delimiter = ',')]
    tracers: Vec<Tracer>,
    /// Launches per figure [default: 5, but 3 for PyTorch and in the matrix, and 1 for servers, first launches and walks, and on the 20 ms disk]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Rounds of the cost section
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub(super) cost_rounds: u32,
    /// Rounds of the slices. Forty show a difference of about one percent
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub(super) slice_rounds: u32,
    /// Short processes in the memory section, with 90 opens each
    #[arg(long, default_value_t = 30_000)]
    pub(super) processes: u64,
    /// Measure this binary instead of a new release build
    #[arg(long, value_name = "PATH")]
    pub(super) fpd: Option<PathBuf>,
    /// Settings for fpd, without `[boot]` and `[idle]`
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Keep the trained state folders here, and train only those that are missing
    #[arg(long, value_name = "DIR")]
    pub(super) models: Option<PathBuf>,
    /// What to keep of each launch with fpd, in launches/DISK-PROGRAM-COLUMN-ROUND of the results
    #[arg(long, value_delimiter = ',')]
    keep: Vec<Keep>,
    /// The folder for results.md, results.json and the chart [default: target/bench]. A chart with
    /// every program and bar also replaces docs/cold-start.svg, unless this is given
    #[arg(long, value_name = "DIR")]
    pub(super) out: Option<PathBuf>,
}

impl Options {
    pub(super) fn sections(&self) -> Vec<Section> {
        use Section::*;
        let chose_launches =
            !(self.disks.is_empty() && self.programs.is_empty() && self.columns.is_empty());
        let chose_matrix =
            !self.workloads.is_empty() || self.disks.iter().any(|it| MATRIX_DISKS.contains(it));
        let usual: &[_] = match (chose_launches, self.quick) {
            _ if !self.servers.is_empty() => &[Servers],
            _ if chose_matrix => &[Matrix],
            (true, _) => &[Launch],
            (false, true) => &[Launch, Scale],
            (false, false) => {
                &[Launch, First, Walks, Matrix, Servers, Scale, Slices, Instructions, Rest, Memory]
            }
        };
        named_or(&self.sections, usual)
    }

    pub(super) fn disks(&self) -> Vec<DiskKind> {
        let all = [DiskKind::OneMillisecond, DiskKind::TwentyMilliseconds, DiskKind::Own];
        named_or(&self.disks, if self.quick { &all[..2] } else { &all })
    }

    pub(super) fn first_disks(&self) -> Vec<DiskKind> {
        named_or(&self.disks, &[DiskKind::FiveMilliseconds])
    }

    pub(super) fn first_programs(&self) -> Vec<Program> {
        named_or(&self.programs, Program::value_variants())
    }

    pub(super) fn first_rounds(&self) -> u32 {
        self.rounds.unwrap_or(1)
    }

    pub(super) fn matrix_disks(&self) -> Vec<DiskKind> {
        named_or(&self.disks, &MATRIX_DISKS)
    }

    pub(super) fn workloads(&self) -> Vec<Workload> {
        named_or(&self.workloads, Workload::value_variants())
    }

    /// The slower disks have time for two: one of many small files, and one of a few large ones.
    pub(super) fn matrix_programs(&self, disk: DiskKind) -> Vec<Program> {
        use Program::*;
        let usual: &[_] = match disk {
            DiskKind::Cloud => &[Pandas, Deploy, Compile, Node],
            _ => &[Deploy, Node],
        };
        named_or(&self.programs, usual)
    }

    pub(super) fn matrix_rounds(&self) -> u32 {
        self.rounds.unwrap_or(if self.quick { 1 } else { FEWER_ROUNDS })
    }

    pub(super) fn server_disks(&self) -> Vec<DiskKind> {
        named_or(&self.disks, &[DiskKind::Cloud, DiskKind::TwentyMilliseconds])
    }

    pub(super) fn servers(&self) -> Vec<Server> {
        named_or(&self.servers, Server::value_variants())
    }

    pub(super) fn server_rounds(&self) -> u32 {
        self.rounds.unwrap_or(1)
    }

    pub(super) fn programs(&self, disk: DiskKind, round: u32) -> Vec<Program> {
        use Program::*;
        let usual: &[_] = match disk {
            DiskKind::OneMillisecond => Program::value_variants(),
            DiskKind::TwentyMilliseconds if self.quick => &[Pandas],
            DiskKind::TwentyMilliseconds => &Program::TRAINED,
            _ => &[Pandas, Compile, Office],
        };
        let mut programs = named_or(&self.programs, usual);
        let is_enough = self.rounds.is_none() && round > FEWER_ROUNDS;
        programs.retain(|&program| program != Torch || !is_enough);
        programs
    }

    /// The other tools are far enough from fpd for one round to show it.
    pub(super) fn columns(&self, disk: DiskKind, round: u32) -> Vec<Column> {
        use Column::*;
        let usual: &[_] = match (disk, round) {
            (DiskKind::OneMillisecond, 1) if self.quick => &[Fpd, Second, WarmFpd],
            (DiskKind::OneMillisecond, 1) => {
                &[Fpd, Planner, Vote, Second, Preload, Vmtouch, WarmFpd]
            }
            (DiskKind::OneMillisecond, ..=FEWER_ROUNDS) => &[Fpd, Second],
            (DiskKind::TwentyMilliseconds, _) if !self.quick => &[Fpd, Asleep],
            _ => &[Fpd],
        };
        named_or(&[named_or(&self.columns, usual), vec![Cold, Warm]].concat(), &[])
    }

    pub(super) fn rounds(&self, disk: DiskKind) -> u32 {
        let once = self.quick || disk == DiskKind::TwentyMilliseconds;
        self.rounds.unwrap_or(if once { 1 } else { ROUNDS })
    }

    pub(super) fn tracers(&self) -> Vec<Tracer> {
        let mut tracers = named_or(&self.tracers, Tracer::value_variants());
        tracers.retain(|&tracer| tracer != Tracer::None);
        tracers
    }

    pub(super) fn keeps(&self, what: Keep) -> bool {
        self.keep.contains(&what)
    }

    pub(super) fn out(&self) -> PathBuf {
        self.out.clone().unwrap_or_else(|| workspace_root().join("target/bench"))
    }
}

/// Each value once, in the order of its declaration.
fn named_or<T: ValueEnum + PartialEq>(named: &[T], usual: &[T]) -> Vec<T> {
    let chosen = if named.is_empty() { usual } else { named };
    T::value_variants().iter().filter(|value| chosen.contains(value)).cloned().collect()
}
