//! The programs of Kubernetes and Prometheus. They are kept in the cache, and never installed.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::Run;
use crate::setup;

/// Debian has none of Kubernetes's servers.
const CONDA_PACKAGES: [&str; 4] =
    ["kubernetes-server=1.34", "kubernetes-client=1.34", "kubernetes-helm=4", "etcd"];
/// Installing Prometheus would start it.
const UNPACK_PROMTOOL: &str = "apt-get download prometheus; dpkg-deb --extract ./*.deb all
    mv all/usr/bin/promtool conda/bin; rm -r all ./*.deb";

pub struct Tools {
    folder: PathBuf,
}

impl Tools {
    pub fn fetch() -> Result<Self> {
        setup::apt(&["busybox-static", "openssl"])?;
        let folder = setup::cached("kubernetes-1.34", |folder| {
            let mut create = Command::new("micromamba");
            create.args(["create", "--yes", "--override-channels", "--channel=conda-forge"]);
            create.arg("--prefix").arg(folder.join("conda")).args(CONDA_PACKAGES);
            create.read().context("Kubernetes comes from conda-forge; put micromamba on PATH")?;
            setup::apt_update();
            Command::new("sh").args(["-ec", UNPACK_PROMTOOL]).current_dir(folder).read().map(drop)
        })?;
        Ok(Self { folder: folder.join("conda/bin") })
    }

    pub fn path(&self, program: &str) -> PathBuf {
        self.folder.join(program)
    }

    /// `program`, with these tools first on its `PATH`.
    pub fn command(&self, program: &str) -> Result<Command> {
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = std::iter::once(self.folder.clone()).chain(env::split_paths(&path));
        let mut command = Command::new(program);
        command.env("PATH", env::join_paths(folders)?);
        Ok(command)
    }
}
