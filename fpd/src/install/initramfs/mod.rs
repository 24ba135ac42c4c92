//! The hook that starts `fpd read-boot` from the initramfs, for initramfs-tools and dracut.
//!
//! Nothing here rebuilds an initramfs. That differs between distributions, and is the one step that
//! could leave a machine unable to boot, so it is left to the administrator's own command.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use super::{BINARY, PACKAGE_BINARY, UNIT, is_ours, is_packaged, need_root, remove, write};
use crate::daemon::boot::INITRAMFS_SWITCH;

const START: &str = include_str!("start.sh");
const SWITCH_TEXT: &str = "Written by `fpd install --initramfs`. The copy of fpd in an initramfs reads only while this file exists.\n";
const DRACUT_MODULE: &str = "/usr/lib/dracut/modules.d/90fpd";

/// A tool that builds an initramfs.
struct Builder {
    /// It is installed if this exists.
    sign: &'static str,
    /// Each path with its text.
    files: [(&'static str, &'static str); 2],
    rebuild: &'static str,
}

const BUILDERS: [Builder; 2] = [
    Builder {
        sign: "/usr/share/initramfs-tools/hook-functions",
        files: [
            ("/etc/initramfs-tools/hooks/fpd", include_str!("initramfs-tools.sh")),
            ("/etc/initramfs-tools/scripts/local-bottom/fpd", START),
        ],
        rebuild: "update-initramfs -u",
    },
    Builder {
        sign: "/usr/lib/dracut/dracut-functions.sh",
        files: [
            ("/usr/lib/dracut/modules.d/90fpd/module-setup.sh", include_str!("dracut.sh")),
            ("/usr/lib/dracut/modules.d/90fpd/fpd.sh", START),
        ],
        rebuild: "dracut --force",
    },
];

/// Adds the hook for each builder that is installed, and returns their commands to rebuild.
pub fn install() -> Result<Vec<&'static str>> {
    need_root("install --initramfs")?;
    ensure!(is_ours(UNIT) || is_packaged(), "install the service first, with `fpd install`");
    let binary = if is_ours(UNIT) { BINARY } else { PACKAGE_BINARY };
    let builders: Vec<_> = BUILDERS.iter().filter(|it| Path::new(it.sign).exists()).collect();
    ensure!(!builders.is_empty(), "neither initramfs-tools nor dracut is installed");
    for (path, text) in builders.iter().flat_map(|builder| builder.files) {
        write(Path::new(path), 0o755, text.replace(PACKAGE_BINARY, binary).as_bytes())?;
    }
    write(Path::new(INITRAMFS_SWITCH), 0o644, SWITCH_TEXT.as_bytes())?;
    Ok(builders.iter().map(|builder| builder.rebuild).collect())
}

/// The commands that rebuild each initramfs whose builder has the hook.
pub fn rebuild_commands() -> Vec<&'static str> {
    let has_hook = |it: &&Builder| it.files.iter().any(|(path, _)| Path::new(path).exists());
    BUILDERS.iter().filter(has_hook).map(|builder| builder.rebuild).collect()
}

/// Removes the hook, if it is there.
pub fn uninstall() -> Result<()> {
    need_root("uninstall --initramfs")?;
    let files = BUILDERS.iter().flat_map(|builder| builder.files).map(|(path, _)| path);
    for path in [INITRAMFS_SWITCH].into_iter().chain(files) {
        remove(Path::new(path), |path| fs::remove_file(path))?;
    }
    // The folder stays if it holds files of the administrator's.
    let _ = fs::remove_dir(DRACUT_MODULE);
    Ok(())
}
