//! Sleeping and waking with fentry, which is attached anew at each waking.

use xtask::guest::Kernel;

use crate::machine::{Lent, bare, service};

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_new_program_wakes_fentry_in_the_sandbox_on_linux_6_1() {
    a_new_program_is_learned_with_its_libraries(&mut service());
}

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_new_program_wakes_fentry_on_linux_6_12() {
    let mut guest = bare(Kernel::Linux6_12);
    guest.sh("start_daemon");
    a_new_program_is_learned_with_its_libraries(&mut guest);
}

/// The daemon is stopped until the program has loaded its libraries. Every file is cached.
fn a_new_program_is_learned_with_its_libraries(guest: &mut Lent) {
    guest.sh("cp /usr/bin/perl /srv/new; make_file root /srv/data 1; /srv/new -e 1; settle
              fpd forget /srv/new");
    let daemon = &guest.status()["pid"];

    let explained = guest.sh(&format!(
        "probes() {{ [[ $(fpd status --json) =~ \\\"$1\\\" ]]; }}
         await 'sleep 1; probes asleep'; kill -STOP {daemon}
         coproc /srv/new /opt/reader /srv/data
         pid=$COPROC_PID; read -r <&${{COPROC[0]}}; kill -CONT {daemon}
         await 'probes awake'; sleep 1; echo go >&${{COPROC[1]}}; wait $pid
         settle; fpd explain --json /srv/new"
    ));

    assert_eq!(guest.status()["open_hook"], "fentry");
    for path in ["/libm.so.6", "/libc.so.6", "/srv/data"] {
        assert!(explained.contains(path), "{path} is not in {explained}");
    }
}
