//! Filesystems on Debian's kernels, where each is a module that may be loaded after fpd has started.

use xtask::guest::Kernel;

use crate::machine::{bare, on_each_kernel};

/// Each mounts a filesystem at `/mnt`, with a file `volume/data` of 8 MiB.
const MOUNTS: [&str; 4] = [
    "mkfs.btrfs -qf /dev/vdb; mount /dev/vdb /mnt
     btrfs subvolume create /mnt/volume; make_file root /mnt/volume/data 8",
    "cd /srv; mkdir -p lower/volume upper work; make_file root lower/volume/data 8
     mount -t overlay overlay -o lowerdir=/srv/lower,upperdir=/srv/upper,workdir=/srv/work /mnt",
    "modprobe loop; mount -o loop /opt/xfs.img /mnt
     mkdir /mnt/volume; make_file root /mnt/volume/data 8",
    "mkfs.vfat /dev/vdb; mount -t vfat /dev/vdb /mnt
     mkdir /mnt/volume; make_file root /mnt/volume/data 8",
];

on_each_kernel!(btrfs_overlayfs_xfs_and_vfat_get_their_used_pages_and_unmount);
fn btrfs_overlayfs_xfs_and_vfat_get_their_used_pages_and_unmount(kernel: Kernel) {
    let mut guest = bare(kernel);
    guest.sh("start_daemon");
    for mount in MOUNTS {
        guest.sh(mount);
        guest.sh("train one /mnt/volume/data 3 7");

        let ahead = guest.number("cached_ahead one /mnt/volume/data 3 7");

        assert!((128 << 10..=1 << 20).contains(&ahead), "{ahead} bytes after:\n{mount}");
        assert_eq!(guest.number("resident /mnt/volume/data"), ahead, "after:\n{mount}");
        guest.sh("umount /mnt; settle; fpd forget /opt/reader");
    }
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_subvolume_has_its_own_device_though_btrfs_loads_after_fpd() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("modprobe -r btrfs; start_daemon --record /srv/trace.jsonl");
    guest.sh(MOUNTS[0]);

    let open = guest.sh("settle; head -c1 /mnt/volume/data > /dev/null; settle; stop_daemon
                         grep '\"op\":\"open\"' /srv/trace.jsonl | grep '\"head\"' | grep /mnt/");

    let open: serde_json::Value = serde_json::from_str(&open).unwrap();
    assert_eq!(open["dev"], guest.number("stat -c %d /mnt/volume/data; umount /mnt"));
}
