//! The files that the .deb and the .rpm both install.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::{Binary, install, shell};
use crate::command::Run;
use crate::workspace_root;

pub const CONFIG: &str = "etc/fpd/fpd.toml";

/// Lays them out below `root`.
pub fn stage(binary: &Binary, root: &Path) -> Result<()> {
    install(&binary.path, &root.join("usr/bin/fpd"), "755")?;
    install("fpd/fpd.toml", &root.join(CONFIG), "644")?;
    install("fpd/80-fpd.preset", &root.join("usr/lib/systemd/system-preset/80-fpd.preset"), "644")?;
    for unit in fs::read_dir(workspace_root().join("systemd"))? {
        let unit = unit?;
        install(unit.path(), &root.join("usr/lib/systemd/system").join(unit.file_name()), "644")?;
    }
    let share = root.join("usr/share");
    fs::create_dir_all(share.join("fpd/models.d"))?;
    Command::new(&binary.native).arg("generate").arg(&share).run()?;
    shell(root, "gzip -9n usr/share/man/man?/*; chmod -R a+rX,go-w .").map(drop)
}
