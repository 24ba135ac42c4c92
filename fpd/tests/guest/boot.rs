//! Warming before a launch: at boot and in idle time.

use xtask::guest::Kernel;

use crate::machine::{Lent, MIB, bare, debian, service};

/// The commands of the page's steps. Each but the last ends where the machine is restarted.
fn steps_of_the_page() -> Vec<String> {
    let page = include_str!("../../../docs/guides/first-boot.md");
    let blocks = page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let commands = blocks.collect::<String>().replace("poweroff\n", "reboot\n");
    commands.split("reboot\n").map(|step| format!("cd /srv\n{step}")).collect()
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn an_image_that_is_baked_as_the_page_says_reads_its_boot_and_first_job_ahead() {
    let [install, train, check] = &steps_of_the_page()[..] else { panic!("the page has changed") };
    let mut guest = debian();
    // One file is read before fpd starts, and only in the boot that is learned.
    guest.sh(r#"cd /srv; cp /opt/fpd_1_*.deb .
        for file in used unused secret; do make_file one /home/one/$file 1; done
        make_file root /srv/early 1; touch -d yesterday /srv/early
        echo 'setpriv --reuid one --regid one --clear-groups cat /home/one/{used,secret} > /dev/null' > first-job
        chmod +x first-job
        printf '%s\n' '[Unit]' DefaultDependencies=no Before=fpd.service \
            After=systemd-remount-fs.service '[Service]' Type=oneshot \
            'ExecStart=/usr/bin/cksum /srv/early' > /etc/systemd/system/early.service
        systemctl add-wants sysinit.target early.service"#);

    guest.sh(&format!(
        "{install}boot=true configure 'boot.window = \"1h\"' 'boot.on_fast_disks = true'"
    ));
    guest.reboot();
    guest.sh(&format!(
        "await 'fpd status > /dev/null'\n{train}
         rm /etc/systemd/system/{{,sysinit.target.wants/}}early.service
         echo 'exclude.paths = [\"/home/one/secret\"]' >> /etc/fpd/fpd.toml"
    ));
    guest.reboot();

    guest.sh("await 'fpd status > /dev/null'");
    let said = guest.sh(check);
    assert!(said.contains(" ahead for "), "{said}");
    let resident =
        "echo $(for file in /srv/early /home/one/{used,unused,secret}; do resident $file; done)";
    assert_eq!(guest.sh(resident), format!("{MIB} {MIB} 0 0"));
    assert!(guest.status()["warmed_bytes"].as_u64() >= Some(2 * MIB));
    let started =
        guest.number("systemctl show --value -p ExecMainStartTimestampMonotonic fpd-boot");
    let ordinary_services_may_start =
        guest.number("systemctl show --value -p ActiveEnterTimestampMonotonic sysinit.target");
    assert!(0 < started && started < ordinary_services_may_start);
    assert_eq!(
        guest.sh("systemctl show --value -p Before fpd-boot | xargs -n1 | sort | xargs"),
        "fpd.service shutdown.target"
    );

    let learned = guest.sh("fpd explain boot --files");
    assert!(learned.contains("/system-generators/systemd-fstab-generator\n"), "{learned}");

    the_hook_reads_and_waits_for_nothing(&mut guest);
    the_reader_keeps_to_rights_settings_and_forget(&mut guest);
}

/// Runs the script as an initramfs would. `cargo xtask check-boot` boots real ones.
fn the_hook_reads_and_waits_for_nothing(guest: &mut Lent) {
    assert!(guest.refuses("fpd install --initramfs").contains("neither"));
    guest.sh("systemctl stop fpd; install -D /dev/null /usr/share/initramfs-tools/hook-functions
              fpd install --initramfs; mkdir /srv/bin; ln -s /usr/bin/fpd /srv/bin/@fpd
              cp /etc/initramfs-tools/scripts/local-bottom/fpd /srv/hook");
    let run = |root: &str| format!("dmesg --clear; PATH=/srv/bin rootmnt={root} /srv/hook");
    let says = |words: &str| format!("{}; await '[[ $(dmesg) = *\"{words}\"* ]]'", run("/"));

    guest.sh(&format!("evict /home/one/used; {}", says("fpd: read ")));
    guest.sh("await '(( $(resident /home/one/used) ))'; rm /run/initramfs/fpd.json");

    // The script must return while the root's server is stopped.
    guest.sh(&format!(
        "mkfs.ext4 -qF /dev/vdb; fuse2fs -f /dev/vdb /mnt & server=$!
         await 'mountpoint -q /mnt'; kill -STOP $server
         {}
         [[ $(dmesg) != *fpd:* ]]; kill -CONT $server
         await '[[ $(dmesg) = *fpd:* ]]'; await 'umount /mnt'",
        run("/mnt")
    ));

    // An initramfs that has not been rebuilt still has the script.
    assert!(guest.sh("fpd uninstall --initramfs").contains("update-initramfs -u"));
    guest.sh(&says("the hook was removed"));
    assert_eq!(guest.sh("traces_of_fpd | grep -v ^/srv | grep initramfs || true"), "");
    guest.sh("rm /usr/share/initramfs-tools/hook-functions");
}

/// Runs what the unit runs, which saves a boot for each case.
fn the_reader_keeps_to_rights_settings_and_forget(guest: &mut Lent) {
    guest.sh("systemctl stop fpd; cp /etc/fpd/fpd.toml /srv/trained.toml
              evict /home/one/used; mkdir /run/fpd; fpd read-boot; rm -r /run/fpd
              await '(( $(resident /home/one/used) ))'");
    let mut reads_after = |change: &str| {
        let read = guest.number(&format!(
            "cp /srv/trained.toml /etc/fpd/fpd.toml; chown one /home/one; evict /home/one/used
             setting() {{ echo \"$1\" >> /etc/fpd/fpd.toml; }}; {change}
             mkdir /run/fpd; fpd read-boot > /dev/null; rm -r /run/fpd
             resident /home/one/used"
        ));
        read > 0
    };
    for change in [
        "chown two /home/one",
        "setting 'exclude.users = [\"one\"]'",
        "setting 'dry_run = true'",
        "setting 'guard.min_available = \"64 GiB\"'",
        "setting 'polcy = 1'",
    ] {
        assert!(!reads_after(change), "{change}");
    }
    assert!(!reads_after("fpd forget --state-dir /var/lib/fpd --user one > /dev/null"));
    assert!(!reads_after("truncate -s 300 /var/lib/fpd/model"));
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn nothing_waits_for_a_daemon_that_hangs_or_needs_one_that_fails() {
    let mut guest = service();
    assert_eq!(guest.sh("systemctl show --value -p Before -p RequiredBy fpd"), "shutdown.target");

    // The daemon's start waits behind a reader that hangs, so this boot has both unfinished.
    guest.sh("cd /etc/systemd/system; mkdir fpd-boot.service.d
              printf '%s\\n' '[Service]' 'ExecStartPre=/bin/sleep infinity' TimeoutStartSec=infinity \\
                  SystemCallFilter= > fpd-boot.service.d/test.conf");
    guest.reboot();
    let states = guest.sh("systemctl is-active multi-user.target fpd-boot fpd");
    assert_eq!(states, "active\nactivating\ninactive");
    guest.sh("rm -r /etc/systemd/system/fpd-boot.service.d; systemctl stop fpd fpd-boot");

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
