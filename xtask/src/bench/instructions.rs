//! The instructions that the probes add to a system call, counted in an emulated guest.
//!
//! This shows fentry's cost where the host's kernel refuses it. A count leaves out cache misses and
//! the guards against speculation, so it is no time.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::rig::Rig;
use crate::guest::{Init, Kernel, Machine};
use crate::lab::workload;

/// Few enough for the opens to fit in the ring while the daemon is stopped.
const CALLS: u32 = 20_000;

/// Each row's title and configuration. The first has no daemon.
const ROWS: [(&str, Option<&str>); 4] = [
    ("None", None),
    ("Asleep", Some("probes = \"auto\"")),
    ("Awake, fentry", Some("probes = \"always\"\nopen_hook = \"fentry\"")),
    ("Awake, tracepoints", Some("probes = \"always\"\nopen_hook = \"tracepoints\"")),
];

const FILES: &str =
    "mkdir -p /etc/fpd /opt/loop/0; for n in {0..15}; do echo > /opt/loop/0/$n; done
                     cat /opt/workload > /dev/null";

#[derive(Serialize)]
pub struct Counts {
    pub probes: &'static str,
    /// For a cached read, an open and close, and `getppid`.
    pub per_call: [f64; 3],
}

pub fn measure(rig: &Rig) -> Result<Vec<Counts>> {
    let program = rig.scratch.join("workload");
    workload::install(&program)?;
    let files = vec![rig.fpd.binary().to_owned(), program];
    let machine = Machine { kernel: Kernel::Linux6_12, init: Init::Bare, packages: &[], files };
    let mut guest = machine.boot_counting_instructions()?;
    guest.sh(&format!("ln -s {:?} /usr/local/bin/fpd; {FILES}", guest_path(rig)?))?;

    let row = |(probes, settings): (&'static str, Option<&str>)| {
        if let Some(settings) = settings {
            let state = if settings.contains("auto") { "asleep" } else { "awake" };
            // The shell itself waits for the hooks to go, since a new command would wake them.
            guest.sh(&format!(
                "printf '%s\\n' '{settings}' 'boot.enabled = false' 'idle.enabled = false' > /etc/fpd/fpd.toml
                 fpd run 2> /run/fpd.log & echo $! > /run/fpd.pid
                 await '[[ $(fpd status --json 2>&1) =~ \\\"{state}\\\" ]]'
                 pid=$!; read -t 1 <> <(:) || :; kill -STOP $pid"
            ))?;
        }
        let nanoseconds = guest.sh(&format!(
            "/opt/workload timed reads /opt/workload {CALLS} timed opens /opt/loop 0 16 {CALLS} \
             timed calls {CALLS}"
        ))?;
        if settings.is_some() {
            guest.sh(
                "pid=$(< /run/fpd.pid); kill -KILL $pid; await '[ ! -e /proc/$pid/fd/0 ]'; sleep 2",
            )?;
        }
        let counts = nanoseconds.lines().map(|line| Ok(line.parse::<f64>()? / f64::from(CALLS)));
        let per_call =
            counts.collect::<Result<Vec<_>>>()?.try_into().ok().context("not three times")?;
        Ok(Counts { probes, per_call })
    };
    ROWS.into_iter().map(row).collect()
}

/// Where the guest has fpd's binary.
fn guest_path(rig: &Rig) -> Result<PathBuf> {
    Ok(Path::new("/opt").join(rig.fpd.binary().file_name().context("a nameless binary")?))
}
