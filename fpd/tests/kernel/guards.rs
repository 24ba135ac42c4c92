//! Budgets, pauses and slow mounts.

use std::thread::sleep;
use std::time::{Duration, Instant};

use xtask::command::Run;
use xtask::lab::workload::Paused;
use xtask::lab::{SlowFile, Speed, wait_until};

use crate::lab::{Lab, MIB, Result, skipped};
use crate::machine::Machine;
use crate::slow_volume::SlowVolume;

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_launch_gets_no_more_than_its_budget_and_the_earliest_need_first() -> Result<()> {
    let lab = Lab::running(&["budget.per_launch = '8 MiB'"])?;
    // The program's own pages count too.
    ["a", "b", "c", "d"].into_iter().try_for_each(|name| lab.file(name, 4 * MIB))?;
    let script = "app pause read a read b read c read d";
    lab.run(script)?;
    lab.evict("a b c d")?;

    let _paused = lab.hold(script)?;

    lab.expect_cached("a")?;
    assert!(lab.settle()?.count("prefetched_bytes") <= 8 * MIB);
    assert_eq!(lab.cached("c")? + lab.cached("d")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_budget_holds_when_changed_files_are_read_without_their_maps() -> Result<()> {
    let lab = Lab::running(&["budget.per_launch = '3 MiB'"])?;
    let names = "a b c d e f";
    lab.files(names)?;
    lab.run(
        &*names
            .split(' ')
            .fold("app".into(), |script: String, name| format!("{script} range {name} 0 1")),
    )?;
    names.split(' ').try_for_each(|name| lab.file(name, MIB * 5 / 4))?;

    for ask in [
        |lab: &Lab| lab.fpd.client(&["warm", "app"]).read().map(drop),
        |lab: &Lab| lab.hold("app pause").map(drop),
    ] {
        lab.evict(names)?;
        let before = lab.settle()?;
        ask(&lab)?;
        let after = lab.settle()?;
        let read = after.count("prefetched_bytes") - before.count("prefetched_bytes");
        assert!((MIB..=3 * MIB).contains(&read), "{read}");
        assert!(skipped(&after, "budget") > skipped(&before, "budget"));
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn at_an_exit_a_slow_disk_is_left_with_little_to_read_and_unmounts() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.file("content/data", 4 * MIB)?;
    let slow =
        SlowVolume::new(&lab, Speed { bytes_per_second: 2_000_000, ..Speed::ONE_MILLISECOND })?;
    lab.run("app read slow/data")?;
    lab.evict("slow/data")?;
    let paused = Paused::start(&mut lab.command("app pause"))?;
    lab.daemon().status_when("the reads to start", |it| it.count("prefetched_bytes") > 0)?;

    paused.finish()?;
    lab.settle()?;

    assert!(lab.cached("slow/data")? < 3 * MIB, "the workers went on reading");
    slow.mount.unmount()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn no_more_is_read_in_a_second_than_the_budget_allows() -> Result<()> {
    let lab = Lab::running(&["budget.per_second = '8 MiB'"])?;
    lab.file("data", 16 * MIB)?;
    lab.run("app read data")?;
    lab.evict("data")?;

    let start = Instant::now();
    let _paused = lab.hold("app pause")?;

    lab.expect_cached("data")?;
    // A burst and one request may come ahead of their time.
    assert!(start.elapsed().as_secs_f64() >= (16.0 - 2.0) / 8.0);
    Ok(())
}

/// A FUSE mount with one file, and a script that reads first that and then a local one.
fn fuse(lab: &Lab) -> Result<(SlowFile, String)> {
    lab.files("source local")?;
    let folder = lab.scratch.join("fuse");
    let slow = SlowFile::mount(&lab.path("source"), &folder, Speed::ONE_MILLISECOND)?;
    let script = format!("app pause read {} read local", slow.path().display());
    Ok((slow, script))
}

fn opt_in(lab: &mut Lab) -> Result<()> {
    lab.configure(&[&format!("include.mounts = [{:?}]", lab.scratch.join("fuse"))])?;
    lab.start(&[])
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_fuse_mount_is_read_only_once_it_is_opted_in() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    let (slow, script) = fuse(&lab)?;
    lab.run(&*script)?;
    lab.evict(&format!("local {}", slow.path().display()))?;

    let paused = lab.hold(&*script)?;
    lab.expect_cached("local")?;
    assert_eq!(lab.cached(slow.path())?, 0);
    assert!(skipped(&lab.settle()?, "filesystem") > 0);
    paused.finish()?;

    opt_in(&mut lab)?;
    lab.expect_prefetch(&*script, slow.path())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_hung_fuse_server_stalls_neither_other_prefetches_nor_shutdown() -> Result<()> {
    let mut lab = Lab::new()?;
    let (slow, script) = fuse(&lab)?;
    opt_in(&mut lab)?;
    lab.run(&*script)?;
    lab.program("other")?;
    lab.run("other read local")?;
    lab.evict("local")?;

    let hang = slow.hang();
    let stuck = (0..20).map(|_| Paused::start(&mut lab.command(&script)));
    let _stuck = stuck.collect::<Result<Vec<_>>>()?;
    wait_until("the daemon to reach the server", || Ok(slow.is_stuck()))?;
    lab.expect_cached("local")?;
    lab.evict("local")?;
    let _other = Paused::start(&mut lab.command("other pause"))?;
    lab.expect_cached("local")?;
    assert!(lab.daemon().status()?.count("queued") > 0);

    let mut daemon = lab.take_daemon();
    let exit = daemon.end(rustix::process::Signal::TERM);
    drop(hang);
    assert!(exit?.success() && lab.fpd.model().exists(), "{}", daemon.log());
    Ok(())
}

fn pauses_and_resumes(reason: &str, set: impl Fn(&Machine, usize) -> Result<()>) -> Result<()> {
    let mut lab = Lab::new()?;
    let machine = Machine::cover(&lab)?;
    lab.configure(&["guard.memory_pressure_percent = 10", "guard.resume_after = '1s'"])?;
    lab.start(&[])?;
    lab.files("data")?;
    lab.run("app read data")?;

    set(&machine, 0)?;
    lab.daemon().status_when("a pause", |status| status.0["paused"].is_string())?;
    assert_eq!(lab.prefetched("app pause read data", "data")?, 0);
    assert!(skipped(&lab.settle()?, "paused") > 0);
    let status = lab.fpd.client(&["status"]).read()?;
    assert!(status.contains("paused") && status.contains(reason), "{status}");

    set(&machine, 1)?;
    for _ in 0..12 {
        // A reload that changes no limit must not end the pause either.
        lab.daemon().signal(rustix::process::Signal::HUP)?;
        sleep(Duration::from_millis(250));
        assert!(lab.settle()?.0["paused"].is_string(), "resumed at the brink");
    }

    set(&machine, 2)?;
    lab.daemon().status_when("the end of the pause", |status| status.0["paused"].is_null())?;
    (0..3).try_for_each(|_| lab.run("app read data"))?;
    lab.expect_prefetch("app pause read data", "data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn low_memory_pauses_it_until_there_is_clearly_enough() -> Result<()> {
    pauses_and_resumes("available", |machine, phase| machine.memory(50, [100, 130, 1000][phase]))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn memory_pressure_pauses_it_until_that_is_clearly_over() -> Result<()> {
    pauses_and_resumes("pressure", |machine, phase| {
        machine.memory(50, 1000)?;
        machine.memory_pressure([30, 9, 0][phase])
    })
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn what_a_pause_has_refused_is_read_once_it_ends() -> Result<()> {
    let mut lab = Lab::new()?;
    let machine = Machine::cover(&lab)?;
    lab.configure(&["guard.resume_after = '1s'"])?;
    lab.start(&[])?;
    lab.files("data")?;
    lab.run("app pause read data")?;
    lab.evict("data")?;
    machine.memory(50, 100)?;
    lab.daemon().status_when("a pause", |status| status.0["paused"].is_string())?;
    let _launch = lab.hold("app pause read data")?;
    assert_eq!(lab.cached("data")?, 0);

    machine.memory(4096, 4096)?;

    lab.expect_cached("data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_battery_that_does_not_answer_holds_up_no_launch() -> Result<()> {
    let mut lab = Lab::new()?;
    let machine = Machine::cover(&lab)?;
    let _stalled = machine.stall_battery()?;
    lab.configure(&["idle.enabled = true", "idle.after = '10ms'"])?;
    lab.start(&[])?;
    lab.files("data")?;
    let descriptors = format!("/proc/{}/fd", lab.daemon().pid());
    wait_until("the daemon to ask the battery", || {
        let mut links =
            std::fs::read_dir(&descriptors)?.flatten().flat_map(|it| it.path().read_link());
        Ok(links.any(|link| link.ends_with("BAT0/type")))
    })?;

    lab.expect_learned("app pause read data", "data")?;
    lab.stop()
}
