//! One binary on each of Debian 12's kernels, with each way to see an open and a page.

use xtask::guest::Kernel;

use crate::machine::{MIB, bare, on_each_kernel};

on_each_kernel!(fentry_traces_the_system_and_prefetches);
fn fentry_traces_the_system_and_prefetches(kernel: Kernel) {
    traces_the_system_and_prefetches(kernel, "fentry");
}

on_each_kernel!(tracepoints_trace_the_system_and_prefetch);
fn tracepoints_trace_the_system_and_prefetch(kernel: Kernel) {
    traces_the_system_and_prefetches(kernel, "tracepoints");
}

fn traces_the_system_and_prefetches(kernel: Kernel, hook: &str) {
    let mut guest = bare(kernel);
    guest.sh(&format!(
        "make_file root /srv/data 1; ln -s data /srv/link
         configure 'open_hook = \"{hook}\"'; start_daemon --record /run/trace.jsonl"
    ));
    assert_eq!(guest.number("cached_ahead one /srv/data"), 0, "read before anything was learned");

    guest.sh("train one /srv/data; prefetches one /srv/data");

    let status = guest.status();
    assert_eq!(status["scope"], "system");
    assert_eq!(status["open_hook"], hook);
    assert_eq!(status["lost_events"], 0);
    assert!(status["prefetched_bytes"].as_u64() >= Some(MIB), "{status}");

    let open = guest.sh("cd /srv; as two head -c1 link > /dev/null; settle; stop_daemon
                         grep '\"op\":\"open\"' /run/trace.jsonl | grep '\"head\"' | grep /srv/");
    let waits = r#"grep '"op":"wait".*"path":"/srv/data".*"cause":"read"' /run/trace.jsonl | wc -l
                   rm /run/trace.jsonl"#;
    assert!(guest.number(waits) > 0, "no wait for the cold file was reported");
    let open: serde_json::Value = serde_json::from_str(&open).unwrap();
    assert_eq!((&open["path"], &open["uid"]), (&"/srv/data".into(), &1001.into()));
    assert_eq!(open["ino"], guest.number("stat -c %i /srv/data"));
    assert_eq!(open["dev"], guest.number("stat -c %d /srv/data"));
}

on_each_kernel!(a_page_map_stays_right_though_prefetching_hides_the_misses);
fn a_page_map_stays_right_though_prefetching_hides_the_misses(kernel: Kernel) {
    const USED: u64 = 4 * 64 * 1024;
    let mut guest = bare(kernel);
    guest.sh("make_file root /srv/large 64; start_daemon; train one /srv/large 5 21 40 63");
    let page_hook = if kernel == Kernel::Linux6_1 { "misses" } else { "touches" };
    assert_eq!(guest.status()["page_hook"], page_hook);

    for run in 1..=12 {
        let ahead = guest.number("cached_ahead one /srv/large 5 21 40 63");
        let after = guest.number("resident /srv/large");
        assert!((USED..=4 * USED).contains(&ahead), "run {run}: {ahead} bytes were prefetched");
        assert_eq!(after, ahead, "run {run}: the reader had to go to the disk");
    }
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_page_map_from_misses_takes_in_new_pages_and_keeps_the_hidden_ones() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("make_file root /srv/large 64; start_daemon
              train one /srv/large 5 21
              for _ in 1 2; do cached_ahead one /srv/large 5 21 50; settle; done");

    let ahead = guest.number("cached_ahead one /srv/large 5 21 50");

    assert_eq!(guest.number("resident /srv/large"), ahead, "the reader had to go to the disk");
    assert!(ahead <= MIB, "{ahead} bytes were prefetched");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_kernel_without_btf_gets_one_line_that_says_what_to_do() {
    let mut guest = bare(Kernel::Linux6_1);
    let hidden =
        |command| format!("unshare -m sh -c 'mount -t tmpfs none /sys/kernel/btf; {command}'");

    for command in ["fpd run", "fpd record -o /srv/trace -- true"] {
        let said = guest.refuses(&hidden(command));
        assert!(said.contains("CONFIG_DEBUG_INFO_BTF") && !said.contains('\n'), "{said}");
    }
    assert!(guest.refuses(&hidden("fpd doctor")).contains("CONFIG_DEBUG_INFO_BTF"));
}

on_each_kernel!(doctor_passes_and_try_needs_no_service);
fn doctor_passes_and_try_needs_no_service(kernel: Kernel) {
    let mut guest = bare(kernel);
    guest.sh("fpd doctor; make_file root /srv/data 4");

    let said = guest.sh("fpd try -- cksum /srv/data");

    assert!(said.contains("cold") && said.contains("warm"), "{said}");
}

/// `command`, on a kernel that gives this as its release.
pub fn with_release(release: &str, command: &str) -> String {
    format!(
        "echo {release} > /srv/release
         unshare -m sh -c 'mount --bind /srv/release /proc/sys/kernel/osrelease; {command}'"
    )
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn doctor_admits_a_kernel_with_an_old_number_and_backported_features() {
    let release = "5.14.0-503.11.1.el9_5.x86_64";

    let said = bare(Kernel::Linux6_1).sh(&with_release(release, "fpd doctor"));

    assert!(said.contains(release) && !said.contains("FAIL"), "{said}");
}

/// With function tracing switched off, the kernel attaches the program and never runs it.
#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn tracepoints_take_over_where_fentry_attaches_and_sees_nothing() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("echo 0 > /proc/sys/kernel/ftrace_enabled
              configure 'log.level = \"debug\"'; start_daemon
              make_file root /srv/data 1; train one /srv/data; prefetches one /srv/data");

    assert_eq!(guest.status()["open_hook"], "tracepoints");
    let log = guest.sh("stop_daemon; echo 1 > /proc/sys/kernel/ftrace_enabled; cat /run/fpd.log");
    assert!(log.contains("fentry attaches, but an open yields no event"), "{log}");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn opens_that_fentry_skips_under_full_preemption_are_counted_as_lost() {
    let mut guest = bare(Kernel::Linux6_1);
    // The first program is often inside the probe, which walks up the deep path. The second starts
    // once the first is in its loop, and preempts it each time that it wakes.
    let counts = guest.sh(
        r#"mount -t debugfs none /sys/kernel/debug; echo full > /sys/kernel/debug/sched/preempt
           deep=/srv$(printf '/d%.0s' {1..500}); mkdir -p $deep; touch $deep/busy /srv/counted
           configure 'open_hook = "fentry"'; start_daemon --record /srv/trace.jsonl
           (cd $deep; exec perl -e 'mkdir "/srv/looping"; open F, "<busy" while 1') & busy=$!
           until [ -d /srv/looping ]; do sleep 0.2; done
           chrt -f 1 perl -e 'select(undef, undef, undef, 0.005), open F, "</srv/counted" for 1..1000'
           kill $busy; settle; fpd status --json > /srv/status; stop_daemon
           echo voluntary > /sys/kernel/debug/sched/preempt; umount /sys/kernel/debug
           grep '"op":"open"' /srv/trace.jsonl | grep -c /srv/counted"#,
    );

    let seen: u64 = counts.lines().last().unwrap().parse().unwrap();
    let status: serde_json::Value = serde_json::from_str(&guest.sh("cat /srv/status")).unwrap();
    let lost = status["lost_events"].as_u64().unwrap();
    eprintln!("{seen} of 1000 opens were seen, and {lost} events lost");
    assert!(seen < 1000, "no open was skipped");
    assert!(lost >= 1000 - seen, "skipped opens were not counted");
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn cold_runs_of_a_real_program_are_neither_called_wasted_nor_backed_off_on_linux_6_1() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh(
        "start_daemon; for _ in {1..8}; do evict /usr/bin/perl; perl -e1; settle; done; sleep 2",
    );

    let status = guest.status();
    let programs = status["programs"].as_array().unwrap();
    let perl = programs.iter().find(|it| it["program"] == "/usr/bin/perl").expect("no perl");
    let bytes = |key: &str| perl[key].as_u64().unwrap();
    assert!(bytes("wasted_bytes") <= bytes("prefetched_bytes") / 10, "{status}");
    assert!(bytes("unobserved_bytes") > 0 && perl["backed_off"] == false, "{status}");
}
