//! What the settings do to a running daemon.

use std::fs;

use rustix::process::Signal;
use xtask::lab::{Mount, Status, wait_until};

use crate::lab::{ALICE, BOB, Lab, MIB, Result, Volume, refusal};

fn reload(lab: &Lab, what: &str, holds: impl Fn(&Status) -> bool) -> Result<Status> {
    lab.daemon().signal(Signal::HUP)?;
    lab.daemon().status_when(what, holds)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn paths_programs_users_and_filesystems_can_be_included_and_excluded() -> Result<()> {
    let mut lab = Lab::new()?;
    let xfs = Volume::new(&lab.scratch, "xfs", "xfs")?;
    let yes = lab.text("data");
    let no = lab.text(xfs.path.join("data"));
    lab.files(&format!("{yes} {no}"))?;
    lab.program("other")?;
    let (wanted, unwanted) = (format!("app pause read {yes}"), format!("other pause read {no}"));
    for setting in [
        format!("include.paths = [{:?}]", lab.volume.path),
        format!("exclude.paths = [{:?}]", xfs.path),
        "include.programs = ['app']".into(),
        format!("exclude.programs = [{:?}]", lab.path("other")),
        format!("include.users = [{ALICE}]"),
        format!("exclude.users = ['{BOB}']"),
        "include.filesystems = ['ext4']".into(),
        "exclude.filesystems = ['xfs']".into(),
    ] {
        lab.configure(&[&setting])?;
        lab.start(&[])?;
        lab.expect_learned((ALICE, &*wanted), &yes)?;
        lab.run((BOB, &*unwanted))?;
        assert_eq!(lab.prefetched((BOB, &*unwanted), &no)?, 0, "{setting}");
        lab.stop()?;
        fs::remove_file(lab.fpd.model())?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_reload_applies_new_settings_to_what_was_learned_and_flags_still_override() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("data secret")?;
    lab.start(&["--policy", "lookahead"])?;
    lab.run("app read secret read data")?;

    let exclusion = format!("exclude.paths = [{:?}]", lab.path("secret"));
    lab.configure(&[&exclusion, "policy = 'next-file'", "predictors = ['noah:2']"])?;
    let status = reload(&lab, "the reload", |it| it.0["predictors"][0]["spec"] == "noah:2")?;

    assert_eq!(status.0["policy"], "lookahead");
    lab.evict("secret")?;
    lab.expect_prefetch("app pause", "data")?;
    assert_eq!(lab.cached("secret")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_bad_file_stops_a_start_but_at_a_reload_leaves_the_old_settings() -> Result<()> {
    let mut lab = Lab::running(&["budget.per_launch = '2 MiB'"])?;
    lab.file("data", 8 * MIB)?;
    lab.run("app read data")?;
    let problems = |status: &Status| status.0["problems"].to_string();

    lab.configure(&["policy = 'next-file'", "budget.per_lunch = '1 GiB'"])?;
    let status = reload(&lab, "a complaint", |status| problems(status) != "[]")?;

    let says_why = |text: &str| text.contains("line 2") && text.contains("`per_launch`");
    assert!(says_why(&problems(&status)) && says_why(&lab.daemon().log()), "{status:?}");
    assert_eq!(status.0["policy"], "lookahead");
    assert!((1..=2 * MIB).contains(&lab.prefetched("app pause", "data")?));

    let bad = fs::read(lab.fpd.config())?;
    lab.configure(&[])?;
    reload(&lab, "the complaint to end", |status| problems(status) == "[]")?;
    lab.stop()?;
    fs::write(lab.fpd.config(), bad)?;
    assert!(says_why(&refusal(&mut lab.fpd.run_command(&lab.scope, &[]))?));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_file_from_a_windows_editor_reads_like_a_clean_one() -> Result<()> {
    let lab = Lab::running(&[])?;
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for (encode, spec) in encodings.iter().zip(["ls", "fs", "pbs"]) {
        let text = format!("\u{feff}predictors = ['{spec}']\r\n\r\n[idle]\r\nenabled = false\r\n");
        fs::write(lab.fpd.config(), encode(&text))?;
        reload(&lab, spec, |status| status.0["predictors"][0]["spec"] == spec)?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_log_is_quiet_and_names_no_file_until_predictions_are_asked_for() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.expect_learned("app pause read data", "data")?;
    let (log, hook) = (lab.daemon().log(), lab.settle()?.0["open_hook"].clone());
    assert!(log.lines().count() == 1 && log.contains(hook.as_str().unwrap()), "{log}");

    lab.configure(&["log.predictions = true"])?;
    lab.start(&[])?;
    lab.run("app read data")?;

    let line = format!("predicts {}", lab.text("data"));
    wait_until("a prediction in the log", || Ok(lab.daemon().log().contains(&line)))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_user_name_that_resolves_late_is_a_warning_and_holds_fpd_back_until_then() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("hers his")?;
    let passwd = lab.scratch.join("passwd");
    fs::write(&passwd, "root:x:0:0::/root:/bin/sh\n")?;
    let _accounts = Mount::bind(&passwd, "/etc/passwd".as_ref())?;
    let (hers, his) = ((ALICE, "app pause read hers"), (BOB, "app pause read his"));
    let problems = |status: &Status| status.0["problems"].to_string();

    lab.configure(&["exclude.users = ['late-bob']"])?;
    lab.start(&[])?;
    lab.run(his)?;
    assert_eq!(lab.prefetched(his, "his")?, 0);
    assert!(
        lab.daemon().log().contains("late-bob") && problems(&lab.settle()?).contains("late-bob")
    );

    fs::write(&passwd, format!("root:x:0:0::/root:/bin/sh\nlate-bob:x:{BOB}:{BOB}::/:/bin/sh\n"))?;
    lab.daemon().status_when("the name to resolve", |status| problems(status) == "[]")?;
    lab.expect_learned(hers, "hers")?;
    lab.run(his)?;
    assert_eq!(lab.prefetched(his, "his")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_exclusion_applies_through_a_symlink() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("data real/secret")?;
    std::os::unix::fs::symlink("real", lab.path("link"))?;
    lab.configure(&[&format!("exclude.paths = [{:?}]", lab.path("link"))])?;
    lab.start(&[])?;

    lab.run("app read link/secret read data")?;

    lab.evict("real/secret")?;
    lab.expect_prefetch("app pause read link/secret read data", "data")?;
    assert_eq!(lab.prefetched("app pause read link/secret read data", "real/secret")?, 0);
    Ok(())
}
