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
        guest.sh("settle; umount /mnt; settle; fpd forget /opt/reader");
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

/// The kernel's server, with its caches of exports filled by hand in place of `mountd`. The loopback
/// interface is the guest's only one. The flags are `ro,insecure,no_subtree_check,fsid=0`.
const SERVE_NFS: &str = r#"
    modprobe --all nfsd nfsv4; mount -t nfsd nfsd /proc/fs/nfsd
    perl -e 'socket my $s, 2, 2, 0; ioctl $s, 0x8914, my $up = pack "a16 s x22", "lo", 1 or die $!'
    cd /proc/fs/nfsd; echo '-3 +4' > versions; echo 'tcp 2049' > portlist; echo 2 > threads
    echo Y > v4_end_grace || : it is over already
    cd /proc/net/rpc; never=2147483647
    echo "nfsd 127.0.0.1 $never guest" > auth.unix.ip/channel
    echo "guest /srv/export $never 9219 65534 65534 0" > nfsd.export/channel
    echo "guest 1 \\x00000000 $never /srv/export" > nfsd.fh/channel
    mount -i -t nfs4 -o vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1 127.0.0.1:/ /mnt"#;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn nfs_is_read_once_it_is_opted_in_and_then_spares_the_launch_every_read() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("mkdir /srv/export; make_file root /srv/export/data 2");
    guest.sh(SERVE_NFS);
    guest.sh("start_daemon; train one /mnt/data");
    assert_eq!(guest.number("cached_ahead one /mnt/data"), 0);

    let served = guest.sh(r#"configure 'include.mounts = ["/mnt"]'; kill -HUP $(< /run/fpd.pid)
                             await 'grep -q reloaded /run/fpd.log'
                             served() { awk '$1 == "io" { print $2 }' /proc/net/rpc/nfsd; }
                             launch_after 'settle; served' one /mnt/data; served"#);

    let [before_the_open, cached, at_the_end] = served.lines().collect::<Vec<_>>()[..] else {
        panic!("{served}");
    };
    assert_eq!((cached, at_the_end), ("2097152", before_the_open));
    guest.sh("settle; umount /mnt; echo 0 > /proc/fs/nfsd/threads; umount /proc/fs/nfsd");
}
