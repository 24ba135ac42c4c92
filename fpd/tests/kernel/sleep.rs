//! The hooks on opens, lookups and touches are attached only while they are of use.
//!
//! Each test waits ten seconds or more for the probes to fall asleep.

use std::fs::{self, File};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustix::process::Signal;
use xtask::command::Run;
use xtask::lab::workload::Paused;
use xtask::lab::{Status, wait_until};

use crate::lab::{ALICE, Lab, MIB, Result, is_about, json_lines};

const KNOWN: &str = "app pause read first read second";
/// Fork, exec, exit, cache misses and leases.
const LINKS_ASLEEP: usize = 5;

/// With a daemon that has learned [`KNOWN`].
fn trained() -> Result<Lab> {
    let lab = Lab::running(&[])?;
    lab.files("first second")?;
    (0..2).try_for_each(|_| lab.run(KNOWN))?;
    Ok(lab)
}

fn asleep() -> Result<Lab> {
    let lab = trained()?;
    await_detached_hooks(&lab)?;
    Ok(lab)
}

fn is_awake(status: &Status) -> bool {
    status.0["probes"] == "awake"
}

/// How many hooks the daemon has attached, by the kernel's account.
fn links(lab: &Lab) -> Result<usize> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", lab.daemon().pid()))?.flatten();
    let infos = descriptors.filter_map(|entry| fs::read_to_string(entry.path()).ok());
    Ok(infos.filter(|info| info.contains("link_type:")).count())
}

