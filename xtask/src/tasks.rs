//! The everyday tasks: run, test, package, and look around in a guest.

use std::ffi::OsString;
use std::io::{self, BufRead};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::{env, thread};

use anyhow::{Context, Result};

use crate::command::{Run, as_root, cargo, is_root};
use crate::guest::{self, Init, Kernel, Machine};
use crate::{dist, setup, workspace_root};

/// The tools that tests on the host's own kernel use.
const TEST_PACKAGES: &[&str] = &[
    "btrfs-progs",
    "crun",
    "curl",
    "e2fsprogs",
    "fuse3",
    "g++",
    "gunicorn",
    "libcap2-bin",
    "openssh-sftp-server",
    "podman",
    "rclone",
    "squashfs-tools",
    "sshfs",
    "strace",
    "sudo",
    "tmux",
    "uidmap",
    "xfsprogs",
    "zstd",
];

/// Builds the optimised binary, and returns its path.
pub fn build_release() -> Result<PathBuf> {
    let messages = cargo()
        .args(["build", "--release", "--locked", "--package", "fpd", "--bin", "fpd"])
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit())
        .read()?;
    messages
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .context("cargo named no binary")
}

/// Becomes the daemon, so that signals and the exit status are its own.
pub fn run(args: &[OsString]) -> Result<()> {
    Err(as_root(build_release()?).arg("run").args(args).exec()).context("cannot start fpd as root")
}

/// Builds the Debian package alone, and returns its path.
pub fn dist() -> Result<PathBuf> {
    let folder = workspace_root().join("target/dist");
    dist::deb::build(&build_release()?, env!("CARGO_PKG_VERSION"), "xz", &folder)
}

/// Packages the published crates, and builds them from those packages. It does so for arm64, where
/// the tests have compiled the same dependencies already.
pub fn check_crates() -> Result<()> {
    let crates = ["--package", "fpd-common", "--package", "fpd", "--allow-dirty"];
    guest::arm64::cargo("package")?.args(crates).run()
}

/// Installs and fetches all that the tests need.
pub fn prepare() -> Result<()> {
    setup::apt(&[TEST_PACKAGES, dist::PACKAGES, guest::PACKAGES, guest::arm64::PACKAGES].concat())?;
    guest::prepare()
}

/// Runs every test. `args` go to the test harness.
pub fn test(args: &[OsString]) -> Result<()> {
    let cargo_test = || {
        let mut cargo = cargo();
        cargo.args(["test", "--workspace", "--locked", "--no-fail-fast"]);
        cargo
    };
    if !is_root() {
        // Asks for the password before the compiler's output can bury the prompt.
        as_root("true").run()?;
    }
    // As root, so that the cache is the one that the root tests will look in.
    let mut prepare = as_root(env::current_exe()?);
    let prepared = thread::spawn(move || prepare.arg("prepare").run());
    let built = cargo_test().arg("--no-run").run();
    prepared.join().expect("waiting for a command does not panic")?;
    built?;

    if is_root() {
        return cargo_test().args(["--", "--include-ignored"]).args(args).run();
    }
    // cargo itself stays unprivileged, so that root comes to own nothing in `target`.
    let plain = cargo_test().arg("--").args(args).run();
    let runner = "target.'cfg(unix)'.runner = ['sudo', '--']";
    cargo_test().args(["--tests", "--config", runner, "--", "--ignored"]).args(args).run()?;
    plain
}

/// Boots a guest, and runs each line of our input there.
pub fn shell(kernel: Kernel, init: Init, files: Vec<PathBuf>) -> Result<()> {
    let mut guest = Machine { kernel, init, packages: &[], files }.boot()?;
    eprintln!("The guest is up. Each line is a script of its own.");
    for line in io::stdin().lock().lines() {
        match line?.trim() {
            "reboot" => guest.reboot()?,
            script => {
                let (status, output) = guest.try_sh(script)?;
                println!("{output}\n[exit status {status}]");
            }
        }
    }
    Ok(())
}
