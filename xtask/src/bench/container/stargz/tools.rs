//! Debian's containerd, runc, registry and stargz-snapshotter. They are unpacked in the cache and
//! not installed, so that their services never start.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::command::{Run, first_on_path};
use crate::{lab, setup};

const PROGRAMS: &[&str] = &["containerd", "runc", "docker-registry", "stargz-snapshotter"];
const GO: &[&str] = &["golang-go", "golang-github-containerd-stargz-snapshotter-dev"];
const SNAPSHOTTER: &str = include_str!("snapshotter.go");
/// It takes registry passwords from Kubernetes, through a version of the API that Debian lacks.
const UNBUILDABLE: &str = "src/github.com/containerd/stargz-snapshotter/service/resolver/cri.go";

pub struct Tools {
    bin: PathBuf,
}

impl Tools {
    pub fn get() -> Result<Self> {
        setup::apt(&["curl", "libseccomp2"])?;
        let folder = lab::cached("stargz-tools", (PROGRAMS, GO, SNAPSHOTTER), |folder| {
            eprintln!("fetching containerd and building stargz-snapshotter, once");
            setup::apt_update();
            unpack(PROGRAMS, folder)?;
            build_snapshotter(
                &folder.join("usr/bin/snapshotter"),
                tempfile::tempdir_in(folder)?.path(),
            )
        })?;
        Ok(Self { bin: folder.join("usr/bin") })
    }

    /// One of the programs, which finds the others on its `PATH`.
    pub fn command(&self, program: &str) -> Result<Command> {
        let mut command = Command::new(self.bin.join(program));
        command.env("PATH", first_on_path(&self.bin.to_string_lossy())?);
        Ok(command)
    }
}

fn unpack(packages: &[&str], to: &Path) -> Result<()> {
    let downloads = tempfile::tempdir_in(to)?;
    let mut apt = Command::new("apt-get");
    apt.args(["-qq", "-o", "APT::Sandbox::User=root", "download"]).args(packages);
    apt.current_dir(&downloads).run()?;
    for package in fs::read_dir(&downloads)? {
        Command::new("dpkg-deb").arg("--extract").arg(package?.path()).arg(to).run()?;
    }
    Ok(())
}

fn build_snapshotter(binary: &Path, work: &Path) -> Result<()> {
    // With no list of installed packages, apt names every dependency.
    let plan = Command::new("apt-get")
        .args(["-o", "Dir::State::status=/dev/null", "-o", "Dir::Cache::pkgcache="])
        .args(["install", "--simulate", "--no-install-recommends"])
        .args(GO)
        .read()?;
    let names = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    unpack(&names.filter(|name| name.starts_with("golang-")).collect::<Vec<_>>(), work)?;
    let sources = work.join("usr/share/gocode");
    fs::remove_file(sources.join(UNBUILDABLE))?;
    fs::write(work.join("main.go"), SNAPSHOTTER)?;
    let go = work.join("usr/lib/go").canonicalize()?;
    Command::new(go.join("bin/go"))
        .args(["build", "-o"])
        .args([binary, Path::new("main.go")])
        .envs([("GOROOT", go), ("GOPATH", sources), ("GOCACHE", work.join("cache"))])
        .envs([("GO111MODULE", "off"), ("CGO_ENABLED", "0")])
        .current_dir(work)
        .run()
}
