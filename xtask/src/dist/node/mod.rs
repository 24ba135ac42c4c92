//! `cargo xtask check-node`: the Helm chart, the manifest and the image on real Kubernetes parts.
//!
//! An API server and its controllers run on this machine, and make fpd's pod from the chart. A guest
//! then runs that pod under a kubelet and containerd, and the image under Docker and podman. The two
//! halves are not connected, since a guest has no network and an emulated API server is too slow.

mod cluster;
mod runtimes;
mod tools;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Binary, PACKAGES, image, kubernetes};
use crate::command::{Run, is_root};
use crate::{setup, tasks};
pub(super) use runtimes::documented_run;
use tools::Tools;

#[derive(clap::Args)]
pub struct Options {
    /// Check this binary, and build none
    #[arg(long, value_name = "PATH")]
    fpd: Option<PathBuf>,
    /// Check the chart, the alerts and the dashboard, and boot no guest
    #[arg(long, conflicts_with = "fpd")]
    chart_only: bool,
}

pub fn run(options: &Options) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let folder = scratch.path();
    kubernetes::build(folder)?;
    if options.chart_only {
        return cluster::check(&Tools::fetch()?, folder).map(drop);
    }
    setup::apt(PACKAGES)?;
    // A debug build's symbols would only slow the guest.
    let binary = folder.join("fpd");
    let built = options.fpd.clone().map_or_else(tasks::build_release, Ok)?;
    Command::new("strip").arg(built).arg("-o").arg(&binary).run()?;
    check(&binary, &image::build(&Binary::inspect(&binary)?, folder)?, folder)
}

/// `folder` holds the chart and the manifest.
pub(super) fn check(binary: &Path, image: &Path, folder: &Path) -> Result<()> {
    ensure!(is_root(), "this check boots a guest, which needs root");
    let tools = Tools::fetch()?;
    let pods = cluster::check(&tools, folder)?;
    runtimes::check(&tools, &pods, binary, image)
}
