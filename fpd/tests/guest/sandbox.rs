//! The unit's sandbox: as tight as it can be, and in the way of no prefetch and no unmount.

use crate::machine::{MIB, service};

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_sandbox_is_tight_and_still_prefetches_in_a_home_and_in_tmp() {
    let mut guest = service();
    guest.sh("systemd-analyze security --threshold=30 fpd
              systemd-analyze verify --man=no fpd.service");

    guest.sh("make_file one /home/one/data 1; make_file two /tmp/data 1
              train one /home/one/data; train two /tmp/data
              prefetches one /home/one/data; prefetches two /tmp/data");
    guest.sh("evict /home/one/data; evict /tmp/data; fpd warm /opt/reader
              await '(( $(resident /home/one/data) && $(resident /tmp/data) ))'; rm /tmp/data");

    let status = guest.status();
    assert_eq!(status["open_hook"], "fentry");
    assert!(status["unobserved_bytes"].as_u64() >= Some(MIB), "{status}");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn without_any_one_of_its_capabilities_the_service_fails_somebody() {
    let mut guest = service();
    // Root reads a user's private file, and a user reads in a container.
    guest.sh("make_file one /home/one/data 1; train root /home/one/data
              make_image; launcher=contained train one $inside
              prefetches root /home/one/data; launcher=contained prefetches one $inside");
    let granted = guest.sh("systemctl show --value -p CapabilityBoundingSet fpd");

    for capability in granted.split(' ') {
        let outcome = guest.sh(&format!(
            "drop_in CapabilityBoundingSet=~{capability} Restart=no; systemctl reset-failed fpd
             if systemctl restart fpd 2> /dev/null && (( $(cached_ahead root /home/one/data) )) &&
                (( $(launcher=contained cached_ahead one $inside) )); then echo works; fi"
        ));
        assert_eq!(outcome, "", "without {capability}");
    }
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_sandbox_sees_a_home_mounted_later_and_keeps_no_disk_busy() {
    // ext4 lists a device in /sys for as long as any namespace has it mounted.
    // A worker may have a file open for a moment, so an unmount is repeated.
    service().sh("mkfs.ext4 -qF /dev/vdb; mount /dev/vdb /home; install -d -o one /home/one
         make_file one /home/one/data 1; train one /home/one/data; prefetches one /home/one/data
         evict /home/one/data; fpd warm /opt/reader; await '(( $(resident /home/one/data) ))'
         await 'umount /home'; await '[ ! -e /sys/fs/ext4/vdb ]'

         mount /dev/vdb /home; systemctl restart fpd; prefetches one /home/one/data
         await 'umount /home'; await '[ ! -e /sys/fs/ext4/vdb ]'");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_users_container_is_served_from_its_own_root() {
    service().sh("make_image; make_file root /srv/data 1; evict /srv/data
         launcher=contained train one $inside

         launcher=contained prefetches one $inside

         (( $(resident /srv/data) == 0 ))");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_fuse_mount_of_a_disk_is_read_once_it_is_opted_in() {
    let mut guest = service();
    guest.sh("mkfs.ext4 -qF /dev/vdb; fuse2fs -o allow_other,kernel_cache /dev/vdb /mnt
              make_file root /mnt/data 1; train one /mnt/data");
    assert_eq!(guest.number("cached_ahead one /mnt/data"), 0);

    guest.sh(r#"configure 'include.mounts = ["/mnt"]'; systemctl reload fpd
                prefetches one /mnt/data; settle; umount /mnt"#);
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn no_automount_is_triggered() {
    let mut guest = service();
    guest.sh(
        "mkfs.ext4 -qF /dev/vdb; systemd-mount --automount=yes --fsck=no --type=ext4 /dev/vdb /mnt
              make_file root /mnt/data 1; train one /mnt/data; prefetches one /mnt/data
              systemctl stop mnt.mount",
    );

    // The held reader is killed before it opens the file, which would rightly mount the disk.
    let mounts = guest.sh("sleep infinity | setpriv --reuid one /opt/reader /mnt/data &
                           sleep 1; settle; fpd warm /opt/reader &> /dev/null || true; settle
                           systemctl restart fpd; kill $! $(jobs -p)
                           awk '$2 == \"/mnt\" { print $3 }' /proc/mounts");

    assert_eq!(mounts, "autofs");
    guest.sh("ls /mnt/data; systemd-umount /mnt");
}
