//! The RPM package. Its file list and scripts are in `xtask/packaging/rpm/fpd.spec`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{Binary, Compression, VERSION, install, source_date, tree};
use crate::command::Run;

pub fn build(binary: &Binary, compression: Compression, folder: &Path) -> Result<PathBuf> {
    let scratch = tempfile::tempdir()?;
    let root = scratch.path().join("root");
    tree::stage(binary, &root)?;
    for licence in ["LICENSE-APACHE", "LICENSE-MIT"] {
        install(licence, &root.join("usr/share/licenses/fpd").join(licence), "644")?;
    }
    // RPM allows no hyphen in a version, and sorts a tilde before the release, as Cargo does.
    let version = VERSION.replace('-', "~");
    let spec = scratch.path().join("fpd.spec");
    fs::write(&spec, include_str!("../../packaging/rpm/fpd.spec").replace("@VERSION@", &version))?;

    let machine = binary.architecture.machine();
    let name = format!("fpd-{version}-1.{machine}.rpm");
    let payload = match compression {
        Compression::Best => "w6.xzdio",
        Compression::Fastest => "w0.gzdio",
    };
    let macros = [
        format!("_topdir {}", scratch.path().display()),
        format!("_dbpath {}/database", scratch.path().display()),
        format!("_rpmdir {}", folder.display()),
        format!("_rpmfilename {name}"),
        format!("_binary_payload {payload}"),
    ];
    let mut rpmbuild = Command::new("rpmbuild");
    rpmbuild.args(["-bb", "--target", &format!("{machine}-linux"), "--buildroot"]).arg(root);
    rpmbuild.args(macros.iter().flat_map(|definition| ["--define", definition]));
    rpmbuild.arg(spec).env("SOURCE_DATE_EPOCH", source_date()).read()?;
    Ok(folder.join(name))
}
