//! `cargo xtask bench-container`: a container's first start on a new machine, from an image that
//! is loaded lazily.
//!
//! The container's root is an overlay on a FUSE filesystem, bindfs, which serves the launch
//! benchmark's image from the 20 ms disk. Each sample mounts both afresh. Where fpd takes part, it
//! is a new daemon that has only an exported model, which was trained on the machine's own disk.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use rustix::mount::{MountPropagationFlags, UnmountFlags};

use super::image::{self, USER};
use super::programs::Program;
use super::spread::Spread;
use crate::command::{Run, is_root};
use crate::lab::wait_until;
use crate::lab::{Background, Cgroup, Disk, Fpd, Mount, Podman, Scratch, SlowFile, Speed};
use crate::{setup, tasks};

/// An image never changes, so its filesystem lets the kernel keep all that it has been told.
const FUSE_OPTIONS: &str =
    "ro,kernel_cache,entry_timeout=3600,attr_timeout=3600,negative_timeout=3600";

#[derive(clap::Args)]
pub struct Options {
    /// Measure this binary, and build none
    #[arg(long, value_name = "PATH")]
    fpd: Option<PathBuf>,
    /// What the containers run
    #[arg(long, value_delimiter = ',', default_value = "pandas,node,java")]
    programs: Vec<Program>,
    /// How many reads ahead the kernel may have the FUSE server work on; 12 is FUSE's default
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u16).range(1..))]
    max_background: u16,
    /// How often each case is started
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

/// The seconds of each case, and the bytes that the first two fetched.
struct Round {
    cold: f64,
    with_fpd: f64,
    warm: f64,
    cold_bytes: u64,
    fpd_bytes: u64,
}

struct Bench {
    podman: Podman,
    scope: Cgroup,
    fpd: Fpd,
    /// Where the FUSE filesystem is mounted.
    point: PathBuf,
    /// fpd's folder of models.
    models: PathBuf,
    max_background: u16,
    _shared: Mount,
    scratch: Scratch,
}

pub fn run(options: &Options) -> Result<()> {
    let binary = options.fpd.clone().map_or_else(tasks::build_release, Ok)?;
    if !is_root() {
        return super::run_again_as_root(options.fpd.is_none().then_some(&binary));
    }
    setup::apt(&[Podman::PACKAGES, &["bindfs", "e2fsprogs", "fuse3"]].concat())?;
    let image = image::build()?.file;
    let bench = Bench::new(&binary, options.max_background)?;
    let source = bench.scratch.join("source");
    let slow_file = SlowFile::mount(&image, &source, Speed::TWENTY_MILLISECONDS)?;
    let local = Disk::attach_direct(&image)?;
    let remote = Disk::attach_direct(slow_file.path())?;

    println!("{}\n", super::machine()?);
    println!("| Container | Cold, s | With fpd, s | Warm, s | Penalty removed | Bytes fetched |");
    println!("| --- | --- | --- | --- | --- | --- |");
    for &program in &options.programs {
        bench.train(program, &local)?;
        let rounds = (0..options.rounds).map(|_| bench.round(program, &remote));
        report(program, &rounds.collect::<Result<Vec<_>>>()?);
    }
    Ok(())
}

impl Bench {
    fn new(binary: &Path, max_background: u16) -> Result<Self> {
        let scratch = Scratch::new()?;
        let shared = Mount::tmpfs(&scratch.join("images"))?;
        rustix::mount::mount_change(shared.path(), MountPropagationFlags::SHARED)?;
        let point = shared.path().join("image");
        let models = scratch.join("models.d");
        [&point, &models].into_iter().try_for_each(fs::create_dir)?;
        let scope = Cgroup::new()?;
        let podman = Podman::new(&scratch, &scope, &scratch.join("storage"), USER)?;
        let fpd = Fpd::new(&binary.canonicalize()?, &scratch.join("fpd"))?;
        fpd.configure(&format!(
            "boot.enabled = false\ninclude.mounts = [{point:?}]\nmodel_folders = [{models:?}]\n"
        ))?;
        Ok(Self { podman, scope, fpd, point, models, max_background, _shared: shared, scratch })
    }

