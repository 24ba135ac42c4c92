//! Builds and drives the scriptable program of `examples/workload.rs`.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::command::Run;

pub const SOURCE: &str = include_str!("../../examples/workload.rs");

/// Puts the program at `path`. It is linked statically, so it runs in any root and opens nothing
/// but what its script names.
pub fn install(path: &Path) -> Result<()> {
    let built = super::cached("workload", SOURCE, |folder| {
        fs::write(folder.join("workload.rs"), SOURCE)?;
        let beside_cargo = Path::new(env!("CARGO")).with_file_name("rustc");
        let rustc = if beside_cargo.exists() { beside_cargo } else { "rustc".into() };
        Command::new(rustc)
            .args(["--edition=2024", "-O", "-Cstrip=symbols", "-Ctarget-feature=+crt-static"])
            .arg("workload.rs")
            .current_dir(folder)
            .run()
    })?;
    // Were we to write it, a fork on another thread could inherit the descriptor: ETXTBSY at exec.
    Command::new("install")
        .args(["-D", "--preserve-timestamps"])
        .arg(built.join("workload"))
        .arg(path)
        .run()
}

/// A workload that stands at a `pause` step.
pub struct Paused {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Paused {
    /// Runs `command` up to its first pause.
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().context("no output")?);
        let mut paused = Self { child, output };
        paused.reach_pause()?;
        Ok(paused)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Runs on to the next pause.
    pub fn advance(&mut self) -> Result<()> {
        self.child.stdin.as_mut().context("no input")?.write_all(b"\n")?;
        self.reach_pause()
    }

    /// Runs to the end, through any further pauses.
    pub fn finish(mut self) -> Result<()> {
        drop(self.child.stdin.take());
        io::copy(&mut self.output, &mut io::sink())?;
        let exit = self.child.wait()?;
        ensure!(exit.success(), "the workload failed ({exit})");
        Ok(())
    }

    fn reach_pause(&mut self) -> Result<()> {
        let mut line = String::new();
        self.output.read_line(&mut line)?;
        ensure!(line == "paused\n", "the workload did not pause, and printed {line:?}");
        Ok(())
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
