//! `cargo xtask check-boot`: boots through an initramfs of initramfs-tools and one of dracut, each
//! with fpd's hook.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::command::{Run, is_root};
use crate::dist::check::{documented, step};
use crate::dist::deb;
use crate::guest::{self, Disk, Guest, Init, Kernel, Machine};
use crate::{setup, tasks, workspace_root};

#[derive(clap::Args)]
pub struct Options {
    /// Check this binary, and build none
    #[arg(long, value_name = "PATH")]
    fpd: Option<PathBuf>,
}

const MACHINE: Machine = Machine {
    kernel: Kernel::Linux6_1,
    init: Init::Systemd,
    packages: &["dracut-core", "initramfs-tools-core"],
    files: Vec::new(),
};

/// The guests' own initramfs brings the agent and the modules, which a real one would not.
const INSTALL: &str = r#"
    cp /run/agent /opt; sed s,/run/agent,/opt/agent, /run/systemd/system/agent.service > /etc/systemd/system/agent.service
    systemctl add-wants multi-user.target agent.service
    rm /usr/lib/modules; cp -a /run/modules /usr/lib/modules
    boot=true configure 'boot.window = "1h"' 'boot.on_fast_disks = true'
    dpkg --force-confold --install /opt/*.deb; fpd forget --all
    make_file root /srv/data 1"#;

/// This runs on the host, in the guest's disk, since it takes minutes under emulation.
const BUILD: &str = r#"
    mkdir root; mount -o loop root.img root
    mount -t proc proc root/proc; mount -t tmpfs tmpfs root/dev; mount -t tmpfs tmpfs root/var/tmp
    mknod root/dev/null c 1 3; ln -s /proc/self/fd root/dev/fd
    chroot root sh -ec '
        release=$(ls /usr/lib/modules); drivers="virtio_pci virtio_blk virtio_console"
        printf "%s\n" $drivers > /etc/initramfs-tools/modules
        printf "%s\n" MODULES=list COMPRESS=gzip COMPRESSLEVEL=1 RESUME=none > /etc/initramfs-tools/conf.d/guest
        echo CONFIG_RD_GZIP=y > /boot/config-$release
        mkinitramfs -o /var/tmp/initramfs-tools $release
        dracut --no-compress --no-hostonly --force-drivers "$drivers" /var/tmp/dracut $release'
    cp root/var/tmp/initramfs-tools root/var/tmp/dracut .
    umount --recursive root"#;

const HAS_READ: &str = "says 'read .* ahead'; (($(resident /srv/data) > 0))";
/// Opening a FIFO waits for a writer, as a read of a dead disk waits for ever.
const HANG: &str = "mv /var/lib/fpd/model /srv; mkfifo /var/lib/fpd/model";
/// No line shows that the reader has not got past the model.
const HAS_HUNG: &str = r#"[[ $(dmesg) != *"fpd: "* ]]; await '! grep -qs ^@fpd /proc/[0-9]*/comm'
    rm /var/lib/fpd/model; mv /srv/model /var/lib/fpd"#;
const DAMAGE: &str = "cp /var/lib/fpd/model /srv; truncate -s 300 /var/lib/fpd/model";
const UPGRADE: &str = r#"echo '{"format":"fpd-model","version":999}' > /var/lib/fpd/model"#;
const PURGE: &str = r#"dpkg --purge fpd; rm -f /srv/model /run/initramfs/fpd.json
    left=$(traces_of_fpd | sed /generator.early/d); echo "$left"; [ -z "$left" ]"#;

pub fn run(options: &Options) -> Result<()> {
    setup::apt(&["binutils"])?;
    let scratch = tempfile::tempdir()?;
    let binary = scratch.path().join("fpd");
    let built = options.fpd.clone().map_or_else(tasks::build_release, Ok)?;
    Command::new("strip").arg(built).arg("-o").arg(&binary).run()?;
    with(&deb::build(&binary, "1", "none", scratch.path())?)
}

pub fn with(deb: &Path) -> Result<()> {
    ensure!(is_root(), "this check boots a guest, which needs root");
    setup::apt(guest::PACKAGES)?;
    let scratch = tempfile::Builder::new().prefix("boot-").tempdir_in(setup::cache_dir())?;
    let scratch = scratch.path();
    bake(deb, scratch)?;
    let mut build = Command::new("unshare");
    build.args(["--mount", "sh", "-ec", BUILD]).current_dir(scratch).read()?;

    let hung = "boots while the reader hangs, and that ends by itself";
    let mut guest = boot(scratch, Some("dracut"))?;
    booted(&mut guest, "dracut's initramfs starts the reader", HAS_READ)?;
    boots_after(&mut guest, HANG, &format!("it {hung}"), HAS_HUNG)?;
    guest.power_off()?;

    let guest = &mut boot(scratch, Some("initramfs-tools"))?;
    booted(guest, "initramfs-tools's starts the reader", HAS_READ)?;
    boots_after(guest, HANG, &format!("it {hung}"), HAS_HUNG)?;
    boots_after(guest, DAMAGE, "it boots with a damaged model", "says 'cannot read the model'")?;
    boots_after(guest, UPGRADE, "it boots with a binary older than the model", "says 'newer fpd'")?;
    boots_after(guest, PURGE, "a purge leaves nothing, and it boots", "says 'hook was removed'")
}

/// Leaves `root.img`, whose fpd has learned a boot that reads `/srv/data`, and has the hook.
fn bake(deb: &Path, scratch: &Path) -> Result<()> {
    let files = [deb.into(), workspace_root().join("fpd/tests/guest/helpers.sh")];
    guest::copy_image(&guest::image(MACHINE.packages)?, &scratch.join("root.img"), &files)?;
    let mut guest = boot(scratch, None)?;
    guest.sh(&format!(". /opt/helpers.sh\n{INSTALL}"))?;
    guest.reboot()?;
    // The rebuild is done afterwards.
    let stubs = "sudo() { \"$@\"; }; update-initramfs() { :; }";
    let learn = "await 'fpd status > /dev/null'; cat /srv/data > /dev/null; settle";
    let hook = stubs.to_owned() + &documented("design/boot.md", "Starting in the initramfs")?;
    step(&mut guest, "the hook is installed as its page says", &[learn, &hook])?;
    guest.power_off()
}

/// With one of the built initramfs, the service is masked, so that only the hook can read ahead.
fn boot(scratch: &Path, initramfs: Option<&str>) -> Result<Guest> {
    let arguments = initramfs.map_or("", |_| "root=/dev/vda ro systemd.mask=fpd.service");
    MACHINE.boot_from(&Disk {
        drive: format!("file={},cache=unsafe", scratch.join("root.img").display()),
        kernel_arguments: arguments.into(),
        initramfs: initramfs.map(|name| scratch.join(name)),
        ..Disk::default()
    })
}

fn boots_after(guest: &mut Guest, change: &str, claim: &str, check: &str) -> Result<()> {
    guest.sh(&format!(". /opt/helpers.sh\n{change}"))?;
    guest.reboot()?;
    booted(guest, claim, check)
}

/// No unit has failed, and `check` holds. It can use `says WORDS`, which waits for the reader's line.
fn booted(guest: &mut Guest, claim: &str, check: &str) -> Result<()> {
    let script = format!(
        r#"says() {{ await "dmesg | grep 'fpd: .*$1'" || {{ dmesg | tail -n 30; return 1; }}; }}
           systemctl is-system-running --wait || {{ systemctl --failed; false; }}
           {check}"#
    );
    step(guest, claim, &[&script])
}
