//! Launches that fpd has never seen, and walks through a tree. fpd has no model, and has not measured the disk.

use std::thread::sleep;

use anyhow::{Context, Result};
use serde::Serialize;

use super::image::Image;
use super::keep::{ESTIMATE_DELAY, Observed, claimed_seconds};
use super::options::Options;
use super::programs::{PYTHON, Program};
use super::report::{mib, name, table};
use super::rig::{DiskKind, Drive, IDLE_OFF, Rig};
use super::spread::Spread;

/// The guesser's numbers were chosen on these. The other programs are held out.
const TUNING: [Program; 4] = [Program::Pandas, Program::Compile, Program::Node, Program::Office];

/// In KiB. The larger is what tuned's server profiles set.
const USUAL_READAHEAD: u64 = 128;
const LARGE_READAHEAD: u64 = 4096;

/// tar and grep read less if they write to /dev/null.
const WALKS: [(&str, &[&str]); 5] = [
    ("grep -r", &["/bin/sh", "-c", "! grep -r 'no such text' /usr/include"]),
    ("tar", &["/bin/sh", "-c", "tar -c /usr/share/perl | cat"]),
    ("tar --sort=name", &["/bin/sh", "-c", "tar -c --sort=name /usr/share/perl | cat"]),
    ("du", &["/usr/bin/du", "-s", "/usr/lib/python3"]),
    ("os.walk", &[PYTHON, "-Sc", FILES_FIRST]),
];
const FILES_FIRST: &str = "\
import os
for folder, _, names in os.walk('/usr/include'):
    for name in names:
        if os.path.isfile(path := f'{folder}/{name}'): open(path, 'rb').read()";

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Group {
    Tuning,
    HeldOut,
    Walk,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Help {
    None,
    Fpd,
    Readahead,
    Warm,
}

#[derive(Serialize)]
struct Sample {
    help: Help,
    milliseconds: f64,
    bytes_read: u64,
    /// What fpd says it saved. Only the first round waits for that.
    claimed_milliseconds: Option<f64>,
}

#[derive(Serialize)]
pub struct Row {
    disk: DiskKind,
    title: &'static str,
    group: Group,
    samples: Vec<Sample>,
}

pub fn measure_launches(
    rig: &Rig,
    image: &Image,
    options: &Options,
    rows: &mut Vec<Row>,
) -> Result<()> {
    let case = |program: Program| {
        let group = if TUNING.contains(&program) { Group::Tuning } else { Group::HeldOut };
        (program.title(), group, program.words())
    };
    let cases: Vec<_> = options.first_programs().into_iter().map(case).collect();
    measure(rig, image, options, &cases, rows)
}

pub fn measure_walks(
    rig: &Rig,
    image: &Image,
    options: &Options,
    rows: &mut Vec<Row>,
) -> Result<()> {
    measure(rig, image, options, &WALKS.map(|(title, words)| (title, Group::Walk, words)), rows)
}

fn measure(
    rig: &Rig,
    image: &Image,
    options: &Options,
    cases: &[(&'static str, Group, &[&str])],
    rows: &mut Vec<Row>,
) -> Result<()> {
    for disk in options.first_disks() {
        let drive = rig.attach(image, disk)?;
        for &(title, group, words) in cases {
            let mut row = Row { disk, title, group, samples: Vec::new() };
            let mut helps = vec![Help::None, Help::Fpd];
            if group != Group::Walk && disk == DiskKind::FiveMilliseconds {
                helps.push(Help::Readahead);
            }
            for round in 1..=options.first_rounds() {
                let folder = format!("{}-{title}-first-{round}", name(&disk));
                let launcher = Launcher { rig, drive: &drive, options, words, round, folder };
                for &help in &helps {
                    let samples = launcher.launch(help);
                    row.samples.extend(samples.with_context(|| format!("cannot measure {title}"))?);
                }
                // They take turns at going first.
                helps.rotate_left(1);
            }
            eprintln!("{}: {}", name(&disk), row.cells().join(" | "));
            rows.push(row);
        }
    }
    Ok(())
}

struct Launcher<'a> {
    rig: &'a Rig,
    drive: &'a Drive,
    options: &'a Options,
    words: &'a [&'a str],
    round: u32,
    /// For what `--keep` asks for.
    folder: String,
}

impl Launcher<'_> {
    /// On a new mount. A launch with no help is followed by a warm one.
    fn launch(&self, help: Help) -> Result<Vec<Sample>> {
        let Self { rig, drive, .. } = self;
        if help == Help::Readahead {
            drive.disk.set_readahead_kib(LARGE_READAHEAD)?;
        }
        let helps = [help].into_iter().chain((help == Help::None).then_some(Help::Warm));
        let samples = rig.mounted(drive, || helps.map(|help| self.sample(help)).collect());
        if help == Help::Readahead {
            drive.disk.set_readahead_kib(USUAL_READAHEAD)?;
        }
        samples
    }

    fn sample(&self, help: Help) -> Result<Sample> {
        let Self { rig, drive, options, .. } = self;
        let mut observed = None;
        if help == Help::Fpd {
            rig.reset_fpd(None, IDLE_OFF)?;
            observed.insert(Observed::start(rig, options, &[])?).follow()?;
        }
        let before = drive.disk.bytes_read()?;
        let milliseconds = rig.launch(self.words)?.as_secs_f64() * 1e3;
        let awaits_claim = observed.is_some() && self.round == 1;
        if awaits_claim {
            sleep(ESTIMATE_DELAY);
        }
        let status = observed.map(|it| it.finish(&self.folder)).transpose()?;
        let claimed = status.as_ref().filter(|_| awaits_claim).and_then(claimed_seconds);
        drive.disk.await_rest()?;
        let bytes_read = drive.disk.bytes_read()? - before;
        Ok(Sample {
            help,
            milliseconds,
            bytes_read,
            claimed_milliseconds: claimed.map(|it| it * 1e3),
        })
    }
}

