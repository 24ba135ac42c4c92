//! Running other programs, with errors that name the command.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Runs a [`Command`] and takes any exit status but 0 as an error.
pub trait Run {
    /// Runs with our own standard streams, unless others were set.
    fn run(&mut self) -> Result<()>;

    /// Runs without input and returns standard output. Standard error shows only on failure.
    fn read(&mut self) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.status().with_context(|| format!("cannot start `{}`", words(self)))?;
        ensure!(status.success(), "`{}` failed ({status})", words(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stdin(Stdio::null()).output();
        let output = output.with_context(|| format!("cannot start `{}`", words(self)))?;
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        let stderr = String::from_utf8_lossy(&output.stderr);
        let status = output.status;
        ensure!(status.success(), "`{}` failed ({status}):\n{stdout}{stderr}", words(self));
        Ok(stdout)
    }
}

fn words(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// `program`, through sudo when we are not root. sudo clears the environment: run `env` to set one.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg("--").arg(program);
    sudo
}

/// The cargo that started us, in the workspace's root.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(crate::workspace_root());
    forget_package(&mut cargo);
    cargo
}

/// `cargo run` describes xtask's package in the environment. Build scripts that watch it would be
/// rerun at each change between a build by hand and a build by us.
fn forget_package(cargo: &mut Command) {
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
    }
}

/// A program of Debian's Rust, such as `cargo`, in the workspace's root. Debian has targets that
/// rustup may not have installed.
pub fn debian_rust(program: &str) -> Result<Command> {
    let mut command = Command::new(Path::new("/usr/bin").join(program));
    command.current_dir(crate::workspace_root());
    command.env("PATH", first_on_path("/usr/bin")?).env("CARGO", "/usr/bin/cargo");
    for inherited in ["RUSTC", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH"] {
        command.env_remove(inherited);
    }
    forget_package(&mut command);
    Ok(command)
}

/// `PATH`, with `folder` put first.
pub fn first_on_path(folder: &str) -> Result<OsString> {
    let path = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths(std::iter::once(folder.into()).chain(env::split_paths(&path)))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_names_the_command_its_status_and_its_complaint() {
        let error = Command::new("sh").args(["-c", "echo $((6*7)) >&2; exit 3"]).read();
        let error = error.unwrap_err().to_string();
        assert!(error.starts_with("`sh -c echo"), "{error}");
        assert!(error.ends_with("(exit status: 3):\n42\n"), "{error}");
    }
}
