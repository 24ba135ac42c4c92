//! The limits of a launch's cgroups, and of the daemon's own.
//!
//! These use whichever version of cgroups has the controller here. A guest test covers v2.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::bail;
use rustix::fs::{major, minor};
use xtask::lab::workload::Paused;
use xtask::lab::{Cgroup, Confine, wait_for, wait_until};

use crate::lab::{Lab, MIB, Result, skipped};
use crate::slow_volume::Files;

/// A cgroup that has limits, and a child of it for processes to be in.
struct Limited {
    folder: PathBuf,
    is_v1: bool,
}

impl Limited {
    /// In v2 it lies in `cgroup`. It fails if neither version offers the controller.
    fn new(cgroup: &Cgroup, v1_name: &str, v2_file: &str) -> Result<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup")?;
        let own = memberships.lines().find_map(|line| line.split_once(&format!(":{v1_name}:/")));
        let limited = match own {
            Some((_, own)) => {
                let own = Path::new("/sys/fs/cgroup").join(v1_name).join(own);
                let folder = tempfile::Builder::new().prefix("fpd-lab-").tempdir_in(own)?.keep();
                Self { folder, is_v1: true }
            }
            None if cgroup.path().join(v2_file).exists() => {
                Self { folder: cgroup.path().into(), is_v1: false }
            }
            None => bail!("this test cannot run: our cgroup's children get no {v2_file}"),
        };
        fs::create_dir(limited.child())?;
        Ok(limited)
    }

    fn memory(cgroup: &Cgroup, bytes: u64) -> Result<Self> {
        let limited = Self::new(cgroup, "memory", "memory.max")?;
        limited.set_memory(bytes)?;
        Ok(limited)
    }

    fn set_memory(&self, bytes: u64) -> Result<()> {
        let file = if self.is_v1 { "memory.limit_in_bytes" } else { "memory.max" };
        Ok(fs::write(self.folder.join(file), bytes.to_string())?)
    }

    /// `unit` is `bps` or `iops`.
    fn set_reads(&self, device: u64, unit: &str, rate: u64) -> Result<()> {
        let device = format!("{}:{}", major(device), minor(device));
        let (file, line) = if self.is_v1 {
            (format!("blkio.throttle.read_{unit}_device"), format!("{device} {rate}"))
        } else {
            ("io.max".into(), format!("{device} r{unit}={rate}"))
        };
        Ok(fs::write(self.folder.join(file), line)?)
    }

    fn child(&self) -> PathBuf {
        self.folder.join("child")
    }

    fn start(&self, lab: &Lab, script: &str) -> Result<Paused> {
        Paused::start(lab.command(script).in_cgroup(self.child()))
    }
}

