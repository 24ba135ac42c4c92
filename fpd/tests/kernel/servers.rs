//! Real FUSE servers, with and without their caches. Each serves a folder of ours, with no network.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::{Background, Confine, Mount, Speed, wait_until};

use crate::lab::{ALICE, Lab, MIB, Result, skipped};
use crate::slow_volume::{Files, SlowVolume};

mod lazy_images;

const FILES: Files = Files { folder: "remote", count: 24 };
const BYTES: u64 = 256 << 10;

/// Serves a folder of the lab at `remote`.
struct Server {
    process: Background,
    point: std::path::PathBuf,
}

impl Server {
    fn sshfs(lab: &Lab, folder: &str, options: &str) -> Result<Self> {
        let instead_of_ssh = lab.scratch.join("sftp");
        lab.script(&instead_of_ssh, "#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n")?;
        let options = format!("ssh_command={},allow_other{options}", instead_of_ssh.display());
        let source = format!("unused:{}", lab.text(folder));
        Self::start(lab, Command::new("sshfs").args(["-f", "-o", &options, &source]))
    }

    /// Its cache starts out empty.
    fn rclone(lab: &Lab, folder: &str, cache_mode: &str) -> Result<Self> {
        let cache = tempfile::tempdir_in(lab.scratch.path())?.keep();
        let mut rclone = Command::new("rclone");
        rclone.args(["mount", "--config=", "--allow-other", "--vfs-cache-mode", cache_mode]);
        Self::start(lab, rclone.arg("--cache-dir").arg(cache).arg(lab.path(folder)))
    }

    fn start(lab: &Lab, command: &mut Command) -> Result<Self> {
        let point = lab.path("remote");
        fs::create_dir_all(&point)?;
        let below = point.metadata()?.dev();
        let mut process = Background::start(command.arg(&point), &lab.scratch.join("server.log"))?;
        wait_until("the server to mount", || {
            anyhow::ensure!(process.exited()?.is_none(), "the server failed:\n{}", process.log());
            Ok(point.metadata()?.dev() != below)
        })?;
        Ok(Self { process, point })
    }

    /// A running total of what it has read, from files and pipes.
    fn bytes_read(&self) -> Result<u64> {
        let io = fs::read_to_string(format!("/proc/{}/io", self.process.pid()))?;
        Ok(io.split_whitespace().nth(1).unwrap_or_default().parse()?)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.point, rustix::mount::UnmountFlags::DETACH);
    }
}

fn lab_with_content() -> Result<Lab> {
    let mut lab = Lab::new()?;
    FILES.at("content").make(&lab, BYTES)?;
    lab.configure(&[&format!("include.mounts = [{:?}]", lab.path("remote"))])?;
    lab.start(&[])?;
    Ok(lab)
}

/// The server reads from the page cache, so a second read is no faster than the first.
fn stops_and_says_why(server: impl Fn(&Lab) -> Result<Server>) -> Result<()> {
    let lab = lab_with_content()?;
    let server = server(&lab)?;
    let served_for_a_launch = || -> Result<u64> {
        let before = server.bytes_read()?;
        lab.hold(&*FILES.script("app"))?.finish()?;
        lab.settle()?;
        Ok(server.bytes_read()? - before)
    };
    let unaided = served_for_a_launch()?;

    // On a loaded machine, chance can pass for a gain until the next trial.
    wait_until("prefetching to stop", || {
        let served = served_for_a_launch()?;
        Ok(served < unaided * 3 / 2 && lab.settle()?.0["stopped_mounts"][0].is_object())
    })?;

    let status = lab.settle()?;
    assert!(skipped(&status, "no_gain") > 0 && status.count("useful_bytes") == 0, "{status:?}");
    let told = lab.fpd.client(&["status"]).read()?;
    assert!(told.contains(&format!("on {}: each open drops", lab.text("remote"))), "{told}");
    assert!(!lab.fpd.client(&["status"]).as_user(ALICE).read()?.contains(&lab.text("remote")));
    Ok(())
}

