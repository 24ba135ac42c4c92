//! The Debian package. Its control file and scripts are in `xtask/packaging/debian`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{Binary, install, shell, source_date, tree};
use crate::command::Run;
use crate::setup;

/// Packs this machine's `binary` as `version` of fpd, and returns the new file in `folder`.
/// `compressor` is one of dpkg-deb's.
pub fn build(binary: &Path, version: &str, compressor: &str, folder: &Path) -> Result<PathBuf> {
    setup::apt(&["binutils"])?;
    pack(&Binary::inspect(binary)?, version, compressor, folder)
}

pub(super) fn pack(
    binary: &Binary,
    version: &str,
    compressor: &str,
    folder: &Path,
) -> Result<PathBuf> {
    let scratch = tempfile::tempdir()?;
    let root = scratch.path().join("fpd");
    stage(binary, &root)?;

    let architecture = binary.architecture.debian();
    let [major, minor] = binary.glibc;
    let size = shell(&root, "du -sk --apparent-size . | cut -f1")?;
    let control = include_str!("../../packaging/debian/control")
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture)
        .replace("@SIZE@", size.trim())
        .replace("@GLIBC@", &format!("{major}.{minor}"));
    for script in ["postinst", "prerm", "postrm"] {
        let to = root.join("DEBIAN").join(script);
        install(format!("xtask/packaging/debian/{script}"), &to, "755")?;
    }
    fs::write(root.join("DEBIAN/control"), control)?;
    fs::write(root.join("DEBIAN/conffiles"), format!("/{}\n", tree::CONFIG))?;
    shell(&root, "find usr -type f | sort | xargs md5sum > DEBIAN/md5sums; chmod -R a+rX,go-w .")?;

    fs::create_dir_all(folder)?;
    let deb = folder.join(format!("fpd_{version}_{architecture}.deb"));
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.args(["--build", "--root-owner-group", "-Z", compressor]).arg(&root).arg(&deb);
    dpkg.env("SOURCE_DATE_EPOCH", source_date()).read()?;
    Ok(deb)
}

fn stage(binary: &Binary, root: &Path) -> Result<()> {
    tree::stage(binary, root)?;
    let share = root.join("usr/share");
    fs::rename(share.join("zsh/site-functions"), share.join("zsh/vendor-completions"))?;
    fs::create_dir_all(share.join("doc/fpd"))?;
    let copyright = format!(
        "fpd is licensed under the Apache License 2.0 (/usr/share/common-licenses/Apache-2.0)\n\
         or, at your option, under the following terms.\n\n{}",
        include_str!("../../../LICENSE-MIT")
    );
    Ok(fs::write(share.join("doc/fpd/copyright"), copyright)?)
}
