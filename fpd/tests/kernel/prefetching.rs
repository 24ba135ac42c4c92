//! The whole path: a program is seen, and its files are cached before it opens them again.

use std::fs;
use std::process::Command;

use xtask::lab::Confine;
use xtask::lab::workload::Paused;

use crate::lab::{Lab, MIB, Result};

/// `cat` stands before `-` until its input ends, and only then opens the second file.
fn is_ahead_of_cat(lab: &Lab) -> Result<bool> {
    lab.evict("second")?;
    let mut cat = Command::new("cat");
    cat.args(["first", "-", "second"]).current_dir(lab.path("")).in_cgroup(&lab.scope);
    let before = lab.settle()?.count("prefetched_bytes");
    let cat = Paused::start(&mut cat)?;
    let asked = lab.settle()?.count("prefetched_bytes") > before;
    if asked {
        lab.expect_cached("second")?;
    }
    let ahead = lab.cached("second")? > 0;
    cat.finish()?;
    lab.settle()?;
    Ok(ahead)
}

fn prefetches_for_a_real_program(policy: &str) -> Result<()> {
    let mut lab = Lab::new()?;
    fs::write(lab.path("first"), "paused\n")?;
    lab.files("second")?;
    lab.configure(&[&lab.own_files_only()])?;
    let _warm = lab.keep_warm("first")?;
    lab.start(&["--policy", policy])?;
    assert!(!is_ahead_of_cat(&lab)?, "read before anything was learned");
    is_ahead_of_cat(&lab)?;
    assert!(is_ahead_of_cat(&lab)?, "not read after training");

    lab.start(&["--policy", policy, "--dry-run"])?;
    assert!(!is_ahead_of_cat(&lab)?, "read in a dry run");
    let status = lab.settle()?;
    assert!(status.count("predictions") > 0);
    assert_eq!(status.count("prefetched_bytes"), 0);

    lab.start(&["--policy", policy])?;
    assert!(is_ahead_of_cat(&lab)?, "not read after a restart");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn lookahead_prefetches_also_after_a_restart_but_not_in_a_dry_run() -> Result<()> {
    prefetches_for_a_real_program("lookahead")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn next_file_prefetches_also_after_a_restart_but_not_in_a_dry_run() -> Result<()> {
    prefetches_for_a_real_program("next-file")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn next_file_reads_one_file_whole_and_no_further() -> Result<()> {
    let lab = Lab::running(&["policy = 'next-file'", "predictors = ['composite', 'pulns:2']"])?;
    lab.files("first third")?;
    // Far more than one call to the kernel reads.
    lab.file("second", 24 * MIB)?;
    let script = "app open first pause range second 0 1 read third";
    lab.run(script)?;
    lab.run(script)?;

    lab.evict("second third")?;
    let _paused = lab.hold(script)?;

    lab.expect_cached("second")?;
    assert_eq!(lab.cached("third")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn temporary_files_and_write_only_opens_are_not_learned() -> Result<()> {
    let lab = Lab::running(&[])?;
    let in_memory = lab.text(lab.scratch.join("in-memory"));
    lab.files(&format!("data log {in_memory}"))?;

    lab.run(&*format!("app write scratch read scratch write log read {in_memory} read data"))?;

    assert_eq!(lab.explained("app")?, [lab.text("app"), lab.text("data")]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_warm_launch_reads_nothing() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    let _warm = lab.keep_warm("app data")?;
    lab.run("app read data")?;
    let before = lab.volume.disk.bytes_read()?;

    lab.hold("app pause read data")?.finish()?;

    assert_eq!(lab.settle()?.count("prefetched_bytes"), 0);
    assert_eq!(lab.volume.disk.bytes_read()?, before);
    Ok(())
}
