//! The guards against a machine that is really short of memory.

use xtask::guest::Kernel;

use crate::machine::bare;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn low_available_memory_pauses_prefetching_until_it_is_over() {
    let fill = "mount -t tmpfs -o size=100% tmpfs /mnt
                available=$(awk '/^MemAvailable/ { print $2 }' /proc/meminfo)
                fallocate -l $((available - 80 * 1024))K /mnt/ballast";
    pauses_and_resumes(fill, "available", "umount /mnt");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn stalls_on_memory_pause_prefetching_until_they_are_over() {
    // With no swap, a process above its memory.high is stalled for as long as it allocates.
    let stall = "cd /sys/fs/cgroup; echo +memory > cgroup.subtree_control
                 mkdir hog; echo 8M > hog/memory.high
                 (echo 0 > hog/cgroup.procs; exec perl -e 'push @a, 1 x 4096 for 1..20000') &";
    let relieve = "cd /sys/fs/cgroup; echo 1 > hog/cgroup.kill; await 'rmdir hog'";
    pauses_and_resumes(stall, "memory", relieve);
}

fn pauses_and_resumes(squeeze: &str, reason: &str, relieve: &str) {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("make_file root /srv/data 1; configure 'guard.resume_after = \"2s\"'
              start_daemon; train one /srv/data");
    assert!(guest.status()["paused"].is_null());

    guest.sh(squeeze);
    guest.sh(r#"await '[[ $(fpd status --json) =~ \"paused\":\ ?\" ]]'"#);
    let paused = guest.status()["paused"].to_string();
    assert!(paused.contains(reason), "{paused}");
    assert_eq!(guest.number("cached_ahead one /srv/data"), 0);

    guest.sh(relieve);
    guest.sh(r#"await '[[ $(fpd status --json) =~ \"paused\":\ ?null ]]'"#);
    guest.sh("prefetches one /srv/data");
}
