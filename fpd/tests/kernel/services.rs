//! Services and large models on a real kernel: ranks, workers, descriptors and pauses.

use std::thread::sleep;
use std::time::Duration;

use crate::lab::{Lab, MIB, Result};

/// Longer than the silence that ends a launch.
const PAUSE: Duration = Duration::from_millis(11_500);

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_slices_of_ranks_with_one_command_line_add_up() -> Result<()> {
    let lab = Lab::running(&["probes = 'always'"])?;
    lab.file("weights", 16 * MIB)?;
    // It reports a pause once all four ranks stand at theirs.
    lab.script(
        "launcher",
        "#!/bin/sh
        exec 3<&0
        for rank in 0 1 2 3; do
            STEPS=\"pause range weights $((rank << 22)) $((1 << 22))\" ./app <&3 &
        done | { head -n 4 >/dev/null; echo paused; cat; }",
    )?;
    lab.hold("launcher")?.finish()?;
    lab.settle()?;
    (0..3).try_for_each(|_| lab.expect_prefetch("launcher", "weights"))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_worker_that_changes_its_user_gets_all_that_it_may_read_at_its_first_file() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("key settings")?;
    lab.file("weights", 16 * MIB)?;
    let server = "app read key user 61001 read settings pause read weights";
    lab.expect_learned(server, "weights")?;

    lab.restrict("weights", 0, 0o600)?;
    assert_eq!(lab.prefetched(server, "weights")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_file_that_comes_as_a_descriptor_is_learned() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.file("weights", 8 * MIB)?;
    lab.script("opener", "#!/bin/sh\nexec 3<weights\nexec ./app")?;
    lab.expect_learned("opener pause read-descriptor 3", "weights")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_idle_server_gets_its_mapped_pages_back_at_its_first_miss() -> Result<()> {
    let mut servers = Vec::new();
    for probes in ["probes = 'auto'", "probes = 'always'"] {
        let lab = Lab::running(&[probes])?;
        lab.file("index", 8 * MIB)?;
        lab.evict("index")?;
        let server = lab.hold(&*format!("app serve index {}", 8 * MIB))?;
        servers.push((server, lab));
    }
    sleep(PAUSE);
    for (server, lab) in &mut servers {
        lab.evict("index")?;
        server.advance()?;
        lab.expect_cached("index")?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_large_file_that_another_has_replaced_is_not_read_for_the_next_launch() -> Result<()> {
    let lab = Lab::running(&[])?;
    ["usual", "other"].iter().try_for_each(|name| lab.file(name, 16 * MIB))?;
    (0..4).try_for_each(|_| lab.run("app pause read usual"))?;
    lab.expect_prefetch("app pause read usual", "usual")?;

    lab.run("app pause read other")?;

    assert_eq!(lab.prefetched("app pause read other", "usual")?, 0);
    Ok(())
}
