//! The cold launches on the 20 ms disk, which run beside the rest of the benchmark.
//!
//! They take many minutes and spend some 98% of that waiting. With a disk, a mount and a cgroup of
//! their own, they share only the cores with what is measured meanwhile.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::thread;

use anyhow::{Result, ensure};

use super::image::Image;
use super::launch::Sample;
use super::options::Options;
use super::programs::Program;
use super::report::name;
use super::rig::{DiskKind, Rig};

pub const DISK: DiskKind = DiskKind::TwentyMilliseconds;

pub type Samples = Vec<(Program, Sample)>;

/// Takes the samples while `work` runs. No image may be mounted when this is called: the new mount
/// namespace would keep it mounted, and so keep it cached.
pub fn measure_beside(
    rig: &Rig,
    image: &Image,
    options: &Options,
    work: impl FnOnce() -> Result<()>,
) -> Result<Samples> {
    let binary = rig.fpd.binary();
    let cancelled = &AtomicBool::new(false);
    let (ready, cgroup) = mpsc::channel();
    thread::scope(|scope| {
        let launches = scope.spawn(move || {
            launch_all(&Rig::new(binary, String::new())?, image, options, &ready, cancelled)
        });
        // If the thread fails before it is ready, joining it tells why.
        if let Ok(cgroup) = cgroup.recv()
            && let Err(error) = work()
        {
            cancelled.store(true, Ordering::SeqCst);
            // The cgroup is gone if the launches are done.
            let _ = fs::write(cgroup.join("cgroup.kill"), "1");
            return Err(error);
        }
        launches.join().expect("the cold launches panicked")
    })
}

/// Sends the launches' cgroup to `ready`.
fn launch_all(
    rig: &Rig,
    image: &Image,
    options: &Options,
    ready: &Sender<PathBuf>,
    cancelled: &AtomicBool,
) -> Result<Samples> {
    let drive = rig.attach(image, DISK)?;
    ready.send(rig.scope.path().into())?;
    let programs = (1..=options.rounds(DISK)).flat_map(|round| options.programs(DISK, round));
    let launch = |program: Program| {
        rig.mounted(&drive, || {
            ensure!(!cancelled.load(Ordering::SeqCst), "cancelled");
            let before = drive.disk.bytes_read()?;
            let milliseconds = rig.launch(program.words())?.as_secs_f64() * 1e3;
            drive.disk.await_rest()?;
            let bytes_read = drive.disk.bytes_read()? - before;
            eprintln!("{}, {}: cold {milliseconds:.0} ms", name(&DISK), name(&program));
            Ok((program, Sample { milliseconds, bytes_read, status: None }))
        })
    };
    programs.map(launch).collect()
}
