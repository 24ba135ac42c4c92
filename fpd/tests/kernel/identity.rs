//! Files and processes that change their names, and names that are hard to carry.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::{Confine, wait_until};

use crate::lab::{ALICE, Lab, MIB, Result, skipped};
use crate::tracing::{paths, record};

const PATH_MAX: usize = 4096;

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_upgraded_program_and_its_upgraded_file_are_still_prefetched() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.run("app read data")?;

    lab.file("data.new", MIB + 5000)?;
    lab.program("app.new")?;
    Command::new("touch").arg(lab.path("app.new")).run()?;
    for name in ["data", "app"] {
        fs::rename(lab.path(format!("{name}.new")), lab.path(name))?;
    }

    lab.expect_prefetch("app pause read data", "data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_renamed_or_deleted_file_costs_no_other_and_is_learned_anew() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("old deleted kept")?;
    lab.run("app read old read deleted read kept")?;
    fs::rename(lab.path("old"), lab.path("new"))?;
    fs::remove_file(lab.path("deleted"))?;
    let script = "app pause read new read kept";

    lab.expect_prefetch(script, "kept")?;

    assert!(skipped(&lab.settle()?, "missing") >= 2);
    lab.run(script)?;
    lab.expect_prefetch(script, "new")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn each_hard_link_is_a_name_of_its_own() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    fs::hard_link(lab.path("data"), lab.path("link"))?;
    fs::hard_link(lab.path("app"), lab.path("alias"))?;
    lab.run("app read data")?;
    lab.run("alias read link")?;

    fs::remove_file(lab.path("data"))?;

    assert_eq!(lab.explained("alias")?, [lab.text("alias"), lab.text("link")]);
    lab.expect_prefetch("alias pause read link", "link")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn scripts_of_one_interpreter_are_told_apart() -> Result<()> {
    let lab = Lab::running(&[])?;
    for name in ["one", "two"] {
        lab.files(&format!("{name}-data"))?;
        let script = format!("#!/bin/sh\necho paused; read go\ncat {name}-data > /dev/null\n");
        lab.script(name, &script)?;
        lab.run(name)?;
    }
    lab.evict("one-data two-data")?;

    let _paused = lab.hold("one")?;

    lab.expect_cached("one-data")?;
    assert_eq!(lab.cached("two-data")?, 0);
    assert!(lab.explained("one")?.contains(&lab.text("one-data")));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_program_that_a_thread_executes_is_learned() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.program("other")?;
    lab.expect_learned("app pause thread-exec ./other read data", "data")?;
    assert_eq!(lab.settle()?.count("model/processes"), 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_reused_pid_inherits_nothing() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("ours theirs")?;
    lab.program("other")?;
    let first = lab.hold("app read ours pause")?;
    let pid = first.pid();
    first.finish()?;

    lab.run(&*format!("other fork-as {pid} read theirs"))?;

    assert_eq!(lab.explained("app")?, [lab.text("app"), lab.text("ours")]);
    assert_eq!(lab.explained("other")?, [lab.text("other"), lab.text("theirs")]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn what_a_process_reads_after_changing_its_uid_is_learned_for_that_user() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("roots first second hers")?;
    lab.restrict("roots", 0, 0o600)?;
    lab.restrict("hers", ALICE, 0o600)?;
    let script = format!("app read roots user {ALICE} read first read second pause read hers");

    lab.run(&*script)?;
    lab.expect_learned(&*script, "hers")?;

    let mut explain = lab.fpd.client(&["explain", &lab.text("app")]);
    let hers = explain.as_user(ALICE).read()?;
    assert!(hers.contains("hers") && !hers.contains("roots"), "{hers}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn odd_names_are_prefetched_survive_a_restart_and_stay_text() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    let odd = |start: &[u8]| [start, b"\n\x1b[2J\"\\x41 \xff\xfe"].concat();
    let [program, data] = [b"p", b"d"].map(|start| lab.path(OsStr::from_bytes(&odd(start))));
    lab.program(&program)?;
    lab.file(&data, MIB)?;
    let launch = |lab: &Lab| {
        let mut command = Command::new(&program);
        command.args(["pause", "read"]).arg(&data).in_cgroup(&lab.scope);
        command
    };
    lab.run(|| launch(&lab))?;
    lab.start(&[])?;
    let tail = lab.tail(&[], 0)?;

    lab.expect_prefetch(|| launch(&lab), &data)?;

    let shown = r#"\x0a\x1b[2J"\\x41 \xff\xfe"#;
    wait_until("a line about the file", || Ok(tail.log().contains(shown)))?;
    let explained = lab.fpd.client(&["explain"]).arg(&program).read()?;
    let status = lab.fpd.client(&["status"]).read()?;
    // The status cuts a long name short.
    assert!(explained.contains(shown) && status.contains(&shown[..12]), "{explained}{status}");
    for text in [tail.log(), explained, status, lab.daemon().log()] {
        assert!(!text.contains(['\x1b', '\u{fffd}']), "{text:?}");
    }
    Ok(())
}

/// A name on the disk whose whole path has `length` bytes.
fn name_of_length(lab: &Lab, length: usize) -> PathBuf {
    let mut path = lab.text("f");
    while path.len() < length {
        path.push(if path.len().is_multiple_of(200) && path.len() + 1 < length {
            '/'
        } else {
            'f'
        });
    }
    path.into()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_longest_path_is_prefetched() -> Result<()> {
    let lab = Lab::running(&[])?;
    let longest = name_of_length(&lab, PATH_MAX - 1);
    lab.file(&longest, MIB)?;
    lab.expect_learned(&*format!("app pause read {}", longest.display()), &longest)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_path_that_is_too_long_is_marked_and_never_used() -> Result<()> {
    let lab = Lab::running(&[])?;
    let folder = name_of_length(&lab, PATH_MAX - 10);
    fs::create_dir_all(&folder)?;
    // One byte too long, and its start names another file.
    let (name, decoy) = ("123456789", folder.join("12345678"));
    lab.file(&decoy, MIB)?;
    Command::new("cp").arg(&decoy).arg(name).current_dir(&folder).run()?;
    let script = format!("app cd {} pause read {name}", folder.display());

    let events = record(&lab, &lab.command(&script))?;
    let [path] = paths(&events, "open")[..] else { panic!("{events:?}") };
    assert!(path.starts_with("...") && path.ends_with(name), "{path}");

    lab.run(&*script)?;
    assert_eq!(lab.explained("app")?, [lab.text("app")]);
    assert_eq!(lab.prefetched(&*script, &decoy)?, 0);
    Ok(())
}