/// The status says `asleep` while the hooks are still being detached, and a launch is then seen in part.
fn await_detached_hooks(lab: &Lab) -> Result<Status> {
    let status = lab.daemon().await_sleep()?;
    wait_until("the hooks to go", || Ok(links(lab)? == LINKS_ASLEEP))?;
    Ok(status)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_warm_machine_has_no_hook_on_opens_until_a_tail_starts() -> Result<()> {
    let lab = trained()?;
    let _warm = lab.keep_warm("app first second")?;
    let awake = links(&lab)?;
    let mut server = Paused::start(&mut lab.command("app pause read first read second pause"))?;
    let events = await_detached_hooks(&lab)?.count("events");

    server.advance()?;
    let status = lab.settle()?;
    assert_eq!((status.count("events"), status.count("probe_wakings")), (events, 0));
    let share = status.0["awake_share"].as_f64().context("no share")?;
    ensure!(0.0 < share && share < 1.0, "{share}");
    ensure!(lab.fpd.client(&["status"]).read()?.contains("asleep"));
    ensure!(lab.fpd.client(&["status", "--prometheus"]).read()?.contains("fpd_probes_awake 0\n"));

    let tail = lab.tail(&["--json"], 0)?;
    wait_until("the hooks to come back", || Ok(links(&lab)? == awake))?;
    lab.run(KNOWN)?;
    wait_until("a prediction", || {
        Ok(json_lines(&tail.log()).iter().any(|line| line["type"] == "outcome"))
    })
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_tail_that_has_stalled_lets_them_sleep_until_it_reads_again() -> Result<()> {
    let lab = trained()?;
    lab.numbered("many", 10, 0)?;
    lab.program("busy")?;
    let tail = lab.tail(&["--json"], ALICE)?;
    tail.signal(Signal::STOP)?;
    // More lines than the socket and the daemon's queue hold.
    (0..3).try_for_each(|_| lab.run((ALICE, "busy opens many 0 10 2000")))?;

    lab.daemon().await_sleep()?;

    tail.signal(Signal::CONT)?;
    lab.daemon().status_when("the probes to wake", is_awake).map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn always_keeps_them_awake_and_a_reload_changes_that() -> Result<()> {
    let lab = Lab::running(&["probes = \"always\""])?;
    let status = lab.daemon().status_when("time to pass", |it| it.count("uptime_seconds") >= 12)?;
    assert!(is_awake(&status) && status.0["awake_share"] == 1.0, "{status:?}");

    lab.configure(&["probes = \"auto\""])?;
    lab.daemon().signal(Signal::HUP)?;

    lab.daemon().await_sleep().map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_server_that_turns_cold_wakes_them() -> Result<()> {
    let lab = trained()?;
    lab.file("table", 8 * MIB)?;
    let script = "app read table pause range table 4194304 4096 pause";
    let mut server = Paused::start(&mut lab.command(script))?;
    lab.daemon().await_sleep()?;
    lab.evict("table")?;

    server.advance()?;

    lab.daemon().status_when("the probes to wake", is_awake).map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_known_cold_launch_is_prefetched_wakes_them_and_is_counted() -> Result<()> {
    let lab = asleep()?;
    lab.evict("first second")?;

    let paused = Paused::start(&mut lab.command(KNOWN))?;

    // Nobody asks the daemon anything, so it must act by itself.
    lab.expect_cached("first")?;
    lab.expect_cached("second")?;
    wait_until("the probes to wake", || Ok(links(&lab)? > LINKS_ASLEEP))?;
    lab.settle()?;
    paused.finish()?;
    let was_used = |status: &Status| is_about(status.count("useful_bytes"), 2 * MIB);
    lab.daemon().status_when("its use", was_used).map(drop)
}

/// The daemon is stopped, so the launch is over before it can react at all.
#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_new_cold_program_is_learned_from_its_misses_alone() -> Result<()> {
    let lab = asleep()?;
    lab.program("new")?;
    lab.file("large", 32 * MIB)?;
    let launch = "new pause read first range large 8388608 65536";
    lab.evict("first large")?;

    lab.daemon().signal(Signal::STOP)?;
    lab.command(launch).read()?;
    lab.daemon().signal(Signal::CONT)?;

    lab.settle()?;
    lab.evict("large")?;
    lab.expect_prefetch(launch, "first")?;
    lab.evict("large")?;
    let _paused = lab.hold(launch)?;
    let cached = lab.cached("large")?;
    ensure!((65536..=4 * MIB).contains(&cached), "{cached} bytes of the large file");
    Ok(())
}

/// The daemon is stopped until the launch has mapped its file, as a loader maps libraries.
#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_new_warm_program_is_learned_with_what_it_mapped_before_the_waking() -> Result<()> {
    let lab = asleep()?;
    lab.program("new")?;
    lab.file("library", 32 * MIB)?;
    let launch = "new pause map library 8388608 65536 pause read first";

    lab.daemon().signal(Signal::STOP)?;
    let mut paused = Paused::start(&mut lab.command(launch))?;
    paused.advance()?;
    let events = lab.daemon().signal(Signal::CONT).and_then(|()| lab.settle())?.count("events");
    lab.daemon().status_when("the probes to wake", is_awake)?;
    // The mappings are read on another thread.
    let start = Instant::now();
    while lab.settle()?.count("events") == events && start.elapsed() < Duration::from_secs(2) {}
    paused.finish()?;

    lab.settle()?;
    lab.evict("first library")?;
    let _paused = lab.hold(launch)?;
    lab.expect_cached("first")?;
    let cached = lab.cached("library")?;
    ensure!((65536..=4 * MIB).contains(&cached), "{cached} bytes of the library");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn known_commands_do_not_keep_them_awake_and_unlearn_nothing_asleep() -> Result<()> {
    let lab = trained()?;
    let warm = lab.keep_warm("app first second")?;
    wait_until("the probes to fall asleep", || {
        lab.command(KNOWN).read()?;
        Ok(!is_awake(&lab.daemon().status()?))
    })?;

    for _ in 0..30 {
        lab.command(KNOWN).read()?;
    }

    assert_eq!(lab.settle()?.count("probe_wakings"), 0);
    drop(warm);
    lab.evict("first")?;
    lab.expect_prefetch(KNOWN, "second")?;
    lab.expect_prefetch(KNOWN, "first")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_database_that_keeps_missing_does_not_keep_them_awake() -> Result<()> {
    const STEPS: u64 = 400;
    let lab = trained()?;
    File::create(lab.path("table"))?.set_len(STEPS * MIB)?;
    let queries = (0..STEPS).map(|step| format!(" range table {} 4096 pause", step * MIB));
    let mut database =
        Paused::start(&mut lab.command(&format!("app{}", String::from_iter(queries))))?;

    let mut asleep_for = 0;
    for _ in 1..STEPS {
        thread::sleep(Duration::from_millis(250));
        database.advance()?;
        if !is_awake(&lab.daemon().status()?) {
            asleep_for += 1;
        } else {
            ensure!(asleep_for == 0, "its misses woke the probes again");
        }
        if asleep_for == 8 {
            return Ok(());
        }
    }
    anyhow::bail!("the probes never fell asleep")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn launches_that_are_only_counted_are_seldom_saved() -> Result<()> {
    let lab = Lab::running(&["save_every = '1s'"])?;
    lab.files("first second")?;
    let _warm = lab.keep_warm("app first second")?;
    (0..2).try_for_each(|_| lab.run(KNOWN))?;
    let before = await_detached_hooks(&lab)?;

    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(5) {
        lab.run(KNOWN)?;
        thread::sleep(Duration::from_millis(500));
    }

    let after = lab.settle()?;
    let saves = after.count("model/saves") - before.count("model/saves");
    ensure!(saves <= 1 + start.elapsed().as_secs() / 12, "{saves} saves: {after:?}");
    let is_saved = |status: &Status| status.count("model/saves") > before.count("model/saves");
    lab.daemon().status_when("a save of the counts", is_saved).map(drop)
}
