//! Debian's kernels, unpacked and never installed, and an initramfs for each.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::command::Run;
use crate::setup;

/// What a guest needs to reach its disks and the host.
pub(super) const BOOT_MODULES: [&str; 3] = ["virtio_pci", "virtio_blk", "virtio_console"];
/// What a guest can load besides, when it needs to.
const SPARE_MODULES: &[&str] = &[
    "autofs4",
    "btrfs",
    "fuse",
    "loop",
    "nls_ascii",
    "nls_cp437",
    "overlay",
    "scsi_debug",
    "sd_mod",
    "vfat",
    "xfs",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    Linux6_1,
    #[value(name = "6.12")]
    Linux6_12,
}

impl Kernel {
    pub const ALL: [Self; 2] = [Self::Linux6_1, Self::Linux6_12];

    /// Each depends on the latest build of its series.
    fn metapackage(self) -> &'static str {
        match self {
            Self::Linux6_1 => "linux-image-cloud-amd64",
            Self::Linux6_12 => "linux-image-6.12-cloud-amd64",
        }
    }

    /// A folder with `vmlinuz` and, in `initramfs`, the modules.
    pub(super) fn fetch(self) -> Result<PathBuf> {
        let name =
            super::cache_name(self.metapackage(), &[&BOOT_MODULES[..], SPARE_MODULES].concat());
        setup::cached(&name, |folder| {
            setup::apt_update();
            let depends = Command::new("apt-cache").args(["depends", self.metapackage()]).read()?;
            let release = depends
                .lines()
                .find_map(|line| line.split_once(": linux-image-"))
                .context("the guests' kernels come from Debian 12's archive")?
                .1;
            let scratch = tempfile::tempdir_in(folder)?;
            Command::new("sh")
                .args(["-ec", UNPACK, "unpack", release])
                .args(BOOT_MODULES)
                .args(SPARE_MODULES)
                .current_dir(&scratch)
                .read()
                .map(drop)
        })
    }
}

const UNPACK: &str = r#"
    release=$1; shift
    apt-get download "linux-image-$release"
    dpkg-deb --extract ./*.deb .
    mv boot/vmlinuz-* ../vmlinuz
    /sbin/depmod -b . "$release"
    /sbin/modprobe -d . -S "$release" --show-depends --all "$@" > needed
    modules=../initramfs/lib/modules/$release
    mkdir -p "$modules"
    sed -n 's/^insmod \([^ ]*\).*/\1/p' needed | sort -u | xargs cp -t "$modules"
    find "$modules" -name '*.xz' -exec unxz {} +
    cp "lib/modules/$release/modules.builtin" "$modules"
    /sbin/depmod -b ../initramfs "$release"
"#;

/// Makes the initramfs for the kernel in `kernel`, inside `scratch`.
pub(super) fn initramfs(kernel: &Path, scratch: &Path) -> Result<PathBuf> {
    let tree = scratch.join("initramfs");
    Command::new("cp").arg("-r").arg(kernel.join("initramfs")).arg(&tree).run()?;
    fs::write(tree.join("init"), include_str!("init.sh"))?;
    fs::write(tree.join("agent.sh"), include_str!("agent.sh"))?;
    fs::write(tree.join("agent.service"), include_str!("agent.service"))?;
    let pack = "chmod 755 init; install -D /bin/busybox bin/busybox
                find . | cpio --create --format=newc --owner=0:0 > ../initramfs.cpio";
    Command::new("sh").args(["-ec", pack]).current_dir(tree).read()?;
    Ok(scratch.join("initramfs.cpio"))
}
