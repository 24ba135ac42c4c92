//! The daemon under its real unit.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::machine::{MIB, debian, service};

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_sandbox_is_tight_and_still_prefetches_in_a_home_and_in_tmp() {
    let mut guest = service();
    guest.sh(
        "systemd-analyze security --threshold=30 fpd; systemd-analyze verify --man=no fpd.service",
    );

    guest.sh("make_file one /home/one/data 1; make_file two /tmp/data 1
              train one /home/one/data; train two /tmp/data
              prefetches one /home/one/data; prefetches two /tmp/data");
    guest.sh("evict /home/one/data; evict /tmp/data; fpd warm /opt/reader
              await '(( $(resident /home/one/data) && $(resident /tmp/data) ))'; rm /tmp/data");

    let status = guest.status();
    assert_eq!(status["open_hook"], "fentry");
    assert!(status["useful_bytes"].as_u64() >= Some(MIB), "{status}");
    let pid = &status["pid"];
    let journal = |filter| format!("journalctl -q _PID={pid} -b _TRANSPORT=journal {filter}");
    assert!(guest.sh(&journal("-p info -o verbose")).contains("fentry"));
    assert_eq!(guest.sh(&journal("-p warning")), "");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn tail_shows_root_everything_and_a_user_only_their_own() {
    let mut guest = service();
    guest.sh("for user in one two; do
                  make_file $user /home/$user/secret 1; train $user /home/$user/secret
              done
              for user in root one two; do
                  setpriv --reuid $user --regid $user --init-groups fpd tail --json > /srv/$user &
                  readers+=($!)
              done
              launch() { as $1 /opt/reader /home/$1/secret <<< go; }
              await 'launch one; launch two; grep -q /home/one /srv/one && grep -q /home/two /srv/two &&
                     grep -q /home/one /srv/root && grep -q /home/two /srv/root'
              launch one; launch two; settle; kill ${readers[@]}");

    for (user, uid, other) in [("one", 1000, "/home/two"), ("two", 1001, "/home/one")] {
        let lines = guest.sh(&format!("cat /srv/{user}"));
        let reports = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let uids: BTreeSet<_> = reports.map(|report| report["uid"].as_u64().unwrap()).collect();
        assert_eq!(uids, [uid].into());
        let answers =
            guest.sh(&format!("as {user} fpd status --json; as {user} fpd explain reader"));
        assert!(!lines.contains(other) && !answers.contains(other), "{lines}\n{answers}");
    }
    guest.refuses("as one fpd forget /opt/reader");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_reload_a_crash_and_a_reboot_keep_the_model() {
    let mut guest = service();
    guest.sh("make_file one /home/one/data 1; train one /home/one/data");
    let pid = guest.status()["pid"].clone();

    guest.refuses("configure 'polcy = 1'; systemctl reload fpd");
    let problems = guest.sh("settle; fpd status");
    assert!(problems.contains("polcy"), "{problems}");
    guest
        .sh("configure 'save_every = \"1s\"'; systemctl reload fpd; prefetches one /home/one/data");
    assert_eq!(guest.status()["pid"], pid);

    guest.sh(&format!(
        r#"await '[[ $(fpd status --json) =~ \"saves\":\ ?[1-9] ]]'
           kill -KILL {pid}; await '[ ! -e /proc/{pid} ] && fpd status &> /dev/null'
           prefetches one /home/one/data"#
    ));

    guest.reboot();
    guest.sh("await 'systemctl is-active fpd'; settle");
    assert_eq!(guest.number("resident /home/one/data"), 0, "boot prefetching is switched off");
    guest.sh("prefetches one /home/one/data");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn what_one_boot_read_is_read_ahead_at_the_next() {
    let mut guest = debian();
    guest.sh("make_file root /srv/used 1; make_file root /srv/unused 1; evict /srv/used
              boot=true configure 'boot.window = \"1h\"'
              dpkg --force-confold --install /opt/fpd_1_*.deb
              as one /opt/reader /srv/used <<< go; settle");

    guest.reboot();

    guest.sh(&format!("await '(( $(resident /srv/used) == {MIB} ))'; settle"));
    assert_eq!(guest.number("resident /srv/unused"), 0);
    assert!(guest.status()["warmed_bytes"].as_u64() >= Some(MIB));
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_boot_does_not_wait_for_a_daemon_that_hangs() {
    let mut guest = service();
    guest.sh("mkdir /etc/systemd/system/fpd.service.d
              printf '[Service]\\nExecStart=\\nExecStart=/bin/sleep infinity\\nTimeoutStartSec=infinity\\n' \\
                  > /etc/systemd/system/fpd.service.d/hang.conf");

    guest.reboot();

    let states = guest.sh("systemctl is-active multi-user.target fpd");
    assert_eq!(states, "active\nactivating");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn the_sandbox_sees_a_home_mounted_later_and_keeps_no_disk_busy() {
    // ext4 lists a device in /sys for as long as any namespace has it mounted.
    service().sh("mkfs.ext4 -qF /dev/vdb; mount /dev/vdb /home; install -d -o one /home/one
         make_file one /home/one/data 1; train one /home/one/data; prefetches one /home/one/data
         evict /home/one/data; fpd warm /opt/reader; await '(( $(resident /home/one/data) ))'
         umount /home; await '[ ! -e /sys/fs/ext4/vdb ]'

         mount /dev/vdb /home; systemctl restart fpd; prefetches one /home/one/data
         umount /home; await '[ ! -e /sys/fs/ext4/vdb ]'");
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

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_drop_in_lets_the_metrics_reach_an_exporter() {
    service().sh(r#"mkdir /srv/metrics /etc/systemd/system/fpd.service.d
         printf '[Service]\nReadWritePaths=/srv/metrics\n' > /etc/systemd/system/fpd.service.d/metrics.conf
         configure 'metrics.textfile = "/srv/metrics/fpd.prom"' 'metrics.every = "1s"'
         systemctl daemon-reload; systemctl restart fpd
         await 'as one grep -qs ^fpd_ /srv/metrics/fpd.prom'"#);
}
