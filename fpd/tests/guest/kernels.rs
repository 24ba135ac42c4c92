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
                         grep '\"op\":\"open\"' /run/trace.jsonl | grep '\"head\"' | grep /srv/
                         rm /run/trace.jsonl");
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
