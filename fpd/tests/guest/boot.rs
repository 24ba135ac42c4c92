//! Warming before a launch: at boot and in idle time.

use xtask::guest::Kernel;

use crate::machine::{Lent, MIB, bare, debian, service};

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_service_starts_early_and_reads_ahead_what_the_last_boot_read() {
    let mut guest = debian();
    guest.sh(
        "make_file one /home/one/used 1; make_file one /home/one/unused 1; evict /home/one/used
              boot=true configure 'boot.window = \"1h\"'
              dpkg --force-confold --install /opt/fpd_1_*.deb
              as one /opt/reader /home/one/used <<< go; settle",
    );

    guest.reboot();

    guest.sh(&format!("await '(( $(resident /home/one/used) == {MIB} ))'; settle"));
    assert_eq!(guest.number("resident /home/one/unused"), 0);
    assert!(guest.status()["warmed_bytes"].as_u64() >= Some(MIB));
    let started = guest.number("systemctl show --value -p ExecMainStartTimestampMonotonic fpd");
    let ordinary_services_may_start =
        guest.number("systemctl show --value -p ActiveEnterTimestampMonotonic sysinit.target");
    assert!(started < ordinary_services_may_start);
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn nothing_waits_for_a_daemon_that_hangs_or_needs_one_that_fails() {
    let mut guest = service();
    assert_eq!(guest.sh("systemctl show --value -p Before -p RequiredBy fpd"), "shutdown.target");

    guest.sh("drop_in 'ExecStartPre=/bin/sleep infinity' TimeoutStartSec=infinity");
    guest.reboot();
    assert_eq!(guest.sh("systemctl is-active multi-user.target fpd"), "active\nactivating");

    guest.sh("systemctl stop fpd; drop_in Restart=no; configure 'polcy = 1'");
    guest.refuses("systemctl start fpd");
    guest.sh("systemctl is-active multi-user.target
              await '[[ $(journalctl -qb -u fpd -p err) = *polcy* ]]'");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_rotating_disk_is_read_in_the_order_of_position() {
    let mut guest = service();
    guest.sh("mount -t tracefs tracefs /sys/kernel/tracing 2> /dev/null || true");
    // btrfs does not tell its disk by a device number, and the sandbox hides /dev.
    for filesystem in ["ext4 -F", "btrfs -f"] {
        guest.sh(&format!(
            "mkfs.{filesystem} -q /dev/vdb; mount /dev/vdb /mnt; fpd forget cat > /dev/null || true
             perl -e 'for (0..255) {{ open my $file, q(>), qq(/mnt/$_); print $file 1 x 8192 }}'
             sync; cat $(for i in {{0..255}}; do echo /mnt/$((i * 101 % 256)); done) > /dev/null
             settle"
        ));

        let (by_need, by_position) = (head_travel(&mut guest, 0), head_travel(&mut guest, 1));

        assert!(by_position * 4 < by_need, "{filesystem}: {by_position} and {by_need} sectors");
        guest.sh("umount /mnt");
    }
}

/// How many sectors the heads of the spare disk would cross while `cat`'s files are warmed.
fn head_travel(guest: &mut Lent, rotational: u8) -> u64 {
    // With no scheduler, the disk sees the reads as they were asked for. fpd looks at a disk anew
    // once its workers have been idle for 5 seconds.
    let sectors = guest.sh(&format!(
        r#"echo none > /sys/block/vdb/queue/scheduler
           echo {rotational} > /sys/block/vdb/queue/rotational
           sleep 6; sync; echo 1 > /proc/sys/vm/drop_caches; ls -l /mnt > /dev/null
           cd /sys/kernel/tracing; echo > trace; echo 1 > events/block/block_rq_issue/enable
           fpd warm cat &> /dev/null; settle; echo 0 > events/block/block_rq_issue/enable
           sed -nE "s/.* $(tr : , < /sys/block/vdb/dev) RA? .* ([0-9]+) \+ [0-9]+ .*/\1/p" trace"#
    ));
    let sectors: Vec<u64> = sectors.lines().map(|sector| sector.parse().unwrap()).collect();
    assert!(sectors.len() > 100, "{sectors:?}");
    sectors.windows(2).map(|pair| pair[0].abs_diff(pair[1])).sum()
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn idle_warming_lets_a_sleeping_disk_sleep() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("modprobe --all sd_mod scsi_debug; await '[ -e /dev/sda ]'
              mkfs.ext4 -q -E lazy_itable_init=0 /dev/sda; mount -o noatime /dev/sda /mnt
              make_file root /mnt/data 1; make_file root /srv/data 1
              start_daemon; train one /mnt/data; train two /srv/data
              stop_daemon; evict /mnt/data; evict /srv/data; sync
              cd /sys/block/sda/device/power; echo 500 > autosuspend_delay_ms; echo auto > control
              await 'grep -q suspended runtime_status'");
    let requests = guest.sh("cat /sys/block/sda/stat");

    guest.sh(r#"idle=true configure 'idle.after = "1s"'; start_daemon
                await '(( $(resident /srv/data) ))'; settle"#);

    assert_eq!(guest.sh("cat /sys/block/sda/stat"), requests);
    assert!(guest.status()["skipped"]["disk_asleep"].as_u64() > Some(0));
    guest.sh("umount /mnt");
}
