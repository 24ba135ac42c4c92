//! `fpd try`.

use std::process::Command;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::workload::Paused;

use crate::lab::{Lab, MIB, Result, refusal};

fn trial(lab: &Lab, words: &str) -> Command {
    let mut command = lab.fpd.command(&["try", "--rounds", "1", "--config"]);
    command.arg(lab.fpd.config()).args(words.split(' ')).current_dir(lab.path(""));
    command
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn it_needs_no_daemon_evicts_only_what_was_used_and_names_what_stayed() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("first last mapped bystander")?;
    let _holder = Paused::start(&mut lab.command("app map mapped 0 1048576 pause"))?;
    let before = lab.volume.disk.bytes_read()?;
    // The calls give the prefetcher time, however busy the machine is.
    let script = "-- ./app read first read mapped calls 1000000 read last";

    let outcome: Value = serde_json::from_str(&trial(&lab, &format!("--json {script}")).read()?)?;

    for time in ["cold_ms", "prefetched_ms", "warm_ms"] {
        assert!(outcome[time].as_f64() > Some(0.0), "{outcome}");
    }
    assert_eq!(outcome["files"], 4, "{outcome}");
    assert!(outcome["prefetched_bytes"].as_u64() >= Some(MIB), "{outcome}");
    let stayed = outcome["not_evicted"].as_array().unwrap();
    let stayed = |name| stayed.iter().any(|file| file["path"] == lab.text(name));
    assert!(stayed("mapped") && !stayed("first") && !stayed("last"), "{outcome}");
    assert!(lab.volume.disk.bytes_read()? - before >= 4 * MIB, "it was never cold");
    assert_eq!(lab.cached("bystander")?, MIB);

    let text = trial(&lab, script).read()?;
    for word in ["cold", "prefetched", "warm", "enalty", "Could not evict", &lab.text("mapped")] {
        assert!(text.contains(word), "{text}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_command_that_fails_or_is_missing_is_named() -> Result<()> {
    let lab = Lab::new()?;
    assert!(refusal(&mut trial(&lab, "-- false"))?.contains("false failed"));
    assert!(refusal(&mut trial(&lab, "-- ./missing"))?.contains("cannot run ./missing"));
    Ok(())
}
