//! The waits that the probes report: how long they took, and what they were for.

use std::fs;
use std::process::Command;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::{SlowFile, Speed};

use crate::lab::{Lab, MIB, Result, json_lines};
use crate::slow_volume::SlowVolume;

/// The waits in a recording of this shell script, and all of its events.
fn record(lab: &Lab, script: &str) -> Result<(Vec<Value>, Vec<Value>)> {
    let trace = lab.scratch.join("trace.jsonl");
    let mut record = lab.fpd.command(&["record", "-o", &lab.text(&trace), "--", "sh", "-ec"]);
    record.arg(script).current_dir(lab.path("")).read()?;
    let events = json_lines(&fs::read_to_string(trace)?);
    Ok((events.iter().filter(|event| event["op"] == "wait").cloned().collect(), events))
}

/// The waits that lasted as long as a read of the 20 ms disk must, less the time to ask for it.
fn long<'a>(waits: &'a [Value], cause: &'a str) -> impl Iterator<Item = &'a Value> {
    waits.iter().filter(move |it| it["cause"] == cause && it["nanos"].as_u64() > Some(5_000_000))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn each_kind_of_wait_on_a_slow_disk_names_its_cause_and_its_file() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("content/read content/mapped content/deep/file content/listed/file")?;
    lab.program("content/program")?;
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;

    let steps = "read slow/read map slow/mapped 0 4096 open slow/deep/file list slow/listed";
    let (waits, events) = record(&lab, &format!("./app {steps}; slow/program"))?;

    let names = |cause, name| long(&waits, cause).any(|wait| wait["path"] == lab.text(name));
    assert!(names("read", "slow/read"), "{waits:?}");
    assert!(names("lookup", "slow/deep/file"), "{waits:?}");
    assert!(names("list", "slow/listed"), "{waits:?}");
    assert!(long(&waits, "exec").next().is_some(), "{waits:?}");
    let mapped =
        events.iter().find(|it| it["op"] == "open" && it["path"] == lab.text("slow/mapped"));
    assert!(long(&waits, "fault").any(|wait| wait["ino"] == mapped.unwrap()["ino"]), "{waits:?}");
    let of_read = waits.iter().filter(|wait| wait["path"] == lab.text("slow/read"));
    let missed: u64 = of_read.map(|wait| wait["missed_pages"].as_u64().unwrap()).sum();
    assert!((MIB / 2..2 * MIB).contains(&(missed * 4096)), "{missed} pages");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_wait_for_a_fuse_server_counts_though_the_kernel_calls_it_no_io() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("source")?;
    let folder = lab.scratch.join("fuse");
    let slow = SlowFile::mount(&lab.path("source"), &folder, Speed::TWENTY_MILLISECONDS)?;
    let path = lab.text(slow.path());

    let (waits, _) = std::thread::scope(|scope| {
        let hang = slow.hang();
        let recorded = scope.spawn(|| record(&lab, &format!("./app read {path}")));
        xtask::lab::wait_until("the open to reach the server", || Ok(slow.is_stuck()))?;
        std::thread::sleep(std::time::Duration::from_millis(20));
        drop(hang);
        recorded.join().unwrap()
    })?;

    for cause in ["lookup", "read"] {
        assert!(long(&waits, cause).any(|wait| wait["path"] == path), "{cause}: {waits:?}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_sleep_a_pipe_and_a_fifo_are_no_wait_for_storage() -> Result<()> {
    let lab = Lab::new()?;
    Command::new("mkfifo").arg(lab.path("fifo")).run()?;

    let script = "sleep 1 | cat; (sleep 1; echo > fifo) & cat fifo";
    let (waits, events) = record(&lab, script)?;

    assert!(events.iter().any(|event| event["op"] == "exec" && event["comm"] == "cat"));
    // The machine's own programs may be cold, but not for this long.
    assert!(waits.iter().all(|wait| wait["nanos"].as_u64() < Some(800_000_000)), "{waits:?}");
    Ok(())
}