impl Row {
    fn median(&self, help: Help, value: fn(&Sample) -> Option<f64>) -> Option<f64> {
        Some(Spread::of(self.samples.iter().filter(|it| it.help == help).filter_map(value))?.median)
    }

    fn time(&self, help: Help) -> Option<f64> {
        self.median(help, |it| Some(it.milliseconds))
    }

    fn bytes(&self, help: Help) -> Option<f64> {
        self.median(help, |it| Some(it.bytes_read as f64))
    }

    /// The share of the penalty that is removed, and the ratio of bytes to cold.
    fn gain(&self, help: Help) -> Option<(f64, f64)> {
        let cold = self.time(Help::None)?;
        let penalty = Some(cold - self.time(Help::Warm)?).filter(|&penalty| penalty > 0.0)?;
        Some(((cold - self.time(help)?) / penalty, self.bytes(help)? / self.bytes(Help::None)?))
    }

    fn cells(&self) -> Vec<String> {
        let whole = |number: Option<f64>| number.map(|it| format!("{it:.0}")).unwrap_or_default();
        vec![
            self.title.into(),
            self.group.title().into(),
            whole(self.time(Help::None)),
            whole(self.time(Help::Fpd)),
            whole(self.time(Help::Warm)),
            whole(self.bytes(Help::None).map(mib)),
            gain_cell(self.gain(Help::Fpd)),
            gain_cell(self.gain(Help::Readahead)),
            whole(self.median(Help::Fpd, |it| it.claimed_milliseconds)),
        ]
    }
}

impl Group {
    fn title(self) -> &'static str {
        match self {
            Self::Tuning => "tuning",
            Self::HeldOut => "held out",
            Self::Walk => "walk",
        }
    }
}

fn gain_cell(gain: Option<(f64, f64)>) -> String {
    gain.map(|(share, bytes)| format!("{:.0}% ({bytes:.2}×)", share * 100.0)).unwrap_or_default()
}

pub fn markdown(rows: &[Row]) -> Vec<String> {
    let heads = [
        "Launch",
        "Group",
        "Cold, ms",
        "With fpd, ms",
        "Warm, ms",
        "Cold, MiB",
        "fpd",
        "4 MiB readahead",
        "fpd claims, ms",
    ];
    let mut parts = Vec::new();
    for rows in rows.chunk_by(|a, b| a.disk == b.disk) {
        let medians =
            [Group::Tuning, Group::HeldOut, Group::Walk].into_iter().filter_map(|group| {
                let median = |help| {
                    let gains =
                        rows.iter().filter(|it| it.group == group).filter_map(|it| it.gain(help));
                    let share = Spread::of(gains.clone().map(|gain| gain.0))?.median;
                    Some((share, Spread::of(gains.map(|gain| gain.1))?.median))
                };
                let mut cells = vec![String::new(); heads.len()];
                cells[..2].clone_from_slice(&["Median".into(), group.title().into()]);
                cells[6] = gain_cell(Some(median(Help::Fpd)?));
                cells[7] = gain_cell(median(Help::Readahead));
                Some(cells)
            });
        parts.push(format!("## With no model, on {}", rows[0].disk.title()));
        parts.push("Medians. The penalty removed comes with the ratio of bytes to cold:".into());
        parts.push(table(heads.map(String::from), rows.iter().map(Row::cells).chain(medians)));
    }
    parts
}
