//! Measures a fresh machine's boot and first job, on a lazily loaded volume and on a fast disk.
//! `docs/design/boot.md` has the method and the results.

pub mod check;
mod clock;
mod image;
mod volume;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::guest::{self, Disk};
use crate::lab::Scratch;
use crate::tasks;
use clock::GuestClock;
use volume::Volume;

#[derive(clap::Args)]
pub struct Options {
    /// How often each case is booted
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Only these cases
    #[arg(long, value_delimiter = ',')]
    cases: Vec<Case>,
    /// Measure this Debian package instead of building one
    #[arg(long, value_name = "FILE")]
    package: Option<PathBuf>,
    /// Run this in the guest after each sample, and show what it prints
    #[arg(long, value_name = "SCRIPT")]
    inspect: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    Lazy,
    LazyFio,
    LazyFpd,
    LazyHook,
    Fast,
    FastFpd,
    FastHook,
}

impl Case {
    fn title(self) -> &'static str {
        match self {
            Self::Lazy => "Lazy volume, no help",
            Self::LazyFio => "Lazy volume, `fio`",
            Self::LazyFpd => "Lazy volume, fpd",
            Self::LazyHook => "Lazy volume, fpd in the initramfs",
            Self::FastHook => "Fast disk, fpd in the initramfs",
            Self::Fast => "Fast disk",
            Self::FastFpd => "Fast disk, fpd",
        }
    }

    fn is_lazy(self) -> bool {
        !matches!(self, Self::Fast | Self::FastFpd | Self::FastHook)
    }

    /// All cases boot the same image, and differ only in the kernel's command line and the hook.
    fn kernel_arguments(self) -> &'static str {
        match self {
            Self::Lazy | Self::Fast => "systemd.mask=fpd.service",
            Self::LazyFio => "systemd.mask=fpd.service systemd.wants=fio.service",
            Self::LazyFpd | Self::LazyHook | Self::FastFpd | Self::FastHook => "",
        }
    }
}

struct Sample {
    /// From the kernel's start to the end of the first job.
    seconds: f64,
    cpu_seconds: f64,
    chunks: f64,
}

/// Boots the cases in turn, and prints a table of medians and ranges.
pub fn measure(options: &Options) -> Result<()> {
    let package = options.package.clone().map_or_else(tasks::dist, Ok)?;
    let image = image::bake(&package)?;
    let scratch = tempfile::tempdir()?;
    let hooked = image::initramfs_with_hook(&package, scratch.path())?;
    let cases = if options.cases.is_empty() { Case::value_variants() } else { &options.cases };
    let mut samples: Vec<(Case, Sample)> = Vec::new();
    for _ in 0..options.rounds {
        for &case in cases {
            samples.push((case, sample(&image, &hooked, case, options.inspect.as_deref())?));
        }
    }

    let spread = |case: Case, figure: fn(&Sample) -> f64| {
        let of_case = samples.iter().filter(|(other, _)| *other == case);
        let mut values: Vec<f64> = of_case.map(|(_, sample)| figure(sample)).collect();
        values.sort_by(f64::total_cmp);
        Some([*values.first()?, values[values.len() / 2], *values.last()?])
    };
    let median = |case| spread(case, |sample| sample.seconds).map(|[_, median, _]| median);
    let verdict = |case| {
        let time = median(case)?;
        let fast = median(Case::Fast)?;
        match case {
            Case::Lazy | Case::Fast => None,
            Case::FastFpd | Case::FastHook => {
                Some(format!("{:+.1}% time", 100.0 * (time / fast - 1.0)))
            }
            Case::LazyFio | Case::LazyFpd | Case::LazyHook => median(Case::Lazy).map(|lazy| {
                format!("{:.0}% of the penalty removed", 100.0 * (lazy - time) / (lazy - fast))
            }),
        }
    };
    println!("| | Boot and first job (s) | CPU (s) | Chunks loaded | |\n|{}", " --- |".repeat(5));
    for &case in cases {
        let cell = |figure, decimals: usize| {
            let [least, median, most] = spread(case, figure).unwrap_or_default();
            format!("{median:.decimals$} ({least:.decimals$}–{most:.decimals$})")
        };
        println!(
            "| {} | {} | {} | {} | {} |",
            case.title(),
            cell(|sample| sample.seconds, 2),
            cell(|sample| sample.cpu_seconds, 2),
            if case.is_lazy() { cell(|sample| sample.chunks, 0) } else { String::new() },
            verdict(case).unwrap_or_default()
        );
    }
    Ok(())
}

/// Boots a fresh volume that is made from `image`. `hooked` is the initramfs with fpd's hook.
fn sample(image: &Path, hooked: &Path, case: Case, inspect: Option<&str>) -> Result<Sample> {
    let scratch = Scratch::new()?;
    let copy = scratch.path().join("root.img");
    guest::copy_image(image, &copy, &[])?;
    let (clock, clock_arguments) = GuestClock::listen(&scratch.path().join("clock"))?;
    let mut disk = counted_time();
    if case.is_lazy() {
        disk.qemu_arguments.extend(clock_arguments);
    }
    let clock = case.is_lazy().then_some(clock);
    let volume = Volume::mount(&copy, &scratch.path().join("mount"), clock)?;
    // With its threads, QEMU would keep at most 64 requests in flight.
    disk.drive =
        format!("file={},cache.direct=on,cache.no-flush=on,aio=native", volume.path().display());
    disk.kernel_arguments += case.kernel_arguments();
    disk.initramfs = matches!(case, Case::LazyHook | Case::FastHook).then(|| hooked.into());

    let mut guest = image::MACHINE.boot_from(&disk)?;
    let measure = "read -r up _ < /proc/uptime; read -r _ used < /sys/fs/cgroup/cpu.stat";
    let line = guest.sh(&format!("{}; {measure}; echo $up ${{used}}e-6", image::FIRST_JOB))?;
    let (seconds, cpu) = line.split_once(' ').with_context(|| format!("no figures in: {line}"))?;
    let chunks = volume.chunks_loaded() as f64;
    let sample = Sample { seconds: seconds.parse()?, cpu_seconds: cpu.parse()?, chunks };
    eprintln!(
        "{}: {seconds} s, {:.2} s of CPU; chunks in each half second: {:?}",
        case.title(),
        sample.cpu_seconds,
        volume.timeline()
    );
    if let Some(script) = inspect {
        eprintln!("{}", guest.try_sh(script)?.1);
    }
    Ok(sample)
}

/// Makes the guest's CPU take one nanosecond for each instruction, however slow or busy the host is.
/// An idle guest's clock moves only at its interrupts, so its timer must keep ticking.
fn counted_time() -> Disk {
    Disk {
        drive: String::new(),
        qemu_arguments: ["-icount", "shift=0,sleep=on"].map(String::from).into(),
        kernel_arguments: "nohz=off ".into(),
        initramfs: None,
    }
}
