//! Containers with user namespaces, and sandboxes with mounts of their own.

use std::fs;
use std::process::{Command, Stdio};

use rustix::fs::inotify;
use serde_json::Value;
use xtask::command::Run;
use xtask::lab::workload::Paused;
use xtask::lab::{Confine, wait_until};

use crate::lab::{ALICE, Lab, Result};

/// A user namespace that maps 65,536 uids from `first` on, for as long as the result lives.
fn user_namespace(lab: &Lab, first: u32, maker: u32) -> Result<Paused> {
    let mut unshare = Command::new("unshare");
    unshare.arg("--user").arg(lab.path("app")).arg("pause").as_user(maker);
    let holder = Paused::start(&mut unshare)?;
    for map in ["uid_map", "gid_map"] {
        fs::write(format!("/proc/{}/{map}", holder.pid()), format!("0 {first} 65536"))?;
    }
    Ok(holder)
}

/// `/server` in the lab's folder `image`, as root of that namespace.
fn pod(lab: &Lab, namespace: &Paused, steps: &str) -> Command {
    let mut nsenter = Command::new("nsenter");
    nsenter.args(["--user", "--target", &namespace.pid().to_string()]);
    nsenter.arg(format!("--root={}", lab.text("image"))).arg("/server");
    nsenter.env("STEPS", steps).in_cgroup(&lab.scope);
    nsenter
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn pods_with_new_host_uids_are_one_job_and_are_read_for_with_their_own_rights() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.program("image/server")?;
    lab.files("image/code image/secret")?;
    let first_uid = |pod: u32| (100 + pod) << 16;
    lab.restrict("image/secret", first_uid(0), 0o600)?;
    lab.evict("image/code image/secret")?;
    let teacher = user_namespace(&lab, first_uid(0), 0)?;
    lab.run(|| pod(&lab, &teacher, "read /code read /secret"))?;

    // A runtime makes the namespace as root, or as the first uid of the pod's range.
    for (number, maker) in [(1, 0), (2, first_uid(2))] {
        let uid = first_uid(number);
        let namespace = user_namespace(&lab, uid, maker)?;
        let tail = lab.tail(&["--json"], uid)?;
        lab.evict("image/secret")?;
        lab.expect_prefetch(|| pod(&lab, &namespace, "pause read /code"), "image/code")?;
        assert_eq!(lab.cached("image/secret")?, 0);

        wait_until("tail to show the prefetch", || Ok(tail.log().contains("/code")))?;
        let mut explain = lab.fpd.client(&["explain", "--json"]);
        let explained = explain.as_user(uid).stderr(Stdio::null()).output()?.stdout;
        let told = tail.log() + &String::from_utf8(explained)?;
        assert!(!told.contains("secret"), "{told}");
    }
    let explained = lab.fpd.client(&["explain", "--json", "server"]).read()?;
    let jobs = &serde_json::from_str::<Value>(&explained)?["runs"];
    let jobs = jobs.as_array().unwrap();
    assert!(jobs.len() < 3 && jobs.iter().all(|job| job["uid"] == 0), "{jobs:?}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_container_under_a_new_uid_gets_the_images_public_files_and_no_decoy() -> Result<()> {
    let lab = Lab::running(&[])?;
    for image in ["image", "decoys"] {
        lab.program(format!("{image}/server"))?;
        lab.files(&format!("{image}/code"))?;
    }
    Command::new("touch").args(["-d", "2020-02-02"]).arg(lab.path("decoys/code")).run()?;
    let container = |image: &str, uid: u32| {
        let mut command = Command::new("/server");
        command.env("STEPS", "pause read /code");
        command.in_cgroup(&lab.scope).in_root(&lab.path(image)).as_user(uid);
        command
    };
    lab.evict("image/code")?;
    lab.run(|| container("image", 1 << 20))?;

    lab.expect_prefetch(|| container("image", 2 << 20), "image/code")?;

    let watcher = inotify::init(inotify::CreateFlags::NONBLOCK)?;
    inotify::add_watch(&watcher, lab.path("decoys/code"), inotify::WatchFlags::OPEN)?;
    let _paused = lab.hold(|| container("decoys", 3 << 20))?;
    assert_eq!(rustix::io::read(&watcher, &mut [0; 256]), Err(rustix::io::Errno::AGAIN));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_folder_that_is_covered_in_a_sandbox_is_not_taught_as_the_hosts() -> Result<()> {
    let as_alice = format!("setpriv --reuid={ALICE} --regid={ALICE} --clear-groups");
    let cover = "mount --bind open closed";
    for sandbox in [
        format!("{as_alice} unshare --map-root-user --mount sh -c '{cover}; exec ./app'"),
        // As a setuid helper or a login module sets one up.
        format!("unshare --mount sh -c '{cover}; exec {as_alice} ./app'"),
    ] {
        let lab = Lab::running(&[])?;
        lab.files("open/data closed/data")?;
        let mut touch = Command::new("touch");
        touch.arg("-r").arg(lab.path("open/data")).arg(lab.path("closed/data")).run()?;
        lab.restrict("closed", 0, 0o700)?;
        lab.evict("open/data")?;
        let sandboxed = || {
            let mut shell = Command::new("sh");
            shell.args(["-c", &sandbox]).env("STEPS", "pause read closed/data");
            shell.current_dir(lab.path("")).in_cgroup(&lab.scope);
            shell
        };

        lab.expect_learned(sandboxed, "open/data")?;

        assert_eq!(lab.prefetched("app pause", "closed/data")?, 0, "{sandbox}");
    }
    Ok(())
}
