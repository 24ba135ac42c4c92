//! Programs that are launched all the time, and always warm.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::workload::Paused;
use xtask::lab::{Confine, wait_until};

use crate::lab::{ALICE, BOB, Lab, MIB, Result, json_lines};

/// Several times a program's allowance.
const MANY: usize = 30;
const USUAL: &str = "app pause read usual";

/// With a daemon that records to the path.
fn recording() -> Result<(Lab, PathBuf)> {
    let mut lab = Lab::new()?;
    lab.files("usual rare")?;
    let trace = lab.scratch.join("trace.jsonl");
    lab.start(&["--record", &lab.text(&trace)])?;
    Ok((lab, trace))
}

fn use_up_the_allowance(lab: &Lab, uid: u32) -> Result<()> {
    let _warm = lab.keep_warm("app usual")?;
    (0..MANY).try_for_each(|_| lab.command(USUAL).as_user(uid).read().map(drop))?;
    lab.settle().map(drop)
}

/// Stops the daemon, and tells of each exec whether it was routine.
fn verdicts(mut lab: Lab, trace: PathBuf) -> Result<Vec<bool>> {
    lab.stop()?;
    let events = json_lines(&fs::read_to_string(trace)?);
    let execs = events.iter().filter(|event| event["op"] == "exec");
    Ok(execs.map(|exec| has_flag(exec, "routine")).collect())
}

fn has_flag(event: &Value, flag: &str) -> bool {
    event["flags"].as_array().is_some_and(|flags| flags.contains(&flag.into()))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_routine_launch_reports_its_opens_but_not_its_pages() -> Result<()> {
    let (mut lab, trace) = recording()?;
    use_up_the_allowance(&lab, ALICE)?;
    lab.stop()?;

    let events = json_lines(&fs::read_to_string(trace)?);
    let execs: Vec<_> = events.iter().filter(|event| event["op"] == "exec").collect();
    let routine: Vec<_> = execs.iter().filter(|exec| has_flag(exec, "routine")).collect();
    assert!(!execs[..8].iter().any(|exec| has_flag(exec, "routine")), "{execs:?}");
    assert!(!routine.is_empty(), "{execs:?}");
    for exec in routine {
        let own = events.iter().filter(|event| event["pid"] == exec["pid"]);
        assert_eq!(
            own.map(|event| &event["op"]).collect::<Vec<_>>(),
            ["command", "exec", "open", "exit"]
        );
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn one_user_cannot_make_anothers_launch_routine() -> Result<()> {
    let (lab, trace) = recording()?;
    use_up_the_allowance(&lab, ALICE)?;
    (0..4).try_for_each(|_| lab.run((BOB, USUAL)))?;

    let verdicts = verdicts(lab, trace)?;
    assert!(verdicts[..MANY].contains(&true));
    assert_eq!(verdicts[MANY..], [false; 4]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_routine_program_whose_files_were_evicted_is_prefetched_and_routine_no_more() -> Result<()> {
    let (lab, trace) = recording()?;
    use_up_the_allowance(&lab, ALICE)?;

    lab.evict("usual")?;
    let paused = Paused::start(lab.command(USUAL).as_user(ALICE))?;
    // Nobody asks the daemon anything, so it must wake by itself.
    lab.expect_cached("usual")?;
    lab.settle()?;
    paused.finish()?;
    (0..4).try_for_each(|_| lab.run((ALICE, USUAL)))?;

    let verdicts = verdicts(lab, trace)?;
    assert!(verdicts[..MANY].contains(&true));
    assert_eq!(verdicts[MANY + 1..], [false; 4]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_new_job_of_a_routine_program_is_learned_page_by_page_though_it_is_warm() -> Result<()> {
    let (lab, _) = recording()?;
    lab.file("large", 32 * MIB)?;
    use_up_the_allowance(&lab, ALICE)?;

    let job = (ALICE, "app read rare pause range large 0 1048576");
    (0..2).try_for_each(|_| lab.run(job))?;

    lab.evict("large")?;
    let _paused = lab.hold(job)?;
    // The launch is routine, so it may be deferred at first.
    wait_until("its pages", || Ok(lab.cached("large")? >= MIB / 2))?;
    lab.settle()?;
    assert!(lab.cached("large")? < 4 * MIB);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn tail_shows_every_launch_of_a_routine_program() -> Result<()> {
    let (lab, _) = recording()?;
    use_up_the_allowance(&lab, ALICE)?;
    let tail = lab.tail(&["--json"], ALICE)?;

    // With no request to the daemon, which would make it look into the ring.
    (0..MANY).try_for_each(|_| lab.command(USUAL).as_user(ALICE).read().map(drop))?;

    wait_until("a prediction for each launch", || {
        let lines = json_lines(&tail.log());
        let right = |line: &&Value| line["type"] == "outcome" && line["used"] == true;
        Ok(lines.iter().filter(right).count() == MANY)
    })
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_plan_past_the_allowance_is_served_when_only_its_last_files_are_cold() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.numbered("many", 3000, 100)?;
    let launch = "app pause opens many 0 3000 3000";
    lab.run(launch)?;
    let last: Vec<_> = (2900..3000).map(|number| format!("many/2/{number}")).collect();
    lab.evict(&last.join(" "))?;

    let _paused = lab.hold(launch)?;

    last.iter().try_for_each(|name| lab.expect_cached(name))
}
