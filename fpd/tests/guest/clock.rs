//! A machine whose calendar is set while a launch runs, as NTP does after a boot.

use xtask::guest::Kernel;

use crate::machine::bare;

#[test]
#[ignore = "needs root and QEMU: run cargo xtask test"]
fn a_step_of_the_calendar_neither_ends_a_launch_nor_stops_prefetching() {
    let mut guest = bare(Kernel::Linux6_1);
    guest.sh("start_daemon; make_file root /srv/data 1");

    // The reader opens its file only after the step. Had that ended its launch, the file would be
    // learned as an episode's, and would not be read ahead at the exec.
    for step in ["+1 day", "-1 day"] {
        guest.sh(&format!("launch_after \"settle; date -s '{step}'; sleep 2\" root /srv/data"));
        guest.sh("settle");
    }

    guest.sh("prefetches root /srv/data");
}
