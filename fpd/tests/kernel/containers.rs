//! Containers that rootless podman and crun start, from images that are built here.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::thread;

use serde_json::Value;
use xtask::command::Run;
use xtask::dist::{Architecture, oci};
use xtask::lab::workload::{self, Paused};
use xtask::lab::{Confine, Mount, Podman, wait_until};

use crate::lab::{ALICE, Lab, MIB, Result, json_lines};

const IMAGE: &str = "localhost/server";
const SCRIPT: &str = "/bin/server pause read /lib/runtime range /lib/large 0 65536 read /app/code";

struct Runtime {
    podman: Podman,
    lab: Lab,
}

impl Runtime {
    /// With a daemon that has seen one container of the image.
    fn trained() -> Result<Self> {
        let mut lab = Lab::new()?;
        let base = lab.scratch.join("base");
        workload::install(&base.join("bin/server"))?;
        lab.file(base.join("lib/runtime"), MIB)?;
        lab.file(base.join("lib/large"), 16 * MIB)?;
        oci::layer(&base, &lab.scratch.join("base.tar"))?;
        let podman = Podman::new(&lab.scratch, &lab.scope, &lab.path("storage"), ALICE)?;
        lab.start(&[])?;
        let runtime = Self { podman, lab };
        runtime.build(MIB)?;
        runtime.evict()?;
        runtime.lab.run(|| runtime.container())?;
        Ok(runtime)
    }

    /// Builds the image on the same base, with a top layer that has code of this size.
    fn build(&self, code_bytes: u64) -> Result<()> {
        let place = |name: &str| self.lab.scratch.join(name);
        self.lab.file(place("top/app/code"), code_bytes)?;
        oci::layer(&place("top"), &place("top.tar"))?;
        let layers = &[&*place("base.tar"), &*place("top.tar")];
        let architecture = Architecture::NATIVE;
        oci::Image { name: IMAGE, architecture, layers, config: &[] }.write(&place("image.tar"))?;
        self.podman.load(&place("image.tar"))?;
        Command::new("sync").arg("--file-system").arg(self.lab.path("")).run()
    }

    fn container(&self) -> Command {
        let mut podman = self.podman.run(&["--interactive", IMAGE]);
        podman.args(SCRIPT.split(' '));
        podman
    }

    /// Where the image's runtime, large file and code lie on the host.
    fn files(&self) -> Result<[PathBuf; 3]> {
        let layers = self.podman.layers(IMAGE)?;
        let (top, base) = (&layers[0], &layers[1]);
        Ok([base.join("lib/runtime"), base.join("lib/large"), top.join("app/code")])
    }

    fn evict(&self) -> Result<()> {
        self.files()?.iter().try_for_each(|file| xtask::lab::cache::evict(file))
    }

    /// Fails unless what the script reads is cached, and little else.
    fn expect_prefetched(&self) -> Result<()> {
        let [runtime, large, code] = self.files()?;
        self.lab.expect_cached(runtime)?;
        self.lab.expect_cached(code)?;
        wait_until("the large file's start", || Ok(self.lab.cached(&large)? >= 65536))?;
        assert!(self.lab.cached(&large)? < MIB, "the page map was not used");
        Ok(())
    }

    fn expect_fresh_container_prefetched(&self) -> Result<()> {
        self.evict()?;
        let container = self.lab.hold(|| self.container())?;
        self.expect_prefetched()?;
        container.finish()
    }

