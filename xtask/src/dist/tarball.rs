//! The binary and its licences. `fpd install` writes all else.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Binary, Compression, VERSION, install, tar};
use crate::command::Run;

pub fn build(binary: &Binary, compression: Compression, folder: &Path) -> Result<PathBuf> {
    let scratch = tempfile::tempdir()?;
    let name = format!("fpd-{VERSION}-linux-{}", binary.architecture.machine());
    let top = scratch.path().join(&name);
    install(&binary.path, &top.join("fpd"), "755")?;
    for file in ["LICENSE-APACHE", "LICENSE-MIT", "README.md"] {
        install(file, &top.join(file), "644")?;
    }
    let gzip = match compression {
        Compression::Best => "gzip -9n",
        Compression::Fastest => "gzip -1n",
    };
    let tarball = folder.join(format!("{name}.tar.gz"));
    let mut tar = tar();
    tar.args(["--use-compress-program", gzip, "--file"]).arg(&tarball);
    tar.arg(name).current_dir(&scratch).run()?;
    Ok(tarball)
}
