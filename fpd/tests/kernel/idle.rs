//! Warming in idle time.

use std::thread::sleep;
use std::time::{Duration, Instant};

use xtask::lab::{Status, wait_until};

use crate::lab::{Lab, MIB, Result, assert_about};
use crate::machine::Machine;

const SOON: [&str; 2] = ["idle.enabled = true", "idle.after = '1s'"];

/// Has a model of a frequent, an occasional and a single launch, whose files are cold.
fn lab_with_habits() -> Result<(Machine, Lab)> {
    let mut lab = Lab::running(&[])?;
    let machine = Machine::cover(&lab)?;
    for (name, launches) in [("often", 9), ("twice", 2), ("once", 1)] {
        lab.file(name, 8 * MIB)?;
        lab.program(format!("{name}-app"))?;
        (0..launches).try_for_each(|_| lab.run(&*format!("{name}-app read {name}")))?;
        lab.evict(name)?;
    }
    lab.stop()?;
    lab.configure(&SOON)?;
    Ok((machine, lab))
}

fn await_state(lab: &Lab, state: &str) -> Result<Status> {
    lab.daemon().status_when(state, |status| status.0["idle"].to_string().contains(state))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn habits_are_warmed_without_a_launch() -> Result<()> {
    let (_machine, mut lab) = lab_with_habits()?;
    lab.start(&[])?;

    lab.expect_cached("often")?;
    lab.expect_cached("twice")?;

    assert_about(lab.settle()?.count("warmed_bytes"), 16 * MIB);
    assert_eq!(lab.cached("once")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_budget_goes_to_the_likeliest() -> Result<()> {
    let (_machine, mut lab) = lab_with_habits()?;
    lab.configure(&[SOON[0], SOON[1], "idle.budget = '12 MiB'"])?;
    lab.start(&[])?;

    lab.expect_cached("often")?;

    await_state(&lab, "nothing to warm")?;
    assert_eq!(lab.cached("twice")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn it_is_off_when_switched_off_and_under_next_file() -> Result<()> {
    let (_machine, mut lab) = lab_with_habits()?;
    for (switch, policy) in [("idle.enabled = false", "lookahead"), (SOON[0], "next-file")] {
        lab.configure(&[switch, SOON[1]])?;
        lab.start(&["--policy", policy])?;
        sleep(Duration::from_millis(2500));
        assert_eq!(lab.settle()?.0["idle"], "off");
        assert_eq!(lab.cached("often")?, 0);
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn it_waits_for_mains_power_free_memory_and_a_quiet_disk() -> Result<()> {
    let (machine, mut lab) = lab_with_habits()?;
    machine.on_battery(true)?;
    lab.start(&[])?;
    await_state(&lab, "mains power")?;

    machine.memory(20, 4096)?;
    machine.on_battery(false)?;
    await_state(&lab, "free memory")?;

    let start = Instant::now();
    wait_until("it to see the busy disk", || {
        machine.disk_busy(start.elapsed())?;
        Ok(lab.settle()?.0["idle"] == "waiting for a quiet disk")
    })?;
    machine.memory(4096, 4096)?;
    for _ in 0..30 {
        machine.disk_busy(start.elapsed())?;
        sleep(Duration::from_millis(100));
    }
    assert_eq!(lab.cached("often")?, 0);

    lab.expect_cached("often")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn what_keeps_being_evicted_is_not_read_back_in_a_loop() -> Result<()> {
    let (_machine, mut lab) = lab_with_habits()?;
    lab.start(&[])?;
    lab.expect_cached("often")?;

    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(8) {
        lab.settle()?;
        lab.evict("often")?;
        sleep(Duration::from_millis(300));
    }

    // Both files at first, and this one once more, with any pages that the kernel reclaimed.
    assert!(lab.settle()?.count("warmed_bytes") < 4 * 8 * MIB);
    Ok(())
}
