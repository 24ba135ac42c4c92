//! The account of what was read: in all, by program, and its consequences.

use std::num::NonZeroU64;
use std::process::Command;

use rustix::fs::{Advice, fadvise};
use serde_json::Value;
use xtask::command::Run;
use xtask::lab::{Confine, Status};

use crate::lab::{Lab, MIB, Result, assert_about, skipped};

fn tally(of: &Value) -> [u64; 3] {
    ["prefetched_bytes", "useful_bytes", "wasted_bytes"].map(|key| of[key].as_u64().unwrap())
}

#[track_caller]
fn assert_tally(of: &Value, expected: [u64; 3]) {
    for (bytes, expected) in tally(of).into_iter().zip(expected) {
        assert_about(bytes, expected);
    }
}

/// The status once every prefetched byte has been judged.
fn closed(lab: &Lab) -> Result<Status> {
    lab.daemon().status_when("the accounts to close", |status| {
        let [prefetched, useful, wasted] = tally(&status.0);
        prefetched == useful + wasted + status.count("unobserved_bytes")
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
    assert_tally(&status.0, [4 * MIB, 2 * MIB, 2 * MIB]);
    assert_tally(of_program(&status, &lab.text("app")), [3 * MIB, MIB, 2 * MIB]);
    assert_tally(of_program(&status, &lab.text("other")), [MIB, MIB, 0]);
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
        assert_about(waste()?, MIB);
    }
    assert_eq!(of_program(&lab.settle()?, &lab.text("app"))["backed_off"], true);

    // It goes without for two launches. A short warm one may get no plan, and so not count as one.
    for still_backed_off in [true, false] {
        let before = skipped(&lab.settle()?, "backed_off");
        assert_eq!(lab.prefetched("app pause read data", "data")?, 0);
        let status = lab.settle()?;
        assert!(skipped(&status, "backed_off") > before);
        assert_eq!(of_program(&status, &lab.text("app"))["backed_off"], still_backed_off);
    }

    (0..3).try_for_each(|_| lab.run("app read data"))?;
    lab.expect_prefetch("app pause read data", "data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn pages_that_are_evicted_before_their_use_are_not_called_useful() -> Result<()> {
    for hook in ["auto", "misses"] {
        let lab = Lab::running(&[&format!("page_hook = '{hook}'")])?;
        // Only the open tells that the small file is gone. Workers look at the large one again.
        lab.file("small", 248 << 10)?;
        lab.file("large", 4 * MIB)?;
        // Some machines reclaim a few idle pages every second.
        let slack = 160 << 10;
        let script = "app pause read small read large";
        lab.evict("small large")?;
        lab.run(script)?;
        lab.evict("small large")?;
        let paused = lab.hold(script)?;
        lab.expect_cached("large")?;
        // Sooner than this, an absence is taken for a read that has yet to start.
        std::thread::sleep(std::time::Duration::from_millis(50));

        lab.evict("small")?;
        let large = std::fs::File::open(lab.path("large"))?;
        fadvise(large, 0, NonZeroU64::new(2 * MIB), Advice::DontNeed)?;
        let gone = 4 * MIB - lab.cached("large")?;
        assert!(gone > MIB, "{hook}: only {gone} bytes could be evicted");
        lab.daemon().status_when("a look", |it| it.count("evicted_bytes") + 32_768 >= gone)?;
        let resident = lab.cached("large")?;
        paused.finish()?;

        let status = closed(&lab)?;
        let not_wasted = status.count("useful_bytes") + status.count("unobserved_bytes");
        assert!(not_wasted.abs_diff(resident) < slack, "{hook}: {resident}, {status:?}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn where_only_misses_are_seen_an_open_is_not_use_and_an_unopened_file_is_waste() -> Result<()> {
    let lab = Lab::running(&["page_hook = 'misses'"])?;
    lab.files("opened unopened")?;
    lab.evict("opened unopened")?;
    lab.run("app pause read opened read unopened")?;
    lab.evict("opened unopened")?;

    lab.hold("app pause range opened 0 1")?.finish()?;

    let status = closed(&lab)?;
    assert_tally(&status.0, [2 * MIB, 0, MIB]);
    assert_about(status.count("unobserved_bytes"), MIB);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_real_program_whose_own_executable_is_cold_is_not_backed_off_where_only_misses_are_seen()
-> Result<()> {
    let lab = Lab::running(&["page_hook = 'misses'"])?;
    Command::new("cp").arg("/usr/bin/perl").arg(lab.path("perl")).run()?;

    for _ in 0..8 {
        lab.evict("perl")?;
        let mut perl = Command::new(lab.path("perl"));
        perl.args(["-e", "select undef, undef, undef, 0.1"]).in_cgroup(&lab.scope).read()?;
        lab.settle()?;
    }

    let status = closed(&lab)?;
    assert!(status.count("wasted_bytes") <= status.count("prefetched_bytes") / 10, "{status:?}");
    assert!(status.count("prefetched_bytes") > 0 && skipped(&status, "backed_off") == 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_wasteful_script_gets_no_other_script_of_its_interpreter_backed_off() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.configure(&[&lab.own_files_only()])?;
    lab.start(&[])?;
    for name in ["wasteful", "sound"] {
        lab.file(format!("{name}.data"), 4 * MIB)?;
        let script = format!(
            "#!/usr/bin/perl\n$| = 1; print qq(paused\\n); <STDIN>;
             open F, '{name}.data'; 1 while sysread F, $_, 65536;"
        );
        lab.script(name, &script)?;
    }
    (0..2).try_for_each(|_| lab.run("sound"))?;

    for _ in 0..3 {
        (0..3).try_for_each(|_| lab.run("wasteful"))?;
        assert!(lab.prefetched("wasteful", "wasteful.data")? > 0);
        closed(&lab)?;
    }

    assert_eq!(of_program(&lab.settle()?, "/usr/bin/perl")["backed_off"], true);
    lab.expect_prefetch("sound", "sound.data")?;
    assert_eq!(lab.prefetched("wasteful", "wasteful.data")?, 0);
    Ok(())
}
