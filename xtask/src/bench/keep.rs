//! Runs the daemon for one measurement, and keeps what `--keep` asks for.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;

use super::options::{Keep, Options};
use super::rig::Rig;
use crate::lab::{Background, Daemon, Status};

/// How long after a launch's end the daemon may take to add it to `saved_seconds`.
pub const ESTIMATE_DELAY: Duration = Duration::from_secs(3);
/// `fpd tail --json` gives no sign of having connected.
const TAIL_DELAY: Duration = Duration::from_millis(300);

/// A daemon whose status, log, tail and trace may be kept.
pub struct Observed<'a> {
    pub daemon: Daemon,
    rig: &'a Rig,
    options: &'a Options,
    /// The daemon's root shows the scratch folder, but not the one for results.
    folder: tempfile::TempDir,
    tail: Option<Background>,
}

impl<'a> Observed<'a> {
    /// Starts `fpd run ARGS`.
    pub fn start(rig: &'a Rig, options: &'a Options, args: &[&str]) -> Result<Self> {
        let folder = tempfile::tempdir_in(rig.scratch.path())?;
        let trace = folder.path().join("trace.fpd").display().to_string();
        let mut args = args.to_vec();
        if options.keeps(Keep::Trace) {
            args.extend(["--record", &trace]);
        }
        Ok(Self { daemon: rig.fpd.start(&rig.scope, &args)?, rig, options, folder, tail: None })
    }

    /// Call this just before the launch, since `fpd tail` keeps the probes awake.
    pub fn follow(&mut self) -> Result<()> {
        if !self.options.keeps(Keep::Tail) {
            return Ok(());
        }
        let tail = self.rig.fpd.client(&["tail", "--json"]);
        // Its last words, that the daemon has stopped, are no JSON.
        let mut quiet = Command::new("sh");
        quiet.args(["-c", "exec \"$@\" 2> /dev/null", "sh"]);
        quiet.arg(tail.get_program()).args(tail.get_args());
        self.tail = Some(Background::start(&mut quiet, &self.folder.path().join("tail.jsonl"))?);
        sleep(TAIL_DELAY);
        Ok(())
    }

    /// Stops the daemon and returns its last status. What is kept goes to `launches/TITLE`.
    pub fn finish(self, title: &str) -> Result<Status> {
        let Self { daemon, options, folder, tail, .. } = self;
        let status = daemon.settle()?;
        if options.keeps(Keep::Status) {
            fs::write(folder.path().join("status.json"), serde_json::to_string_pretty(&status)?)?;
            fs::write(folder.path().join("daemon.log"), daemon.log())?;
        }
        daemon.stop()?;
        if let Some(mut tail) = tail {
            tail.wait()?;
        }
        copy_files(folder.path(), &options.out().join("launches").join(title))?;
        Ok(status)
    }
}

/// The waiting that the daemon says it has saved, less what it says it has added. Older versions
/// tell only the first, or neither.
pub fn claimed_seconds(status: &Status) -> Option<f64> {
    Some(status.0["saved_seconds"].as_f64()? - status.0["lost_seconds"].as_f64().unwrap_or(0.0))
}

/// Makes the folder `to` only if there is a file for it.
fn copy_files(from: &Path, to: &Path) -> Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        fs::create_dir_all(to)?;
        fs::copy(entry.path(), to.join(entry.file_name()))?;
    }
    Ok(())
}
