//! Checks the licences, sources and duplicates of fpd's dependencies against `deny.toml`.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::command::{Run, cargo};
use crate::{setup, workspace_root};

const VERSION: &str = "0.19.0";

pub fn check() -> Result<()> {
    let folder = setup::cached(&format!("cargo-deny-{VERSION}"), |it| install(&it.join("root")))?;
    Command::new(folder.join("root/bin/cargo-deny"))
        .args(["--locked", "--manifest-path", "fpd/Cargo.toml", "check"])
        .args(["licenses", "bans", "sources"])
        .current_dir(workspace_root())
        .run()
}

/// conda-forge's build takes seconds to fetch. Without micromamba it is compiled, which takes minutes.
fn install(root: &Path) -> Result<()> {
    let mut fetch = Command::new("micromamba");
    fetch.args(["create", "--yes", "--override-channels", "--channel=conda-forge"]);
    fetch.arg("--prefix").arg(root).arg(format!("cargo-deny={VERSION}"));
    fetch.read().map(drop).or_else(|_| {
        let package = format!("cargo-deny@{VERSION}");
        cargo().args(["install", "--locked", &package, "--root"]).arg(root).run()
    })
}