    /// Runs `work` with the image on `disk` mounted, and nothing of it cached.
    fn mounted<T>(&self, disk: &Disk, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let tree = disk.mount("ext4", &self.scratch.join("tree"), "ro")?;
        let options = format!("{FUSE_OPTIONS},max_background={}", self.max_background);
        let mut bindfs = Command::new("bindfs");
        bindfs.args(["-f", "--multithreaded", "-o", &options]);
        // The files of a rootless image are its user's.
        bindfs.args([format!("--force-user={USER}"), format!("--force-group={USER}")]);
        let unmounted = fs::metadata(&self.point)?.dev();
        let log = self.scratch.join("bindfs.log");
        let mut server = Background::start(bindfs.arg(tree.path()).arg(&self.point), &log)?;
        wait_until("bindfs to mount the image", || {
            ensure!(server.exited()?.is_none(), "bindfs failed:\n{}", server.log());
            Ok(fs::metadata(&self.point)?.dev() != unmounted)
        })?;
        let result = work();
        rustix::mount::unmount(&self.point, UnmountFlags::DETACH)?;
        drop(server);
        tree.unmount()?;
        result
    }

    /// The seconds from podman's start to its end.
    fn run_container(&self, program: Program) -> Result<f64> {
        let root = format!("{}:O", self.point.display());
        let settings = ["--env=HOME=/tmp", "--env=OMP_NUM_THREADS=1", "--env=HF_HUB_OFFLINE=1"];
        let mut podman = self.podman.run(&settings);
        let start = Instant::now();
        podman.args(["--rootfs", &root]).args(program.words()).read()?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// Runs `work` beside a daemon that knows only what the folder of models holds.
    fn with_new_daemon<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.fpd.state().exists() {
            fs::remove_dir_all(self.fpd.state())?;
        }
        let daemon = self.fpd.start(&self.scope, &[])?;
        let result = work()?;
        daemon.settle()?;
        daemon.stop()?;
        Ok(result)
    }

    /// Leaves the model of two cold starts in the folder of models.
    fn train(&self, program: Program, disk: &Disk) -> Result<()> {
        let model = self.models.join("model.zst");
        if model.exists() {
            fs::remove_file(&model)?;
        }
        let start = |_| self.mounted(disk, || self.run_container(program)).map(drop);
        self.with_new_daemon(|| (0..2).try_for_each(start))?;
        self.fpd.model_command(&["export", "--all-homes"]).arg("-o").arg(model).read().map(drop)
    }

    fn round(&self, program: Program, disk: &Disk) -> Result<Round> {
        let timed = || {
            let before = disk.bytes_read()?;
            Ok((self.run_container(program)?, disk.bytes_read()? - before))
        };
        let ((cold, cold_bytes), (warm, _)) = self.mounted(disk, || Ok((timed()?, timed()?)))?;
        let (with_fpd, fpd_bytes) = self.mounted(disk, || self.with_new_daemon(timed))?;
        eprintln!(
            "{}: {cold:.2} s cold, {with_fpd:.2} s with fpd, {warm:.2} s warm",
            program.title()
        );
        Ok(Round { cold, with_fpd, warm, cold_bytes, fpd_bytes })
    }
}

fn report(program: Program, rounds: &[Round]) {
    let spread = |value: fn(&Round) -> f64| {
        Spread::of(rounds.iter().map(value)).expect("there is at least one round")
    };
    let cold = spread(|it| it.cold);
    let with_fpd = spread(|it| it.with_fpd);
    let warm = spread(|it| it.warm);
    let removed = 100.0 * (cold.median - with_fpd.median) / (cold.median - warm.median);
    let bytes = spread(|it| it.fpd_bytes as f64 / it.cold_bytes as f64).median;
    let title = program.title();
    println!("| {title} | {cold:.2} | {with_fpd:.2} | {warm:.2} | {removed:.0}% | {bytes:.2}× |");
}
