//! Real containerd and stargz-snapshotter, with a registry to pull from.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub use self::registry::{Link, Registry};
pub use self::tools::Tools;
use crate::command::Run;
use crate::lab::{Background, Cgroup, Mount, Scratch, wait_until};
use crate::setup;

mod registry;
mod tools;

const CONTAINERD: &str = "/run/containerd/containerd.sock";
const SNAPSHOTTER: &str = "/run/snapshotter.sock";

/// How containerd gets an image's files.
#[derive(Clone, Copy, PartialEq)]
pub enum Pull {
    Lazy,
    Full,
}

/// A machine that has never seen an image. Only one can exist in a mount namespace at a time.
pub struct Node<'a> {
    tools: &'a Tools,
    /// The containers' cgroup, from the top of its hierarchy.
    scope: PathBuf,
    _containerd: Background,
    snapshotter: Background,
    /// Unmounting it takes all layers with it, so that `_disk` can be deleted.
    folder: Mount,
    _run: Mount,
    _disk: TempDir,
}

impl<'a> Node<'a> {
    /// The daemons and the containers all run within `scope`.
    pub fn start(tools: &'a Tools, scratch: &Scratch, scope: &Cgroup) -> Result<Self> {
        let disk = tempfile::Builder::new().prefix("node-").tempdir_in(setup::cache_dir())?;
        let folder = Mount::bind(disk.path(), &scratch.join("node"))?;
        // containerd and runc have paths in /run that cannot be set.
        let run = Mount::tmpfs(Path::new("/run"))?;
        let path = |name: &str| folder.path().join(name);
        let start = |command: &mut Command, log: &str, socket: &str| -> Result<Background> {
            let mut process =
                Background::start_in(Cgroup::below(scope.path())?, command, &path(log))?;
            await_socket(&mut process, Path::new(socket))?;
            Ok(process)
        };
        let mut command = tools.command("snapshotter")?;
        let snapshotter =
            start(command.arg(path("stargz")).arg(SNAPSHOTTER), "stargz.log", SNAPSHOTTER)?;
        fs::write(path("containerd.toml"), configuration(&path("containerd")))?;
        let mut command = tools.command("containerd")?;
        command.arg("--config").arg(path("containerd.toml"));
        let containerd = start(&mut command, "containerd.log", CONTAINERD)?;
        let top = scope.path().ancestors().take_while(|it| it.join("cgroup.procs").exists()).last();
        let scope = scope.path().strip_prefix(top.context("the scope is no cgroup")?)?.into();
        Ok(Self {
            tools,
            scope,
            _containerd: containerd,
            snapshotter,
            folder,
            _run: run,
            _disk: disk,
        })
    }

    /// containerd's client, with stargz's further commands.
    pub fn ctr(&self, args: &[&str]) -> Result<Command> {
        let mut ctr = self.tools.command("ctr-remote")?;
        ctr.args(["--address", CONTAINERD]).args(args).env("TMPDIR", self.folder.path());
        Ok(ctr)
    }

    /// A path on the node's disk.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn pull(&self, image: &str, pull: Pull) -> Result<()> {
        let action = if pull == Pull::Lazy { "rpull" } else { "pull" };
        self.ctr(&["images", action, "--plain-http", image])?.read()?;
        // The snapshotter falls back to a full pull without failing.
        let log = self.snapshotter.log();
        ensure!(!log.contains("remote-snapshot-prepared=false"), "the pull was not lazy:\n{log}");
        Ok(())
    }

    /// Runs a new container to its end.
    pub fn run(&self, image: &str, pull: Pull, words: &[&str]) -> Result<()> {
        let snapshotter = if pull == Pull::Lazy { "stargz" } else { "overlayfs" };
        let id = format!("fpd-lab-{}", std::process::id());
        let mut ctr = self.ctr(&["run", "--rm", "--snapshotter", snapshotter, "--cgroup"])?;
        ctr.arg(Path::new("/").join(&self.scope).join(&id));
        ctr.args([image, &id]).args(words).read().map(drop)
    }

    pub fn snapshotter_cpu(&self) -> Result<Duration> {
        self.snapshotter.cgroup().cpu_time()
    }
}

impl Drop for Node<'_> {
    fn drop(&mut self) {
        // After a failure, runc has to remove the cgroups of what still runs.
        let ctr = |args: &[&str]| self.ctr(args).and_then(|mut ctr| ctr.read()).unwrap_or_default();
        for task in ctr(&["tasks", "list", "--quiet"]).lines() {
            ctr(&["tasks", "delete", "--force", task]);
        }
        // runc also makes the scope in each hierarchy of cgroup v1, and leaves it there.
        for hierarchy in fs::read_dir("/sys/fs/cgroup").into_iter().flatten().flatten() {
            if hierarchy.path().join("tasks").exists() {
                let _ = fs::remove_dir(hierarchy.path().join(&self.scope));
            }
        }
    }
}

fn configuration(root: &Path) -> String {
    let unused = ["grpc.v1.cri", "internal.v1.opt", "snapshotter.v1.aufs"];
    let unused = unused.map(|plugin| format!("io.containerd.{plugin}"));
    format!(
        "version = 2\nroot = {root:?}\ndisabled_plugins = {unused:?}\n\
         proxy_plugins.stargz = {{ type = \"snapshot\", address = {SNAPSHOTTER:?} }}\n"
    )
}

fn await_socket(server: &mut Background, socket: &Path) -> Result<()> {
    wait_until(&format!("a server at {}", socket.display()), || {
        ensure!(server.exited()?.is_none(), "{} failed:\n{}", socket.display(), server.log());
        Ok(UnixStream::connect(socket).is_ok())
    })
}
