//! Debian's kernels, unpacked and never installed, and an initramfs for each.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::arm64;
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
    "nfsd",
    "nfsv4",
    "nls_ascii",
    "nls_cp437",
    "overlay",
    "scsi_debug",
    "sd_mod",
    "veth",
    "vfat",
    "xfs",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    Linux6_1,
    #[value(name = "6.12")]
    Linux6_12,
    #[value(name = "6.1-arm64")]
    Arm6_1,
    #[value(name = "6.12-arm64")]
    Arm6_12,
}

impl Kernel {
    pub const ALL: [Self; 4] = [Self::Linux6_1, Self::Linux6_12, Self::Arm6_1, Self::Arm6_12];

    pub fn is_arm64(self) -> bool {
        matches!(self, Self::Arm6_1 | Self::Arm6_12)
    }

    /// `program`, with apt set to this kernel's architecture.
    fn with_archive(self, program: &str) -> Result<Command> {
        let mut command = Command::new(program);
        if self.is_arm64() {
            arm64::use_archive(&mut command)?;
        } else {
            setup::apt_update();
        }
        Ok(command)
    }

    /// Each depends on the latest build of its series.
    fn metapackage(self) -> &'static str {
        match self {
            Self::Linux6_1 => "linux-image-cloud-amd64",
            Self::Linux6_12 => "linux-image-6.12-cloud-amd64",
            Self::Arm6_1 => "linux-image-cloud-arm64",
            Self::Arm6_12 => "linux-image-6.12-cloud-arm64",
        }
    }

    /// A folder with `vmlinuz` and, in `initramfs`, the modules.
    pub(super) fn fetch(self) -> Result<PathBuf> {
        let spare = if self.is_arm64() { &[] } else { SPARE_MODULES };
        let modules = [&BOOT_MODULES, spare].concat();
        let name = super::cache_name(self.metapackage(), &modules);
        setup::cached(&name, |folder| {
            let depends =
                self.with_archive("apt-cache")?.args(["depends", self.metapackage()]).read()?;
            let release = depends
                .lines()
                .find_map(|line| line.split_once(": linux-image-"))
                .context("the guests' kernels come from Debian 12's archive")?
                .1;
            let scratch = tempfile::tempdir_in(folder)?;
            self.with_archive("sh")?
                .args(["-ec", UNPACK, "unpack", release])
                .args(&modules)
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

/// Makes the initramfs for `kernel`, inside `scratch`.
pub(crate) fn initramfs(kernel: Kernel, scratch: &Path) -> Result<PathBuf> {
    let busybox = if kernel.is_arm64() { arm64::root()? } else { "/bin".into() }.join("busybox");
    let tree = scratch.join("initramfs");
    Command::new("cp").arg("-r").arg(kernel.fetch()?.join("initramfs")).arg(&tree).run()?;
    fs::write(tree.join("init"), include_str!("init.sh"))?;
    fs::write(tree.join("agent.sh"), include_str!("agent.sh"))?;
    fs::write(tree.join("agent.service"), include_str!("agent.service"))?;
    let pack = "chmod 755 init; install -D \"$1\" bin/busybox
                find . | cpio --create --format=newc --owner=0:0 > ../initramfs.cpio";
    Command::new("sh").args(["-ec", pack, "pack"]).arg(busybox).current_dir(tree).read()?;
    Ok(scratch.join("initramfs.cpio"))
}
