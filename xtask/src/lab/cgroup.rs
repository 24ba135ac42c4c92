//! A cgroup of our own: the scope of a trace, and the leash on every process that we start.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::wait::PATIENCE;

/// Waits for its input to close, which also happens when we are killed.
const REAPER: &str = r#"
    read -r _
    echo 1 > "$1/cgroup.kill"
    for _ in $(seq 1000); do
        find "$1" -depth -type d -delete 2> /dev/null && exit
        sleep 0.01
    done
    echo "cannot remove $1" >&2
"#;

/// A new cgroup v2. Dropping it kills what is left inside.
pub struct Cgroup {
    path: PathBuf,
    reaper: Child,
}

impl Cgroup {
    pub fn new() -> Result<Self> {
        Self::below(&own_cgroup()?)
    }

    pub fn below(parent: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("fpd-lab-").tempdir_in(parent);
        let path = folder.with_context(|| format!("cannot write to {}", parent.display()))?.keep();
        let mut reaper = Command::new("sh");
        reaper.args(["-c", REAPER, "reaper"]).arg(&path).current_dir("/");
        // In its own process group, it outlives a Ctrl-C.
        reaper.stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0);
        Ok(Self { reaper: reaper.spawn()?, path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns once no member of these runs. The kernel's notice of that can take 10 ms, so it polls.
    pub fn freeze(cgroups: &[&Self]) -> Result<()> {
        cgroups.iter().try_for_each(|it| fs::write(it.path.join("cgroup.freeze"), "1"))?;
        let start = Instant::now();
        for cgroup in cgroups {
            while !fs::read_to_string(cgroup.path.join("cgroup.events"))?.contains("frozen 1") {
                ensure!(start.elapsed() < PATIENCE, "{} does not freeze", cgroup.path.display());
                sleep(Duration::from_micros(20));
            }
        }
        Ok(())
    }

    pub fn thaw(&self) -> Result<()> {
        Ok(fs::write(self.path.join("cgroup.freeze"), "0")?)
    }

    /// The processor time of all its members, past and present.
    pub fn cpu_time(&self) -> Result<Duration> {
        let stat = fs::read_to_string(self.path.join("cpu.stat"))?;
        let usage = stat.lines().find_map(|line| line.strip_prefix("usage_usec "));
        Ok(Duration::from_micros(usage.context("no usage in cpu.stat")?.parse()?))
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // Waiting closes the reaper's input first.
        let _ = self.reaper.wait();
    }
}

/// Our folder in the v2 hierarchy, which hybrid systems do not mount at the usual place.
fn own_cgroup() -> Result<PathBuf> {
    let mounts = fs::read_to_string("/proc/thread-self/mountinfo")?;
    let mount = mounts.lines().find(|line| line.contains(" - cgroup2 "));
    let mount =
        mount.and_then(|line| line.split(' ').nth(4)).context("cgroup v2 is not mounted")?;
    let memberships = fs::read_to_string("/proc/self/cgroup")?;
    let own = memberships.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let own = Path::new(mount).join(own);
    // A container may mount only its own part of the hierarchy.
    Ok(if own.is_dir() { own } else { mount.into() })
}
