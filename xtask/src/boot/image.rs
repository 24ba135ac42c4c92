//! The machine image that every sample boots: a small server on 20 GiB, with a trained fpd.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::command::Run;
use crate::guest::{self, Disk, Init, Kernel, Machine};
use crate::{lab, workspace_root};

/// The base system alone starts next to nothing.
const SERVER: &[&str] = &[
    "cron",
    "fio",
    "gcc",
    "libc6-dev",
    "nginx-light",
    "openssh-server",
    "python3-numpy",
    "rsyslog",
];

pub const MACHINE: Machine =
    Machine { kernel: Kernel::Linux6_1, init: Init::Systemd, packages: SERVER, files: Vec::new() };

/// Logs a user in, who runs `first-job.sh`.
pub const FIRST_JOB: &str = "su --login one --command 'sh -e /opt/first-job.sh'";

/// The files are copied through the kernel, which places them as it would for an installer.
/// `mkfs.ext4 -d` would pack them all at the start.
const FILL: &str = r#"
    mkdir from to; mount -o loop,ro "$1" from; mount -o loop root.img to
    cp -a from/. to
    printf %s "$2" > to/opt/first-job.sh
    printf %s "$3" > to/etc/systemd/system/fio.service
    umount from to"#;

/// Installs `deb` in the server, and trains it as `docs/guides/first-boot.md` says. The result is kept
/// until the package changes.
pub fn bake(deb: &Path) -> Result<PathBuf> {
    let folder = workspace_root().join("target/bench-boot");
    let image = folder.join(format!("{:.16}.img", format!("{:x}", Sha256::digest(fs::read(deb)?))));
    if image.exists() {
        return Ok(image);
    }
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder)?;
    let draft = folder.join("draft.img");
    guest::copy_image(&server()?, &draft, &[deb.into()])?;

    eprintln!("baking the image");
    let drive = format!("file={},cache=unsafe", draft.display());
    let mut guest = MACHINE.boot_from(&Disk { drive, ..super::counted_time() })?;
    // The image has no tool to build an initramfs, so the hook's switch is set by hand.
    guest.sh(
        "dpkg --install /opt/*.deb; rm /opt/*.deb; fpd forget --all; touch /etc/fpd/initramfs",
    )?;
    guest.reboot()?;
    guest.sh(&format!("await 'fpd status > /dev/null'; {FIRST_JOB}"))?;
    guest.power_off()?;
    fs::rename(draft, &image)?;
    Ok(image)
}

/// The guests' initramfs, with what initramfs-tools would add for the hook. It is made in `scratch`.
pub fn initramfs_with_hook(deb: &Path, scratch: &Path) -> Result<PathBuf> {
    const APPEND: &str = r#"
        dpkg-deb --extract "$1" package; mkdir hook; cd hook
        install -D ../package/usr/bin/fpd usr/bin/@fpd; cp "$2" fpd-hook
        for library in $(ldd usr/bin/@fpd | grep -o '/[^ ]*'); do install -D "$library" ".$library"; done
        find . | cpio --create --format=newc --owner=0:0 >> "$3""#;
    let initramfs = guest::initramfs(MACHINE.kernel, scratch)?;
    let script = workspace_root().join("fpd/src/install/initramfs/start.sh");
    let mut append = Command::new("sh");
    append.args(["-ec", APPEND, "append"]).args([&deb.canonicalize()?, &script, &initramfs]);
    append.current_dir(scratch).read()?;
    Ok(initramfs)
}

fn server() -> Result<PathBuf> {
    let base = guest::image(SERVER)?;
    let files = [include_str!("first-job.sh"), include_str!("fio.service")];
    let folder = lab::cached("bench-boot", (&base, FILL, files), |folder| {
        let mut mkfs = Command::new("/sbin/mkfs.ext4");
        mkfs.args(["-q", "-E", "lazy_itable_init=0"]);
        lab::format(&folder.join("root.img"), 20 << 30, &mut mkfs)?;
        let mut fill = Command::new("unshare");
        fill.args(["--mount", "sh", "-ec", FILL, "fill"]).arg(&base).args(files);
        fill.current_dir(folder).read().map(drop)
    })?;
    Ok(folder.join("root.img"))
}
