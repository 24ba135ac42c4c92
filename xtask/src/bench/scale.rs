//! Whether the daemon stays small and quick when it knows thousands of jobs.

use std::io::{BufWriter, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use nix::sys::fanotify::Fanotify;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;

use super::footprint::{memory, save};
use super::image::{Image, USER};
use super::made_up_jobs;
use super::programs::Program;
use super::rig::{DiskKind, IDLE_OFF, Rig};
use super::vmtouch::{FileList, watch_opens};
use crate::lab::{Daemon, Status, cache};

const JOBS: [u64; 2] = [20, 2000];
/// The real job, whose interpreter half of the made-up ones share.
const PROGRAM: Program = Program::Deploy;
const TRAINING_LAUNCHES: usize = 3;
const TIMED_LAUNCHES: usize = 15;
/// fpd does not ask again for what it read a moment ago.
const BETWEEN_LAUNCHES: Duration = Duration::from_millis(600);

#[derive(Serialize)]
pub struct Scale {
    pub jobs: u64,
    pub resident_bytes: u64,
    /// The most at any time, from loading the model to the end of a save.
    pub peak_resident_bytes: u64,
    pub first_request_milliseconds: Vec<f64>,
    pub launches_without_request: usize,
    pub status: Status,
}

impl Scale {
    /// By the daemon's own count. Its first release counted runs.
    pub fn jobs_kept(&self) -> u64 {
        self.status.0["model"]["jobs"].as_u64().unwrap_or_else(|| self.status.count("model/runs"))
    }
}

pub fn measure(rig: &Rig, image: &Image) -> Result<Vec<Scale>> {
    let drive = rig.attach(image, DiskKind::Own)?;
    JOBS.into_iter().map(|jobs| rig.mounted(&drive, || measure_with(rig, jobs))).collect()
}

fn measure_with(rig: &Rig, jobs: u64) -> Result<Scale> {
    eprintln!("teaching fpd {jobs} jobs");
    rig.reset_fpd(None, IDLE_OFF)?;
    import(rig, jobs - 1)?;
    // The executable and its libraries stay cached, so that the exec itself waits for no disk.
    let FileList(mut modules) = FileList::record(rig, PROGRAM)?;
    modules.retain(|file| file.extension().is_some_and(|it| it == "py" || it == "pyc"));

    let daemon = rig.fpd.start(&rig.scope, &[])?;
    let mut delays = Vec::new();
    for _ in 0..TRAINING_LAUNCHES + TIMED_LAUNCHES {
        daemon.settle()?;
        modules.iter().try_for_each(|file| cache::evict(file))?;
        sleep(BETWEEN_LAUNCHES);
        delays.push(time_first_request(rig, &daemon)?);
    }
    let delays = delays[TRAINING_LAUNCHES..].iter().flatten();
    let milliseconds: Vec<_> = delays.map(|delay| delay.as_secs_f64() * 1e3).collect();
    let scale = Scale {
        jobs,
        launches_without_request: TIMED_LAUNCHES - milliseconds.len(),
        first_request_milliseconds: milliseconds,
        status: save(&daemon)?,
        resident_bytes: memory(&daemon, "VmRSS:")?,
        peak_resident_bytes: memory(&daemon, "VmHWM:")?,
    };
    daemon.stop()?;
    Ok(scale)
}

fn import(rig: &Rig, jobs: u64) -> Result<()> {
    let mut command = rig.fpd.model_command(&["import", "-"]);
    let mut import = command.arg("--config").arg(rig.fpd.config()).stdin(Stdio::piped()).spawn()?;
    let mut trace = BufWriter::new(import.stdin.take().context("no input")?);
    let now = UNIX_EPOCH.elapsed()?.as_nanos().try_into()?;
    let written =
        made_up_jobs::write_trace(&mut trace, jobs, USER, now).and_then(|()| trace.flush());
    drop(trace);
    ensure!(import.wait()?.success(), "fpd did not import the made-up jobs");
    Ok(written?)
}

/// Launches the program. The time runs from just before its `execve` until the daemon opens a file
/// of the image, which it does only to serve a request.
fn time_first_request(rig: &Rig, daemon: &Daemon) -> Result<Option<Duration>> {
    let watch = watch_opens(rig)?;
    let exited = AtomicBool::new(false);
    let pid = daemon.pid();
    thread::scope(|scope| {
        let watcher = scope.spawn(|| first_open_by(pid, &watch, &exited));
        let started = rig.start(PROGRAM.words(), &rig.scope).and_then(|mut launch| {
            launch.wait()?;
            Ok(launch.started)
        });
        exited.store(true, Ordering::SeqCst);
        let opened = watcher.join().expect("the watcher panicked")?;
        let started = started?;
        Ok(opened.map(|opened| opened - started))
    })
}

fn first_open_by(pid: u32, watch: &Fanotify, give_up: &AtomicBool) -> Result<Option<Instant>> {
    // Events carry no time, so this thread must not wait for a core.
    rustix::process::setpriority_process(Some(rustix::thread::gettid()), -20)?;
    let patience = Timespec::try_from(Duration::from_millis(50))?;
    while !give_up.load(Ordering::SeqCst) {
        if poll(&mut [PollFd::new(watch, PollFlags::IN)], Some(&patience))? > 0 {
            let events = watch.read_events()?;
            if events.iter().any(|event| event.pid() == pid.cast_signed()) {
                return Ok(Some(Instant::now()));
            }
        }
    }
    Ok(None)
}
