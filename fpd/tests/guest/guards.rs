//! The guards against real pressure.

use xtask::guest::Kernel;

use crate::machine::bare;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn low_available_memory_pauses_prefetching_until_it_is_over() {
    pauses_and_resumes("128 MiB", "leave_available 80", "available", "umount /mnt");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn stalls_on_memory_pause_prefetching_while_the_machine_is_short() {
    let squeeze = "leave_available 60; stall_on_memory";
    pauses_and_resumes("16 MiB", squeeze, "pressure", "end_stalls; umount /mnt");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn neither_a_cgroup_at_its_limit_nor_an_idle_io_uring_trips_a_guard() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("make_file root /srv/data 1; start_daemon; train one /srv/data
              /opt/idle-ring & echo $! > /run/ring.pid
              stall_on_memory; await '(( $(pressure memory) > 20 && $(pressure io) > 45 ))'");

    let status = guest.status();
    assert!(status["paused"].is_null() && status["yielding"].is_null(), "{status}");
    guest.sh("prefetches one /srv/data; kill $(< /run/ring.pid); end_stalls");
}

fn pauses_and_resumes(min_available: &str, squeeze: &str, reason: &str, relieve: &str) {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh(&format!(
        r#"configure 'guard.resume_after = "2s"' 'guard.min_available = "{min_available}"'
           make_file root /srv/data 1; start_daemon; train one /srv/data"#
    ));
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
