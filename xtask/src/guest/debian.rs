//! The guests' disk: a small Debian 12 with systemd.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::command::{Run, is_root};
use crate::setup;

const RECIPE: &[&str] = &[
    "--variant=essential",
    "--include=systemd-sysv,udev,dbus,libpam-systemd,kmod,e2fsprogs,btrfs-progs,dosfstools,fuse2fs,fuse3",
    "--hook-dir=/usr/share/mmdebstrap/hooks/merged-usr",
    "--customize-hook=echo '/dev/vda / ext4 defaults 0 0' > $1/etc/fstab",
    "--customize-hook=echo guest > $1/etc/hostname; rm -f $1/etc/resolv.conf",
    // The initramfs brings the modules of whichever kernel boots.
    "--customize-hook=ln -s /run/modules $1/usr/lib/modules",
    "--customize-hook=for user in one two; do chroot $1 useradd -m -K HOME_MODE=0700 $user; done",
    // Timers would start jobs in the middle of a test, and there is no LVM to scrub.
    "--customize-hook=cd $1/etc/systemd/system; rm timers.target.wants/* */e2scrub_reap.service",
];
const RELEASE: &str = "bookworm";

/// The pristine image, with users `one` (1000) and `two` (1001), and further `packages`. One that
/// is written as `NAME/RELEASE` makes it an image of that release of Debian.
pub fn image(packages: &[&str]) -> Result<PathBuf> {
    let named = packages.iter().find_map(|package| package.split_once('/'));
    let release = named.map_or(RELEASE, |(_, release)| release);
    let name = super::cache_name("debian-12", &[RECIPE, &[release], packages].concat());
    let folder = setup::cached(&name, |folder| {
        ensure!(is_root(), "building the guests' disk needs root");
        let tree = folder.join("tree");
        let mut bootstrap = Command::new("unshare");
        bootstrap.args(["--mount", "mmdebstrap", "--mode=root"]);
        bootstrap.args(packages.iter().map(|package| format!("--include={package}")));
        bootstrap.args(RECIPE).arg(release).arg(&tree).read()?;
        let mut format = Command::new("/sbin/mkfs.ext4");
        format.args(["-q", "-E", "lazy_itable_init=0", "-d"]).arg(&tree);
        format.arg(folder.join("root.img")).arg("1G").read()?;
        Ok(fs::remove_dir_all(tree)?)
    })?;
    Ok(folder.join("root.img"))
}

/// Copies `image` to `disk`, with `files` added in `/opt`.
pub fn copy(image: &Path, disk: &Path, files: &[PathBuf]) -> Result<()> {
    Command::new("cp").arg("--sparse=always").arg(image).arg(disk).run()?;
    for file in files {
        // debugfs exits with 0 whatever happens.
        ensure!(file.is_file(), "{} is not a file", file.display());
        let name = file.file_name().unwrap_or_default().display();
        let request = format!("write \"{}\" \"/opt/{name}\"", file.display());
        Command::new("/sbin/debugfs").args(["-w", "-R", &request]).arg(disk).read()?;
    }
    Ok(())
}
