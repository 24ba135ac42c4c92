//! Builds the Debian package. Its control file and scripts are in `xtask/debian`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::Run;
use crate::{setup, workspace_root};

pub const PACKAGES: &[&str] = &["dpkg-dev", "binutils"];
const CONFIG: &str = "etc/fpd/fpd.toml";

/// Packs `binary` as `version` of fpd, and returns the new file in `folder`. `compressor` is one
/// of dpkg-deb's.
pub fn build(binary: &Path, version: &str, compressor: &str, folder: &Path) -> Result<PathBuf> {
    setup::apt(PACKAGES)?;
    let scratch = tempfile::tempdir()?;
    let root = scratch.path().join("fpd");
    stage(binary, &root)?;

    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let architecture = architecture.trim();
    let size = shell(&root, "du -sk --apparent-size . | cut -f1")?;
    let control = include_str!("../debian/control")
        .replace("@VERSION@", version)
        .replace("@ARCHITECTURE@", architecture)
        .replace("@SIZE@", size.trim())
        .replace("@DEPENDS@", &libraries(binary, scratch.path())?);
    for script in ["postinst", "prerm", "postrm"] {
        copy(format!("xtask/debian/{script}"), &root.join("DEBIAN").join(script), "755")?;
    }
    fs::write(root.join("DEBIAN/control"), control)?;
    fs::write(root.join("DEBIAN/conffiles"), format!("/{CONFIG}\n"))?;
    shell(&root, "find usr -type f | sort | xargs md5sum > DEBIAN/md5sums; chmod -R a+rX,go-w .")?;

    fs::create_dir_all(folder)?;
    let deb = folder.join(format!("fpd_{version}_{architecture}.deb"));
    let pack = ["--build", "--root-owner-group", "-Z", compressor];
    Command::new("dpkg-deb").args(pack).arg(&root).arg(&deb).read()?;
    Ok(deb)
}

/// Lays out the files as they get installed.
fn stage(binary: &Path, root: &Path) -> Result<()> {
    copy(binary, &root.join("usr/bin/fpd"), "755")?;
    Command::new("strip").arg(root.join("usr/bin/fpd")).run()?;
    copy("systemd/fpd.service", &root.join("usr/lib/systemd/system/fpd.service"), "644")?;
    copy("fpd/fpd.toml", &root.join(CONFIG), "644")?;

    let share = root.join("usr/share");
    Command::new(binary).arg("generate").arg(&share).run()?;
    fs::rename(share.join("zsh/site-functions"), share.join("zsh/vendor-completions"))?;
    shell(&share, "gzip -9n man/man?/*")?;

    fs::create_dir_all(share.join("doc/fpd"))?;
    let copyright = format!(
        "fpd is licensed under the Apache License 2.0 (/usr/share/common-licenses/Apache-2.0)\n\
         or, at your option, under the following terms.\n\n{}",
        include_str!("../../LICENSE-MIT")
    );
    Ok(fs::write(share.join("doc/fpd/copyright"), copyright)?)
}

/// The packages of the shared libraries that `binary` needs, as a `Depends` field.
fn libraries(binary: &Path, scratch: &Path) -> Result<String> {
    // dpkg-shlibdeps runs only in a source package.
    fs::create_dir(scratch.join("debian"))?;
    fs::write(scratch.join("debian/control"), "")?;
    let line = Command::new("dpkg-shlibdeps").arg("-O").arg(binary).current_dir(scratch).read()?;
    let field = line.trim().strip_prefix("shlibs:Depends=");
    Ok(field.context("dpkg-shlibdeps named no library")?.to_owned())
}

fn copy(from: impl AsRef<Path>, to: &Path, mode: &str) -> Result<()> {
    Command::new("install").args(["-D", "-m", mode]).arg(workspace_root().join(from)).arg(to).run()
}

fn shell(folder: &Path, script: &str) -> Result<String> {
    Command::new("sh").args(["-ec", script]).current_dir(folder).read()
}