/// Expects that a launch which fpd has had time for takes next to nothing from the server's slow
/// disk. `between` runs before the launch goes on.
fn spares_the_slow_disk(
    server: impl Fn(&Lab) -> Result<Server>,
    between: impl Fn(&Lab) -> Result<()>,
) -> Result<()> {
    let lab = lab_with_content()?;
    let slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    server(&lab).and_then(|_server| lab.run(&*FILES.script("app")))?;
    let _server = server(&lab)?;
    FILES.at("slow").evict(&lab)?;

    let paused = lab.hold(&*FILES.script("app"))?;
    slow.disk.await_rest()?;
    between(&lab)?;
    let before = slow.disk.bytes_read()?;
    paused.finish()?;

    let read = slow.disk.bytes_read()? - before;
    let status =
        lab.daemon().status_when("a helped launch", |it| it.count("launches_helped") > 0)?;
    assert!(read <= FILES.count * BYTES / 3, "the launch read {read} bytes itself: {status:?}");
    assert_eq!(status.0["stopped_mounts"], serde_json::json!([]));
    Ok(())
}

fn empty_the_cache_of_the_servers_disk(lab: &Lab) -> Result<()> {
    FILES.at("slow").evict(lab)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn sshfs_without_a_cache_is_left_alone() -> Result<()> {
    stops_and_says_why(|lab| Server::sshfs(lab, "content", ""))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn rclone_without_a_cache_is_left_alone() -> Result<()> {
    stops_and_says_why(|lab| Server::rclone(lab, "content", "off"))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn sshfs_with_the_kernels_cache_gains() -> Result<()> {
    let server = |lab: &Lab| Server::sshfs(lab, "slow", ",kernel_cache");
    spares_the_slow_disk(server, empty_the_cache_of_the_servers_disk)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn sshfs_gains_from_the_page_cache_of_a_server_with_a_slow_disk() -> Result<()> {
    spares_the_slow_disk(|lab| Server::sshfs(lab, "slow", ""), |_| Ok(()))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn rclone_with_its_own_cache_gains() -> Result<()> {
    let server = |lab: &Lab| Server::rclone(lab, "slow", "full");
    spares_the_slow_disk(server, empty_the_cache_of_the_servers_disk)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_fuse_layer_that_only_the_launch_has_mounted_needs_its_opt_in_too() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    lab.files("content/data")?;
    ["empty", "merged"].into_iter().try_for_each(|name| fs::create_dir(lab.path(name)))?;
    let launch = |lab: &Lab| -> Result<(u64, u64)> {
        let in_own_namespace = || {
            // SAFETY: the descriptor table stays shared.
            unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }?;
            let _server = Server::sshfs(lab, "content", ",kernel_cache")?;
            let options = format!("lowerdir={}:{}", lab.text("remote"), lab.text("empty"));
            let _overlay = Mount::new("overlay", "overlay", &lab.path("merged"), &options)?;
            lab.run("app pause read merged/data")?;
            let cached = lab.prefetched("app pause read merged/data", "merged/data")?;
            Ok((cached, skipped(&lab.settle()?, "filesystem")))
        };
        std::thread::scope(|scope| scope.spawn(in_own_namespace).join().expect("it panicked"))
    };
    assert!(matches!(launch(&lab)?, (0, 1..)));

    lab.configure(&[&format!("include.mounts = [{:?}]", lab.path("remote"))])?;
    lab.start(&[])?;
    assert!(launch(&lab)?.0 > MIB / 2);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn pages_that_the_kernel_drops_during_a_launch_are_not_taken_for_a_backups() -> Result<()> {
    let lab = lab_with_content()?;
    let _server = Server::sshfs(&lab, "content", "")?;
    lab.file("content/twice", MIB)?;

    lab.run("app read remote/twice read remote/twice")?;

    lab.save()?;
    let model = std::process::Command::new("zstdcat").arg(lab.fpd.model()).output()?.stdout;
    let jobs = crate::lab::json_lines(&String::from_utf8(model)?);
    let mut entries = jobs.iter().filter_map(|job| job["entries"].as_array()).flatten();
    let entry = entries.find(|entry| entry["path"] == *lab.text("remote/twice"));
    const DISCARDED: u64 = 1 << 7;
    assert_eq!(entry.map(|it| it["traits"].as_u64().unwrap_or(0) & DISCARDED), Some(0));
    Ok(())
}
