//! The same source, built for arm64, on Debian's kernels for it.
//!
//! The emulation is slow and the binary is not optimised, so each kernel gets one test and one boot.

use std::sync::LazyLock;

use serde_json::Value;
use xtask::guest::Kernel;

use crate::machine::{Lent, bare};

/// An exported model in which the reader reads `/srv/imported`, in base64.
static X86_64_MODEL: LazyLock<String> = LazyLock::new(|| {
    bare(Kernel::Linux6_12).sh(
        "make_file root /srv/imported 1; start_daemon; train two /srv/imported
                                stop_daemon; fpd model export -o /srv/model 2> /dev/null
                                base64 -w0 /srv/model",
    )
});

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn linux_6_1_falls_back_to_tracepoints_and_prefetches() {
    let mut guest = bare(Kernel::Arm6_1);
    traces_what_strace_sees(&mut guest, "auto", "tracepoints");
    imports_learns_and_prefetches(&mut guest, "tracepoints", "misses");
    guest.discard();
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn linux_6_12_traces_by_each_hook_and_prefetches() {
    let mut guest = bare(Kernel::Arm6_12);
    traces_what_strace_sees(&mut guest, "auto", "fentry");
    traces_what_strace_sees(&mut guest, "tracepoints", "tracepoints");
    imports_learns_and_prefetches(&mut guest, "fentry", "touches");
    guest.discard();
}

fn traces_what_strace_sees(guest: &mut Lent, setting: &str, hook: &str) {
    let program = r#"
        open F, "<", "/srv/link"; open F, ">", "/srv/written"; opendir D, "/srv";
        open F, "<", "/absent/open"; stat "/absent/stat"; exec "/absent/exec";
        my ($path, $how) = ("/srv/by-openat2", "\0" x 24); syscall 437, -100, $path, $how, 24;
    "#;
    let said = guest.sh(&format!(
        "rm -rf /srv/*; touch /srv/data /srv/by-openat2; ln -s data /srv/link
         configure 'open_hook = \"{setting}\"'
         fpd record -o /srv/trace.jsonl 2> /srv/said & recorder=$!
         await 'grep -q recording /srv/said || ! kill -0 $recorder'
         strace -y -z -e trace=openat,openat2 -o /srv/calls perl -e '{program}'
         kill $recorder; wait $recorder; cat /srv/said"
    ));
    assert!(said.contains(&format!("recording by {hook}")), "{said}");

    let trace = guest.sh("grep '\"comm\":\"perl\"' /srv/trace.jsonl");
    let events: Vec<Value> = trace.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    let paths = |op: &str| -> Vec<&str> {
        events.iter().filter(|it| it["op"] == op).filter_map(|it| it["path"].as_str()).collect()
    };
    // With -y, a call ends in `= 3</the/resolved/path>`.
    let calls = guest.sh("grep -v '</dev/\\|</proc/' /srv/calls");
    let opened: Vec<_> =
        calls.lines().filter_map(|call| call.strip_suffix('>')?.rsplit('<').next()).collect();
    assert!(opened.ends_with(&["/srv/data", "/srv/written", "/srv", "/srv/by-openat2"]), "{calls}");
    assert_eq!(paths("open"), opened, "by {hook}");
    assert_eq!(paths("exec"), ["/usr/bin/perl"]);
    let mut absent = paths("lookup");
    absent.retain(|path| path.starts_with("/absent"));
    assert_eq!(absent, ["/absent/open", "/absent/stat", "/absent/exec"], "by {hook}");
    let data = events.iter().find(|event| event["path"] == "/srv/data").unwrap();
    assert_eq!(format!("{} {}", data["dev"], data["ino"]), guest.sh("stat -c '%d %i' /srv/data"));
}

fn imports_learns_and_prefetches(guest: &mut Lent, open_hook: &str, page_hook: &str) {
    guest.sh(&format!(
        "configure; make_file root /srv/imported 1; make_file root /srv/large 8
         base64 -d <<< {} > /srv/model; fpd model import /srv/model; start_daemon",
        *X86_64_MODEL
    ));
    let status = guest.status();
    assert_eq!(
        (&status["open_hook"], &status["page_hook"]),
        (&open_hook.into(), &page_hook.into())
    );
    guest.sh("prefetches two /srv/imported; train one /srv/large 3 7");

    let ahead = guest.number("cached_ahead one /srv/large 3 7");

    assert!((128 << 10..=1 << 20).contains(&ahead), "{ahead} bytes were prefetched");
    assert_eq!(guest.number("resident /srv/large"), ahead, "the reader had to go to the disk");
}
