//! `explain`, `warm`, `forget`, and models that travel.

mod imports;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use xtask::command::Run;
use xtask::lab::cache::Residency;
use xtask::lab::{Mount, wait_until};

use crate::lab::{ALICE, BOB, Lab, MIB, Result, assert_about, json_lines, refusal, skipped};

const SCRIPT: &str = "app pause range data 4194304 1048576";

fn trained() -> Result<Lab> {
    let lab = Lab::running(&[])?;
    lab.file("data", 8 * MIB)?;
    lab.evict("data")?;
    lab.run(SCRIPT)?;
    Ok(lab)
}

fn expect_the_used_pages(lab: &Lab) -> Result<()> {
    wait_until("the pages", || Ok(Residency::of(&lab.path("data"))?.covers(4 * MIB..5 * MIB)))?;
    assert!(lab.cached("data")? <= 2 * MIB);
    Ok(())
}

fn export(lab: &Lab, options: &[&str]) -> Result<PathBuf> {
    let file = lab.scratch.join("exported");
    lab.fpd.model_command(&["export"]).args(options).arg("-o").arg(&file).read()?;
    Ok(file)
}

fn start_afresh(lab: &mut Lab) -> Result<()> {
    lab.stop()?;
    Ok(fs::remove_dir_all(lab.fpd.state())?)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn explain_lists_what_a_launch_would_read_in_the_order_of_need() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("first second")?;
    lab.program("child")?;
    lab.run("app read first spawn ./child read second")?;

    let files = lab.fpd.client(&["explain", "app", "--files"]).read()?;
    let expected = ["app", "first", "child", "second"].map(|name| lab.text(name));
    assert_eq!(files.lines().collect::<Vec<_>>(), expected);
    let json: Value = serde_json::from_str(&lab.fpd.client(&["explain", "app", "--json"]).read()?)?;
    assert_eq!((&json["files"][1]["bytes"], &json["runs"][0]["count"]), (&MIB.into(), &1.into()));
    let text = lab.fpd.client(&["explain", "app"]).read()?;
    assert!(text.contains("4 files") && text.contains(&lab.text("second")), "{text}");
    assert!(refusal(&mut lab.fpd.client(&["explain", "stranger"]))?.contains("stranger"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn warm_reads_the_used_pages_now_and_says_how_much_also_without_a_daemon() -> Result<()> {
    let mut lab = trained()?;
    let state = lab.text(lab.fpd.state());
    for _ in ["running", "stopped"] {
        lab.evict("data")?;
        let summary = lab.fpd.client(&["warm", "app", "--state-dir", &state]).read()?;
        assert!(summary.starts_with("app: read 1."), "{summary}");
        expect_the_used_pages(&lab)?;
        lab.stop()?;
    }
    assert!(refusal(&mut lab.fpd.command(&["warm", "x", "--state-dir", &state]))?.contains(" x;"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn forget_drops_a_program_a_user_or_everything_for_good() -> Result<()> {
    let mut lab = trained()?;
    lab.files("hers his")?;
    lab.program("other")?;
    lab.run((ALICE, "other read hers"))?;
    lab.run((BOB, "other read his"))?;

    lab.fpd.client(&["forget", "app"]).read()?;
    lab.fpd.client(&["forget", "--user", &ALICE.to_string()]).read()?;
    lab.take_daemon().end(rustix::process::Signal::KILL)?;
    lab.start(&[])?;

    assert!(lab.explained("app").is_err());
    assert_eq!(lab.explained("other")?, [lab.text("other"), lab.text("his")]);
    assert_eq!(lab.prefetched(SCRIPT, "data")?, 0);
    lab.fpd.client(&["forget", "--all"]).read()?;
    assert_eq!(lab.settle()?.count("model/files"), 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_exported_page_map_serves_the_first_launch_on_a_copy_of_the_files() -> Result<()> {
    let mut lab = trained()?;
    let file = export(&lab, &[])?;
    start_afresh(&mut lab)?;
    let inode = |lab: &Lab| fs::metadata(lab.path("data")).map(|stat| stat.ino());
    let old = inode(&lab)?;
    Command::new("cp").arg("-p").args([lab.path("data"), lab.path("copy")]).run()?;
    fs::rename(lab.path("copy"), lab.path("data"))?;
    assert_ne!(inode(&lab)?, old);

    lab.fpd.model_command(&["import"]).arg(&file).read()?;
    lab.start(&[])?;

    lab.evict("data")?;
    let _paused = lab.hold(SCRIPT)?;
    expect_the_used_pages(&lab)?;
    let text = fs::read_to_string(&file)?;
    assert!(!text.contains(r#""ino"#) && !text.contains(r#""dev"#), "{text}");
    assert_eq!(fs::metadata(file)?.mode() & 0o777, 0o600);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_export_leaves_out_other_users_homes_unless_asked() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("homes/alice/diary data")?;
    let _homes = Mount::bind(&lab.path("homes"), "/home".as_ref())?;
    lab.run((ALICE, "app read /home/alice/diary absent /home/alice/secret read data"))?;

    let plain = fs::read_to_string(export(&lab, &[])?)?;
    assert!(plain.contains(&lab.text("data")) && !plain.contains("alice"), "{plain}");
    assert!(fs::read_to_string(export(&lab, &["--all-homes"])?)?.contains("alice/diary"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_running_daemon_merges_an_imported_trace_with_what_it_knows() -> Result<()> {
    let lab = trained()?;
    lab.files("theirs")?;
    lab.program("other")?;
    let mut record = lab.fpd.command(&["record", "-o", "trace", "--", "./other"]);
    record.env("STEPS", "read theirs").current_dir(lab.path("")).read()?;

    lab.fpd.model_command(&["import"]).arg(lab.path("trace")).read()?;

    lab.expect_prefetch("other pause read theirs", "theirs")?;
    assert!(lab.explained("app")?.contains(&lab.text("data")));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_bad_import_changes_nothing() -> Result<()> {
    let mut lab = trained()?;
    let file = export(&lab, &[])?;
    lab.stop()?;
    let (good, model) = (fs::read_to_string(&file)?, fs::read(lab.fpd.model())?);
    let renamed = good.replace("/app", "/new");
    for (bad, cause) in [
        (renamed[..renamed.rfind("{\"end").unwrap()].to_owned(), "cut off"),
        (renamed.replace(r#""version":3"#, r#""version":99"#), "newer"),
        (renamed.replace("/data", &"/x".repeat(3000)), "longer"),
        (renamed.replace(r#""uid":0"#, r#""uid":-1"#), "line 2"),
    ] {
        fs::write(&file, bad)?;
        let complaint = refusal(lab.fpd.model_command(&["import"]).arg(&file))?;
        assert!(complaint.contains(cause), "{complaint}");
        assert_eq!(fs::read(lab.fpd.model())?, model);
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_imported_model_is_subject_to_permissions_and_budgets() -> Result<()> {
    let mut lab = Lab::running(&["budget.per_launch = '3 MiB'"])?;
    lab.files("secret")?;
    lab.file("large", 16 * MIB)?;
    lab.run((ALICE, "app read secret range large 0 1"))?;
    let file = export(&lab, &[])?;
    start_afresh(&mut lab)?;
    lab.restrict("secret", 0, 0o600)?;
    let mut lines = json_lines(&fs::read_to_string(&file)?);
    for entry in lines[1]["entries"].as_array_mut().unwrap() {
        if entry["path"] == lab.text("large") {
            entry["size"] = u32::MAX.into();
            entry["extents"] = json!([[0, u32::MAX, 9, 3]]);
        }
    }
    fs::write(&file, lines.iter().map(|line| format!("{line}\n")).collect::<String>())?;

    lab.fpd.model_command(&["import"]).arg(&file).read()?;
    lab.start(&[])?;
    lab.evict("secret large")?;
    let _paused = lab.hold((ALICE, "app pause"))?;
    lab.fpd.client(&["warm", "app"]).read()?;

    assert!((1..=3 * MIB).contains(&lab.cached("large")?));
    assert_eq!(lab.cached("secret")?, 0);
    assert!(skipped(&lab.settle()?, "denied") >= 2);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn warming_has_the_groups_of_the_users_account() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.run((ALICE, "app read data"))?;
    lab.restrict("data", BOB, 0o640)?;
    fs::write(lab.path("passwd"), format!("alice:x:{ALICE}:{ALICE}::/:/bin/sh\n"))?;
    let _passwd = Mount::bind(&lab.path("passwd"), "/etc/passwd".as_ref())?;
    fs::write(lab.path("group"), "")?;
    let _group = Mount::bind(&lab.path("group"), "/etc/group".as_ref())?;

    for (member, cached) in [("other", 0), ("alice", MIB)] {
        fs::write(lab.path("group"), format!("team:x:{BOB}:{member}\n"))?;
        lab.evict("data")?;
        lab.fpd.client(&["warm", "app"]).read()?;
        lab.settle()?;
        let read = lab.cached("data")?;
        assert_eq!(read == 0, cached == 0, "{member}: {read} bytes");
        assert_about(read, cached);
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_stopped_daemons_model_is_not_cut_to_the_budget_of_whoever_edits_it() -> Result<()> {
    let mut lab = trained()?;
    let small = lab.scratch.join("small");
    fs::rename(export(&lab, &[])?, &small)?;
    lab.numbered("many", 4000, 0)?;
    let opens = (0..4000).map(|number| format!(" read many/{}/{number}", number / 1000));
    lab.program("large")?;
    lab.run(&*format!("large{}", opens.collect::<String>()))?;
    lab.stop()?;
    let before = fs::read_to_string(export(&lab, &[])?)?;
    lab.configure(&["budget.model = '1 MiB'"])?;
    let config = lab.fpd.config().display().to_string();

    lab.fpd.model_command(&["import", "--config", &config]).arg(&small).read()?;

    assert!(before.contains("many/3/3999"));
    assert!(fs::read_to_string(export(&lab, &["--config", &config])?)? == before);
    Ok(())
}