impl Drop for Limited {
    fn drop(&mut self) {
        if self.is_v1 {
            let members = fs::read_to_string(self.child().join("cgroup.procs")).unwrap_or_default();
            for pid in members.lines() {
                let _ = fs::write(self.folder.with_file_name("cgroup.procs"), pid);
            }
            for folder in [&self.child(), &self.folder] {
                let _ = wait_until("a cgroup to empty", || Ok(fs::remove_dir(folder).is_ok()));
            }
        }
    }
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_launch_that_outgrows_its_memory_limit_gets_little_and_one_that_fits_gets_all() -> Result<()> {
    let lab = Lab::running(&[])?;
    let files = Files { folder: "data", count: 32 }.make(&lab, MIB)?;
    lab.run(&*files.script("app"))?;
    let limited = Limited::memory(&lab.scope, 16 * MIB)?;
    files.evict(&lab)?;

    let paused = limited.start(&lab, &files.script("app"))?;

    assert!(skipped(&lab.settle()?, "memory_limit") > 0);
    assert!((1..=2 * MIB).contains(&files.cached(&lab)?));
    paused.finish()?;
    assert!(files.cached(&lab)? <= 18 * MIB);

    limited.set_memory(128 * MIB)?;
    files.evict(&lab)?;
    let _paused = limited.start(&lab, &files.script("app"))?;
    files.expect_cached(&lab)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_checkpoint_larger_than_the_limit_streams_ahead_of_its_reader_and_is_read_once() -> Result<()> {
    const SHARDS: u64 = 104;
    const RACED_FOR: u64 = 16;
    let lab = Lab::running(&[])?;
    let files = Files { folder: "data", count: SHARDS }.make(&lab, MIB)?;
    let steps = (0..SHARDS).map(|shard| format!(" pause read data/{shard}"));
    let script = format!("app{} pause", String::from_iter(steps));
    lab.run(&*script)?;
    let limited = Limited::memory(&lab.scope, 96 * MIB)?;

    for start in ["the first start", "a restart"] {
        files.evict(&lab)?;
        let before = lab.volume.disk.reads()?.bytes;
        let mut loader = limited.start(&lab, &script)?;
        lab.settle()?;
        // The window is smaller than what the workers race for at the start.
        for _ in 0..RACED_FOR {
            loader.advance()?;
            lab.settle()?;
        }
        let (cached, mut ready) = (files.cached(&lab)?, Vec::new());
        for shard in RACED_FOR..SHARDS {
            ready.push(lab.cached(format!("data/{shard}"))?);
            loader.advance()?;
            lab.settle()?;
            assert!(files.cached(&lab)? <= cached + 14 * MIB, "{start}, at shard {shard}");
        }
        loader.finish()?;

        let least = (SHARDS - RACED_FOR - 3) * MIB;
        assert!(ready.iter().sum::<u64>() >= least, "{start} had these bytes ready: {ready:?}");
        let read = lab.volume.disk.reads()?.bytes - before;
        assert!(read <= (SHARDS + 3) * MIB, "{start} read {read} bytes");
        lab.settle()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_launches_of_a_cgroup_get_half_its_memory_limit_between_them() -> Result<()> {
    let lab = Lab::running(&[])?;
    let names = ["a", "b", "c", "d"];
    for name in names {
        lab.file(name, 8 * MIB)?;
        lab.program(format!("{name}-app"))?;
        lab.run(&*format!("{name}-app pause read {name}"))?;
        lab.evict(name)?;
    }
    let limited = Limited::memory(&lab.scope, 24 * MIB)?;

    let mut cached = Vec::new();
    for name in names {
        let _paused = limited.start(&lab, &format!("{name}-app pause read {name}"))?;
        lab.settle()?;
        cached.push(lab.cached(name)?);
    }

    assert!(cached[0] > 7 * MIB && cached.iter().sum::<u64>() <= 12 * MIB, "{cached:?}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_plan_of_a_launcher_that_confines_its_child_comes_to_keep_the_childs_limit() -> Result<()> {
    let lab = Lab::running(&[])?;
    let files = Files { folder: "data", count: 32 }.make(&lab, MIB)?;
    let limited = Limited::memory(&lab.scope, 16 * MIB)?;
    let launcher = || {
        let enter = format!("echo 0 > {}/cgroup.procs", limited.child().display());
        let script = format!("echo paused; read _; {enter}; exec ./{}", files.script("app"));
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &script]).current_dir(lab.path("")).in_cgroup(&lab.scope);
        shell
    };
    for _ in 0..2 {
        let mut paused = lab.hold(launcher)?;
        paused.advance()?;
        lab.settle()?;
        paused.finish()?;
    }
    files.evict(&lab)?;

    let _paused = lab.hold(launcher)?;

    assert!((1..=2 * MIB).contains(&files.cached(&lab)?), "{:?}", lab.settle()?);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_launchs_limits_on_bytes_and_requests_a_second_hold_and_delay_nobody_else() -> Result<()> {
    for (unit, rate, count, bytes) in [("bps", 2 * MIB, 4, MIB), ("iops", 20, 40, 4096)] {
        let lab = Lab::running(&[])?;
        let files = Files { folder: "data", count }.make(&lab, bytes)?;
        lab.files("theirs")?;
        lab.program("other")?;
        lab.run(&*files.script("app"))?;
        lab.run("other pause read theirs")?;
        files.evict(&lab)?;
        lab.evict("theirs")?;
        let limited = Limited::new(&lab.scope, "blkio", "io.max")?;
        limited.set_reads(lab.path("").metadata()?.dev(), unit, rate)?;

        let start = Instant::now();
        let _paused = limited.start(&lab, &files.script("app"))?;
        let _other = Paused::start(&mut lab.command("other pause read theirs"))?;

        lab.expect_cached("theirs")?;
        files.expect_cached(&lab)?;
        // Two seconds' worth, of which a burst and one piece may come ahead of their time.
        assert!(start.elapsed().as_secs_f64() > 1.6, "{unit}: {:?}", start.elapsed());
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_daemon_whose_own_memory_limit_evicts_its_work_says_so() -> Result<()> {
    let lab = Lab::running(&[])?;
    let files = Files { folder: "data", count: 96 }.make(&lab, MIB)?;
    lab.run(&*files.script("app"))?;
    files.evict(&lab)?;
    // In v1 what it has allocated so far stays charged to its former cgroup.
    let limited = Limited::memory(lab.daemon().cgroup(), 64 * MIB)?;
    fs::write(limited.child().join("cgroup.procs"), lab.daemon().pid().to_string())?;

    let paused = lab.hold(&*files.script("app"))?;
    // A file that has lost only some of its pages shows that when a worker looks at it again.
    let resident = wait_for("the daemon to find what was evicted", || {
        let evicted = lab.settle()?.count("evicted_bytes");
        let resident = files.cached(&lab)?;
        Ok((evicted + resident >= 94 * MIB).then_some(resident))
    })?;
    paused.finish()?;

    let status = lab.settle()?;
    assert!(resident < 64 * MIB, "{resident}");
    assert!(status.count("useful_bytes") <= resident + 2 * MIB, "{resident}, {status:?}");
    assert!(status.count("evicted_bytes") >= 30 * MIB, "{status:?}");
    assert!(status.0["problems"].to_string().contains("own memory limit of 64"), "{status:?}");
    Ok(())
}
