//! Whether the daemon stays small and quick when it knows thousands of jobs.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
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
use super::rig::{DiskKind, IDLE_OFF, Rig, copy_folder};
use super::vmtouch::{FileList, watch_opens};
use crate::lab::{Daemon, cache};

const JOBS: [u64; 2] = [20, 2000];
/// The real job, whose interpreter half of the made-up ones share.
const PROGRAM: Program = Program::Deploy;
const TRAINING_LAUNCHES: usize = 3;
const TURNS: usize = 3;
const LAUNCHES_PER_TURN: usize = 5;
/// fpd does not ask again for what it read a moment ago.
const BETWEEN_LAUNCHES: Duration = Duration::from_millis(600);

#[derive(Default, Serialize)]
pub struct Scale {
    pub jobs: u64,
    /// By the daemon's own count.
    pub jobs_kept: u64,
    /// After the launches and a save.
    pub resident_bytes: u64,
    /// The most at any time since the daemon's start.
    pub peak_resident_bytes: u64,
    /// The daemon's processor time for its start, and for a save.
    pub start_cpu_seconds: Vec<f64>,
    pub save_cpu_seconds: Vec<f64>,
    pub first_request_milliseconds: Vec<f64>,
    pub launches_without_request: usize,
}

impl Scale {
    /// Starts a daemon and times some launches. Of all turns, the largest memory counts.
    fn take_turn(&mut self, rig: &Rig, modules: &[PathBuf]) -> Result<()> {
        let daemon = rig.fpd.start(&rig.scope, &[])?;
        let cpu_seconds = || daemon.cgroup().cpu_time().map(|time| time.as_secs_f64());
        self.start_cpu_seconds.push(cpu_seconds()?);
        for _ in 0..LAUNCHES_PER_TURN {
            make_cold(&daemon, modules)?;
            match time_first_request(rig, &daemon)? {
                Some(delay) => self.first_request_milliseconds.push(delay.as_secs_f64() * 1e3),
                None => self.launches_without_request += 1,
            }
        }
        daemon.settle()?;
        let before = cpu_seconds()?;
        let status = save(&daemon)?;
        self.save_cpu_seconds.push(cpu_seconds()? - before);
        // The first release has no count of jobs.
        let jobs = status.0["model"]["jobs"].as_u64();
        self.jobs_kept = jobs.unwrap_or_else(|| status.count("model/runs"));
        self.resident_bytes = self.resident_bytes.max(memory(&daemon, "VmRSS:")?);
        self.peak_resident_bytes = self.peak_resident_bytes.max(memory(&daemon, "VmHWM:")?);
        daemon.stop()
    }
}

pub fn measure(rig: &Rig, image: &Image) -> Result<Vec<Scale>> {
    rig.mounted(&rig.attach(image, DiskKind::Own)?, || {
        // The executable and its libraries stay cached, so that the exec itself waits for no disk.
        let FileList(mut modules) = FileList::record(rig, PROGRAM)?;
        modules.retain(|file| file.extension().is_some_and(|it| it == "py" || it == "pyc"));
        let mut scales = Vec::new();
        for jobs in JOBS {
            scales.push((Scale { jobs, ..Scale::default() }, teach(rig, jobs, &modules)?));
        }
        // The two take turns, since the machine's speed drifts.
        for _ in 0..TURNS {
            for (scale, model) in &mut scales {
                rig.reset_fpd(Some(model), IDLE_OFF)?;
                scale.take_turn(rig, &modules)?;
            }
        }
        Ok(scales.into_iter().map(|(scale, _)| scale).collect())
    })
}

/// Returns the state folder of a daemon that was taught `jobs`, of which one is real.
fn teach(rig: &Rig, jobs: u64, modules: &[PathBuf]) -> Result<PathBuf> {
    eprintln!("teaching fpd {jobs} jobs");
    rig.reset_fpd(None, IDLE_OFF)?;
    import(rig, jobs - 1)?;
    let daemon = rig.fpd.start(&rig.scope, &[])?;
    for _ in 0..TRAINING_LAUNCHES {
        make_cold(&daemon, modules)?;
        rig.launch(PROGRAM.words())?;
    }
    daemon.settle()?;
    daemon.stop()?;
    let model = rig.scratch.join(format!("{jobs}-jobs"));
    copy_folder(&rig.fpd.state(), &model)?;
    Ok(model)
}

fn make_cold(daemon: &Daemon, files: &[PathBuf]) -> Result<()> {
    daemon.settle()?;
    files.iter().try_for_each(|file| cache::evict(file))?;
    sleep(BETWEEN_LAUNCHES);
    Ok(())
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