    /// The jobs of the container's program.
    fn jobs(&self) -> Result<Vec<Value>> {
        self.lab.settle()?;
        let json = self.lab.fpd.client(&["explain", "--json", "server"]).read()?;
        Ok(serde_json::from_str::<Value>(&json)?["runs"].as_array().cloned().unwrap_or_default())
    }
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn podman_a_fresh_container_is_prefetched_also_after_its_top_layer_was_rebuilt() -> Result<()> {
    let runtime = Runtime::trained()?;
    runtime.expect_fresh_container_prefetched()?;
    runtime.build(MIB + MIB / 2)?;
    runtime.expect_fresh_container_prefetched()?;
    let jobs = runtime.jobs()?;
    assert!(jobs.len() == 1 && jobs[0]["uid"] == ALICE, "{jobs:?}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn podman_containers_with_automatic_user_namespaces_are_one_job() -> Result<()> {
    let Runtime { podman, lab } = &Runtime::trained()?;
    // Each range of uids gets a copy of the image's layers, so the file lies in a volume.
    lab.files("volume/data")?;
    let volume = format!("--volume={}:/volume", lab.text("volume"));
    let automatic = "--userns=auto:size=1000";
    let container = || {
        let options = ["--interactive", automatic, &volume, "--env=STEPS=pause read /volume/data"];
        podman.run(&[&options[..], &[IMAGE, "/bin/server"]].concat())
    };
    lab.evict("volume/data")?;
    lab.run(container)?;
    for _ in 0..2 {
        // A container that is only created keeps its range, so the next one gets another.
        podman.command(&["create", automatic, IMAGE, "/bin/server"]).read()?;
        lab.expect_prefetch(container, "volume/data")?;
    }

    let status = lab.settle()?;
    let programs = status.0["programs"].as_array().unwrap().iter();
    let helped = programs.filter(|it| it["program"] == "/bin/server" && it["uid"] != ALICE);
    assert!(helped.count() >= 2, "the containers had the same host uid: {}", status.0);
    let json = lab.fpd.client(&["explain", "--json", "server"]).read()?;
    let jobs = &serde_json::from_str::<Value>(&json)?["runs"];
    let is_it = |job: &Value| job["uid"] == ALICE && job["count"] == 3;
    assert!(jobs.as_array().unwrap().iter().any(is_it), "{jobs}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn podman_twenty_containers_at_once_share_one_read_and_one_job() -> Result<()> {
    let runtime = Runtime::trained()?;
    runtime.evict()?;
    let containers = thread::scope(|scope| {
        let start = |mut command: Command| scope.spawn(move || Paused::start(&mut command));
        let starting: Vec<_> = (0..20).map(|_| start(runtime.container())).collect();
        starting.into_iter().map(|thread| thread.join().unwrap()).collect::<Result<Vec<_>>>()
    })?;
    runtime.expect_prefetched()?;
    let status = runtime.lab.settle()?;
    let programs = status.0["programs"].as_array().unwrap().iter();
    let ours = programs.filter(|program| program["program"] == "/bin/server");
    let bytes: u64 = ours.map(|program| program["prefetched_bytes"].as_u64().unwrap()).sum();
    assert!((2 * MIB..6 * MIB).contains(&bytes), "{}", status.0);

    thread::scope(|scope| {
        let ending: Vec<_> = containers.into_iter().map(|it| scope.spawn(|| it.finish())).collect();
        ending.into_iter().try_for_each(|thread| thread.join().unwrap())
    })?;
    assert_eq!(runtime.jobs()?.len(), 1);
    runtime.expect_fresh_container_prefetched()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn podman_status_tail_and_explain_name_the_container() -> Result<()> {
    let runtime = Runtime::trained()?;
    let lab = &runtime.lab;
    let tails = [&["--json"][..], &["--launches"], &["--predictions"]]
        .map(|format| lab.tail(&[format, &["--program", "server"]].concat(), 0).unwrap());
    runtime.evict()?;
    let container = lab.hold(|| runtime.container())?;
    let id = runtime.podman.command(&["ps", "--format={{.ID}}"]).read()?;
    let name = format!("podman:{}", id.trim());
    runtime.expect_prefetched()?;
    container.finish()?;

    for tail in &tails {
        wait_until("tail to name it", || Ok(tail.log().contains(&name)))?;
    }
    assert!(json_lines(&tails[0].log()).iter().any(|line| line["unit"] == *name));
    assert_eq!(runtime.jobs()?[0]["unit"], *name);
    for args in [&["status"][..], &["status", "--json"], &["explain", "server"], &["explain"]] {
        let shown = lab.fpd.client(args).read()?;
        assert!(shown.contains(&name), "{args:?} does not name {name}:\n{shown}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn podman_only_root_is_shown_the_name_and_image_that_the_runtime_recorded() -> Result<()> {
    let runtime = Runtime::trained()?;
    let lab = &runtime.lab;
    // fpd reads the records of root's podman, so this one's storage is put in that place.
    let _hidden = Mount::tmpfs("/var/lib".as_ref())?;
    fs::create_dir("/var/lib/containers")?;
    std::os::unix::fs::symlink(lab.path("storage"), "/var/lib/containers/storage")?;
    let tail = lab.tail(&["--launches"], 0)?;
    runtime.evict()?;
    let container = lab.hold(|| runtime.container())?;
    let name = runtime.podman.command(&["ps", "--format={{.Names}}"]).read()?;
    let name = name.trim();
    runtime.expect_prefetched()?;
    container.finish()?;

    let in_full = format!("({name} from {IMAGE}:latest)");
    wait_until("tail to name it", || Ok(tail.log().contains(&in_full)))?;
    assert_eq!(runtime.jobs()?[0]["names"]["container"], name);
    for command in ["status", "explain"] {
        let shown = lab.fpd.client(&[command]).read()?;
        assert!(shown.contains(&in_full), "{command} does not say {in_full}:\n{shown}");
        let shown = lab.fpd.client(&[command, "--json"]).as_user(ALICE).read()?;
        assert!(shown.contains("podman:") && !shown.contains(name), "{shown}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_service_is_named_by_its_cgroup_also_when_its_launch_is_over_at_once() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("a b")?;
    let cgroup = lab.scope.path().join("system.slice/backup@home.service/payload");
    fs::create_dir_all(&cgroup)?;
    lab.command("app read a read b").in_cgroup(&cgroup).read()?;
    lab.settle()?;
    let explained = lab.fpd.client(&["explain", "app"]).read()?;
    assert!(explained.contains("backup@home.service"), "{explained}");
    Ok(())
}
