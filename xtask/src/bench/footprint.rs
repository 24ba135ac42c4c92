//! The daemon's own processor time when nothing happens, and its memory after a great deal has.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::Signal;
use serde::Serialize;

use super::image::{self, Image, WORKLOAD};
use super::programs::Program;
use super::rig::{DiskKind, IDLE_OFF, Rig};
use crate::command::Run;
use crate::lab::{Background, Daemon, Disk, Status, wait_until};

const IDLE_TIME: Duration = Duration::from_secs(20);
/// After a save, the daemon gives its free memory back to the kernel.
const TRIMMING: Duration = Duration::from_millis(300);
pub const FILES: u64 = 1_000_000;
const OPENS_PER_PROCESS: u64 = 90;

#[derive(Serialize)]
pub struct Rest {
    pub percent_of_a_core: f64,
    pub resident_bytes: u64,
}

/// With default settings, and the state folder `model`.
pub fn at_rest(rig: &Rig, image: &Image, model: &Path) -> Result<Rest> {
    eprintln!("watching an idle daemon");
    rig.reset_fpd(Some(model), "")?;
    rig.mounted(&rig.attach(image, DiskKind::Own)?, || {
        let daemon = rig.fpd.start(&rig.scope, &[])?;
        rig.launch(Program::Pandas.words())?;
        daemon.settle()?;
        let before = daemon.cgroup().cpu_time()?;
        let start = Instant::now();
        sleep(IDLE_TIME);
        let share = (daemon.cgroup().cpu_time()? - before).div_duration_f64(start.elapsed());
        let resident_bytes = memory(&daemon, "VmRSS:")?;
        daemon.stop()?;
        Ok(Rest { percent_of_a_core: share * 100.0, resident_bytes })
    })
}

#[derive(Serialize)]
pub struct Flood {
    pub processes: u64,
    pub resident_bytes: u64,
    /// The most at any time, from the start to the end of a save.
    pub peak_resident_bytes: u64,
    pub status: Status,
}

/// One process opens every file, as a backup would, and then `processes` short ones share them.
pub fn after_flood(rig: &Rig, image: &Image, processes: u64) -> Result<Flood> {
    let files = Disk::attach(&image::many_files(FILES, &rig.scratch)?)?;
    eprintln!("flooding the daemon with events");
    rig.reset_fpd(None, IDLE_OFF)?;
    rig.mounted(&rig.attach(image, DiskKind::Own)?, || {
        let _files = files.mount("ext4", &rig.root().join("mnt"), "ro")?;
        let daemon = rig.fpd.start(&rig.scope, &[])?;
        // The worst case: no launch that a `tail` follows is routine, so each one is learned.
        let mut tail = Command::new("sh");
        tail.args(["-c", r#""$0" tail --socket "$1" | { grep -m 1 workload; cat > /dev/null; }"#]);
        tail.arg(rig.fpd.binary()).arg(rig.fpd.socket());
        let tail = Background::start(&mut tail, &rig.scratch.join("tail.log"))?;
        wait_until("tail to show a launch", || {
            rig.command(&[WORKLOAD]).run()?;
            Ok(tail.log().contains("workload"))
        })?;
        let workload = || rig.command(&[WORKLOAD]);
        workload().args(["opens", "/mnt"]).args([0, FILES, FILES].map(|n| n.to_string())).run()?;
        let numbers = [FILES, processes, OPENS_PER_PROCESS].map(|number| number.to_string());
        workload().args(["crowd", WORKLOAD, "/mnt"]).args(numbers).run()?;
        let status = save(&daemon)?;
        let resident_bytes = memory(&daemon, "VmRSS:")?;
        let peak_resident_bytes = memory(&daemon, "VmHWM:")?;
        daemon.stop()?;
        Ok(Flood { processes, resident_bytes, peak_resident_bytes, status })
    })
}

/// Returns once the daemon has saved its model.
pub fn save(daemon: &Daemon) -> Result<Status> {
    let saves = daemon.settle()?.count("model/saves");
    daemon.signal(Signal::USR1)?;
    let status = daemon.status_when("a save", |status| status.count("model/saves") > saves)?;
    sleep(TRIMMING);
    Ok(status)
}

/// The bytes in a `field` of `/proc/PID/status`.
pub fn memory(daemon: &Daemon, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid()))?;
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    Ok(kib.with_context(|| format!("no {field} for the daemon"))?.trim().parse::<u64>()? << 10)
}
