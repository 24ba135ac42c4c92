//! Gets a machine ready: Debian packages, and a cache for what is slow to fetch or build.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Once;

use anyhow::{Context, Result, ensure};

use crate::command::{Run, as_root};

/// `~/.cache/fpd`. Anything in it may be deleted.
pub fn cache_dir() -> PathBuf {
    let xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let home = || env::home_dir().map(|home| home.join(".cache"));
    xdg.or_else(home).unwrap_or_else(|| crate::workspace_root().join("target")).join("fpd")
}

/// The folder `name` in the cache. `fill` makes it, once, even when several processes ask at once.
pub fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = cache_dir();
    let folder = cache.join(name);
    if folder.exists() {
        return Ok(folder);
    }
    fs::create_dir_all(&cache).with_context(|| format!("cannot create {}", cache.display()))?;
    let lock = File::create(cache.join(format!("{name}.lock")))?;
    lock.lock()?;
    if !folder.exists() {
        let partial = tempfile::Builder::new().prefix("partial-").tempdir_in(&cache)?;
        fill(partial.path()).with_context(|| format!("cannot make {}", folder.display()))?;
        fs::rename(partial.keep(), &folder)?;
    }
    Ok(folder)
}

/// Installs those of `packages` that are missing.
pub fn apt(packages: &[&str]) -> Result<()> {
    ensure!(
        Path::new("/usr/bin/apt-get").exists(),
        "this task sets itself up with apt-get, so it needs Debian or a system derived from it; \
         it would install: {}",
        packages.join(" ")
    );
    let missing: Vec<_> = packages.iter().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    apt_update();
    apt_get().args(["install", "--yes", "--no-install-recommends"]).args(missing).run()
}

/// Refreshes the package lists, once in this process.
pub fn apt_update() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        // One broken source fails the whole update, though the others' lists may do.
        if let Err(error) = apt_get().arg("update").run() {
            eprintln!("warning: {error:#}");
        }
    });
}

fn apt_get() -> Command {
    let mut apt = as_root("env");
    apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]);
    apt.args([
        "-o",
        "DPkg::Lock::Timeout=600",
        "-o",
        "Dpkg::Use-Pty=0",
        "-o",
        "Acquire::Retries=3",
    ]);
    apt.stdin(Stdio::null()).stdout(std::io::stderr());
    apt
}

fn is_installed(package: &str) -> bool {
    let query = ["--show", "--showformat=${db:Status-Status}\n", package];
    let states = Command::new("dpkg-query").args(query).read();
    states.is_ok_and(|states| states.lines().any(|state| state == "installed"))
}
