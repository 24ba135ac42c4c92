//! `fpd why`.

use std::fs;
use std::process::Command;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::Speed;

use super::ready::Service;
use crate::lab::{ALICE, Lab, MIB, Result, refusal};
use crate::slow_volume::SlowVolume;

fn why(lab: &Lab, args: &str) -> Command {
    let mut command = lab.fpd.command(&["why"]);
    command.args(args.split(' ')).current_dir(lab.path(""));
    command
}

fn json(command: &mut Command) -> Result<Value> {
    Ok(serde_json::from_str(&command.read()?)?)
}

fn timeline(lab: &Lab, category: &str) -> Result<Vec<Value>> {
    let timeline: Value = serde_json::from_slice(&fs::read(lab.path("timeline"))?)?;
    let events = timeline["traceEvents"].as_array().unwrap();
    Ok(events.iter().filter(|event| event["cat"] == category).cloned().collect())
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn it_names_the_files_that_held_a_launch_up_and_counts_side_by_side_waits_once() -> Result<()> {
    let lab = Lab::new()?;
    lab.file("content/read", 4 * MIB)?;
    lab.file("content/mapped", 4 * MIB)?;
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    let script = "./app read slow/read & ./app map slow/mapped 0 4194304; wait; sleep 0.2";

    let report = json(why(&lab, "--json --timeline timeline -- sh -c").arg(script))?;

    let files = report["files"].as_array().unwrap();
    for (name, cause) in [("slow/read", "read"), ("slow/mapped", "fault")] {
        let file = files.iter().find(|file| file["path"] == lab.text(name));
        assert!(file.is_some_and(|file| file["cause"] == cause), "{report}");
    }
    let waited = number(&report["waited_seconds"]);
    // Each file takes over eight reads, one after the other.
    assert!(0.15 < waited && waited + 0.2 < number(&report["seconds"]), "{report}");
    assert!(number(&report["cpu_seconds"]) > 0.0, "{report}");
    let of_threads: f64 = timeline(&lab, "wait")?.iter().map(|it| number(&it["dur"]) / 1e6).sum();
    assert!(of_threads > waited, "{of_threads}: {report}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_command_runs_once_as_the_user_and_keeps_its_output_and_exit_status() -> Result<()> {
    let lab = Lab::new()?;
    let mut command = why(&lab, &format!("--user {ALICE} -- sh -c"));

    let output = command.arg("echo ran as $(id -u); exit 7").output()?;

    let (report, said) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    assert_eq!(output.status.code(), Some(7));
    assert_eq!(said, format!("ran as {ALICE}\n"));
    assert!(report.contains("waited for storage") && !report.contains("ran as"), "{report}");
    assert!(refusal(&mut why(&lab, "--timeline none/timeline -- touch ran"))?.contains("none/"));
    assert!(!lab.path("ran").exists());
    assert!(refusal(&mut why(&lab, "make"))?.contains("put -- before it"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_commands_recording_tells_its_cpu_time_apart_from_its_sleep() -> Result<()> {
    let lab = Lab::new()?;
    let mut record = lab.fpd.command(&["record", "-o", "trace", "--", "sleep", "0.5"]);
    record.current_dir(lab.path("")).read()?;

    let report = json(&mut why(&lab, "--json trace"))?;

    let cpu = number(&report["cpu_seconds"]);
    assert!(0.0 < cpu && cpu < number(&report["seconds"]) / 2.0, "{report}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_daemons_recording_shows_a_launchs_waits_beside_fpds_reads() -> Result<()> {
    let mut lab = Lab::running(&["probes = \"always\""])?;
    lab.files("content/new known")?;
    lab.program("other")?;
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    lab.run("app pause read known")?;
    lab.start(&["--record", &lab.text("trace")])?;
    lab.evict("known")?;
    let launch = lab.hold("app pause read known read slow/new")?;
    lab.expect_cached("known")?;
    launch.finish()?;
    lab.run("other")?;
    lab.stop()?;

    let report = json(&mut why(&lab, "--json --timeline timeline trace"))?;

    assert_eq!(report["program"], lab.text("app"), "{report}");
    let is_for = |event: &Value, name| event["args"]["path"] == lab.text(name);
    assert!(timeline(&lab, "wait")?.iter().any(|it| is_for(it, "slow/new")), "{report}");
    assert!(timeline(&lab, "prefetch")?.iter().any(|it| is_for(it, "known")), "{report}");
    let other = json(&mut why(&lab, "--json --program other trace"))?;
    assert_eq!(other["program"], lab.text("other"), "{other}");
    assert!(refusal(&mut why(&lab, "--program absent trace"))?.contains("no launch of absent"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_server_is_explained_up_to_its_first_answer() -> Result<()> {
    let service = Service::new()?;
    service.lab.evict("weights")?;

    let report = json(&mut service.fpd(&["why", "--json", "--ready-http", &service.url("/up")]))?;

    let mut files = report["files"].as_array().unwrap().iter();
    assert!(files.any(|file| file["path"] == service.lab.text("weights")), "{report}");
    assert!(number(&report["seconds"]) > 0.3 && number(&report["cpu_seconds"]) > 0.0, "{report}");
    Ok(())
}
