//! Running fpd as its users do: through its command line.

use std::ffi::OsString;
use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::Signal;
use serde::Serialize;
use serde_json::Value;

use super::{Background, Cgroup, wait_for, wait_until};
use crate::command::Run;

/// An fpd binary with a configuration, state and socket of its own, all in one folder.
#[derive(Clone)]
pub struct Fpd {
    binary: PathBuf,
    folder: PathBuf,
    /// The words that start fpd where the daemon runs.
    launcher: Vec<OsString>,
}

impl Fpd {
    pub fn new(binary: &Path, folder: &Path) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let launcher = vec![binary.into()];
        let fpd = Self { binary: binary.into(), folder: folder.into(), launcher };
        fpd.configure("")?;
        Ok(fpd)
    }

    /// Has the daemon run inside `root`, which must show our folder. The binary and its libraries
    /// are copied to the folder, so that starting reads nothing from the root's own filesystem.
    pub fn inside(mut self, root: &Path) -> Result<Self> {
        let copy = |from: &Path| -> Result<PathBuf> {
            let to = self.folder.join(from.file_name().context("a nameless file")?);
            fs::copy(from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
            Ok(to)
        };
        self.launcher = vec!["chroot".into(), root.into()];
        for line in Command::new("ldd").arg(&self.binary).read()?.lines() {
            let Some(library) = line.split_whitespace().find(|word| word.starts_with('/')) else {
                continue;
            };
            let library = copy(Path::new(library))?;
            if !line.contains("=>") {
                let folder = self.folder.clone().into();
                self.launcher.extend([library.into(), "--library-path".into(), folder]);
            }
        }
        self.binary = copy(&self.binary)?;
        self.launcher.push(self.binary.clone().into());
        Ok(self)
    }

    /// Has the daemon load `library` first.
    pub fn preloading(mut self, library: &Path) -> Self {
        let mut setting = OsString::from("LD_PRELOAD=");
        setting.push(library);
        self.launcher.splice(..0, ["env".into(), setting]);
        self
    }

    pub fn binary(&self) -> &Path {
        &self.binary
    }

    pub fn config(&self) -> PathBuf {
        self.folder.join("fpd.toml")
    }

    pub fn state(&self) -> PathBuf {
        self.folder.join("state")
    }

    pub fn model(&self) -> PathBuf {
        self.state().join("model")
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join("fpd.sock")
    }

    /// Writes the configuration file.
    pub fn configure(&self, toml: &str) -> Result<()> {
        Ok(fs::write(self.config(), toml)?)
    }

    /// `fpd ARGS`.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        // The tests may themselves have been started through sudo.
        command.args(args).env_remove("SUDO_UID");
        command
    }

    /// `fpd ARGS`, talking to our daemon.
    pub fn client(&self, args: &[&str]) -> Command {
        let mut command = self.command(args);
        command.arg("--socket").arg(self.socket());
        command
    }

    /// `fpd model ARGS`, on our state.
    pub fn model_command(&self, args: &[&str]) -> Command {
        let mut command = self.launch("model");
        command.args(args).arg("--state-dir").arg(self.state());
        command
    }

    /// `fpd run ARGS`, tracing only `scope`.
    pub fn run_command(&self, scope: &Cgroup, args: &[&str]) -> Command {
        let mut command = self.launch("run");
        command.args(args);
        command.arg("--config").arg(self.config()).arg("--state-dir").arg(self.state());
        command.arg("--socket").arg(self.socket()).arg("--cgroup").arg(scope.path());
        command
    }

    /// `fpd SUBCOMMAND`, where the daemon runs.
    pub fn launch(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.launcher[0]);
        command.args(&self.launcher[1..]).arg(subcommand);
        command
    }

    /// Starts `fpd run ARGS`, and returns once it is tracing.
    pub fn start(&self, scope: &Cgroup, args: &[&str]) -> Result<Daemon> {
        let mut command = self.run_command(scope, args);
        let process = Background::start(&mut command, &self.folder.join("log"))?;
        let mut daemon = Daemon { fpd: self.clone(), process };
        wait_until("the daemon to start", || {
            if let Some(exit) = daemon.exited()? {
                bail!("the daemon did not start ({exit}):\n{}", daemon.log());
            }
            Ok(self.socket().exists() && daemon.status().is_ok())
        })?;
        Ok(daemon)
    }
}

/// A running daemon.
pub struct Daemon {
    fpd: Fpd,
    process: Background,
}

impl Daemon {
    /// The daemon takes in all pending events before it answers.
    pub fn status(&self) -> Result<Status> {
        let json = self.fpd.client(&["status", "--json"]).read();
        let json = json.with_context(|| format!("the daemon's log:\n{}", self.log()))?;
        Ok(Status(serde_json::from_str(&json)?))
    }

    /// The first status for which `holds`.
    pub fn status_when(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Result<Status> {
        let mut last = Value::Null;
        let status = wait_for(what, || {
            let status = self.status()?;
            last = status.0.clone();
            Ok(holds(&status).then_some(status))
        });
        status.with_context(|| format!("the last status: {last}\nthe log:\n{}", self.log()))
    }

    /// Returns once all that has happened so far has been acted on.
    pub fn settle(&self) -> Result<Status> {
        self.status_when("the daemon's queue to empty", |status| status.count("queued") == 0)
    }

    /// Returns once the hooks that sleep are detached.
    pub fn await_sleep(&self) -> Result<Status> {
        self.status_when("the probes to fall asleep", |status| status.0["probes"] == "asleep")
    }

    /// Has it save and exit.
    pub fn stop(mut self) -> Result<()> {
        let exit = self.end(Signal::TERM)?;
        ensure!(exit.success(), "the daemon failed ({exit}):\n{}", self.log());
        Ok(())
    }
}

impl Drop for Daemon {
    /// Adds to the output of a test that fails.
    fn drop(&mut self) {
        if std::thread::panicking() {
            let status = self.status().map(|status| status.0.to_string());
            eprintln!(
                "the daemon's status: {}\nits log:\n{}",
                status.unwrap_or_default(),
                self.log()
            );
        }
    }
}

impl Deref for Daemon {
    type Target = Background;

    fn deref(&self) -> &Background {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Background {
        &mut self.process
    }
}

/// What `fpd status --json` printed.
#[derive(Clone, Debug, Serialize)]
pub struct Status(pub Value);

impl Status {
    /// The counter at `path`, such as `events` or `model/runs`.
    ///
    /// # Panics
    /// If there is none: a misspelt name must not pass for zero.
    pub fn count(&self, path: &str) -> u64 {
        let count = self.0.pointer(&format!("/{path}")).and_then(Value::as_u64);
        count.unwrap_or_else(|| panic!("no counter {path} in {}", self.0))
    }
}
