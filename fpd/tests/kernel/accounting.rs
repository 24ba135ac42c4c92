//! The account of what was read: in all, by program, and its consequences.

use serde_json::Value;
use xtask::lab::Status;

use crate::lab::{Lab, MIB, Result, skipped};

fn tally(of: &Value) -> [u64; 3] {
    ["prefetched_bytes", "useful_bytes", "wasted_bytes"].map(|key| of[key].as_u64().unwrap())
}

/// The status once every prefetched byte has been judged.
fn closed(lab: &Lab) -> Result<Status> {
    lab.daemon().status_when("the accounts to close", |status| {
        let [prefetched, useful, wasted] = tally(&status.0);
        prefetched == useful + wasted
    })
}

fn of_program<'a>(status: &'a Status, path: &str) -> &'a Value {
    let programs = status.0["programs"].as_array().unwrap();
    programs.iter().find(|program| program["program"] == path).expect(path)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn only_bytes_that_were_not_cached_count_and_each_is_used_or_wasted() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("used warm theirs")?;
    lab.file("unused", 2 * MIB)?;
    lab.program("other")?;
    lab.run("app read used read warm read unused")?;
    lab.expect_learned("other pause read theirs", "theirs")?;

    lab.evict("used unused")?;
    lab.hold("app pause read used read warm")?.finish()?;

    let status = closed(&lab)?;
    assert_eq!(tally(&status.0), [4 * MIB, 2 * MIB, 2 * MIB]);
    assert_eq!(tally(of_program(&status, &lab.text("app"))), [3 * MIB, MIB, 2 * MIB]);
    assert_eq!(tally(of_program(&status, &lab.text("other"))), [MIB, MIB, 0]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_program_whose_prefetches_are_wasted_is_backed_off_and_later_tried_again() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    // It reads the file often enough to stay predicted, but never when that is cold.
    let waste = || -> Result<u64> {
        (0..3).try_for_each(|_| lab.run("app read data"))?;
        let wasted = lab.prefetched("app pause", "data")?;
        closed(&lab)?;
        Ok(wasted)
    };
    for _ in 0..3 {
        assert_eq!(waste()?, MIB);
    }
    assert_eq!(of_program(&lab.settle()?, &lab.text("app"))["backed_off"], true);

    assert_eq!(lab.prefetched("app pause read data", "data")?, 0);
    assert!(skipped(&lab.settle()?, "backed_off") > 0);

    (0..3).try_for_each(|_| lab.run("app read data"))?;
    lab.expect_prefetch("app pause read data", "data")
}
