//! Crashes, damaged state, disks that refuse, and more events than the ring holds.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::Duration;

use rustix::mount::{MountFlags, mount_remount};
use rustix::process::Signal;
use xtask::command::Run;
use xtask::lab::Status;
use xtask::lab::workload::Paused;

use crate::lab::{ALICE, BOB, Lab, Result, refusal};
use crate::recording::Cramped;

const SCRIPT: &str = "app pause read data";

fn teach(lab: &Lab) -> Result<()> {
    lab.files("data")?;
    lab.run(SCRIPT)?;
    lab.save()
}

/// Without the disks' records, which appear only once a disk has been measured.
fn state_files(lab: &Lab) -> Result<Vec<String>> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    let names = fs::read_dir(lab.fpd.state())?.flatten().map(name);
    Ok(names.filter(|name| !name.starts_with("disks")).collect())
}

fn has_problem(status: &Status) -> bool {
    status.0["problems"].as_array().is_some_and(|problems| !problems.is_empty())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_last_saved_model_loads_after_each_of_forty_kills() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    lab.numbered("many", 500, 0)?;
    lab.program("scanner")?;
    lab.run("scanner opens many 0 500 500")?;
    teach(&lab)?;
    let before = std::time::Instant::now();
    lab.run(SCRIPT)?;
    lab.save()?;
    let (window, files) = (before.elapsed(), state_files(&lab)?.len());

    let (mut saved, inode) = (0, |lab: &Lab| fs::metadata(lab.fpd.model()).map(|it| it.ino()));
    for round in 0..40 {
        let old = inode(&lab)?;
        lab.run(SCRIPT)?;
        let mut daemon = lab.take_daemon();
        daemon.signal(Signal::USR1)?;
        // Seeded, and mostly early, when the save is under way.
        let random = BuildHasherDefault::<DefaultHasher>::default().hash_one(round) % 1000;
        sleep(window.mul_f64((random as f64 / 1000.0).powi(2)));
        daemon.end(Signal::KILL)?;
        saved += u32::from(inode(&lab)? != old);

        lab.start(&[])?;
        assert_eq!(lab.settle()?.count("model/programs"), 2, "{}", lab.daemon().log());
    }
    assert!((1..40).contains(&saved), "{saved} kills came after the save");
    lab.expect_prefetch(SCRIPT, "data")?;
    lab.save()?;
    assert_eq!(state_files(&lab)?.len(), files, "unfinished saves pile up");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_model_is_saved_by_itself_when_it_has_changed_and_only_then() -> Result<()> {
    let mut lab = Lab::running(&["save_every = '1s'"])?;
    lab.files("data")?;
    lab.run(SCRIPT)?;
    lab.daemon().status_when("a save", |status| status.count("model/saves") == 1)?;
    let saved = fs::metadata(lab.fpd.model())?;
    assert_eq!(saved.mode() & 0o777, 0o600);

    sleep(Duration::from_millis(2500));
    lab.start(&[])?;
    lab.stop()?;

    assert_eq!(fs::metadata(lab.fpd.model())?.modified()?, saved.modified()?);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_damaged_model_is_set_aside_with_one_warning() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    teach(&lab)?;
    lab.stop()?;
    let whole = fs::read(lab.fpd.model())?;
    let mut flipped = whole.clone();
    flipped[whole.len() * 2 / 3] ^= 1;

    for damaged in [&flipped, &whole[..whole.len() - 1], b"", b"not a model at all\n"] {
        fs::write(lab.fpd.model(), damaged)?;
        lab.start(&[])?;
        assert_eq!(lab.settle()?.count("model/runs"), 0);
        let log = lab.daemon().log();
        assert_eq!(log.lines().filter(|line| line.contains("WARN")).count(), 1, "{log}");
        let keeps = |name: &String| {
            name != "model" && fs::read(lab.fpd.state().join(name)).is_ok_and(|it| it == damaged)
        };
        assert!(state_files(&lab)?.iter().any(keeps));
        lab.expect_learned(SCRIPT, "data")?;
        lab.stop()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_model_of_a_newer_version_is_refused_and_left_untouched() -> Result<()> {
    let lab = Lab::new()?;
    fs::create_dir(lab.fpd.state())?;
    let newer = zstd::encode_all(&b"{\"format\":\"fpd-model\",\"version\":99}\n[]\n"[..], 0)?;
    fs::write(lab.fpd.model(), &newer)?;

    let complaint = refusal(&mut lab.fpd.run_command(&lab.scope, &[]))?;

    assert!(complaint.contains("newer"), "{complaint}");
    assert_eq!(fs::read(lab.fpd.model())?, newer);
    Ok(())
}

fn a_refused_save_keeps_the_old_model(refuse: fn(&Cramped), relent: fn(&Cramped)) -> Result<()> {
    let mut lab = Lab::new()?;
    let disk = Cramped::at(&lab.fpd.state())?;
    lab.start(&[])?;
    teach(&lab)?;
    let old = fs::read(lab.fpd.model())?;
    lab.program("other")?;
    lab.run("other read data")?;

    refuse(&disk);
    lab.daemon().signal(Signal::USR1)?;
    lab.daemon().status_when("a complaint", has_problem)?;
    assert_eq!(fs::read(lab.fpd.model())?, old);
    lab.expect_prefetch(SCRIPT, "data")?;

    relent(&disk);
    lab.save()?;
    assert!(!has_problem(&lab.settle()?));
    lab.start(&[])?;
    assert_eq!(lab.settle()?.count("model/programs"), 2);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_full_disk_keeps_the_old_model() -> Result<()> {
    let relent = |disk: &Cramped| fs::remove_file(disk.0.path().join("ballast")).unwrap();
    a_refused_save_keeps_the_old_model(Cramped::fill, relent)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_read_only_disk_keeps_the_old_model() -> Result<()> {
    a_refused_save_keeps_the_old_model(
        |disk| mount_remount(disk.0.path(), MountFlags::RDONLY, "").unwrap(),
        |disk| mount_remount(disk.0.path(), MountFlags::empty(), "").unwrap(),
    )
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_overflow_is_counted_teaches_no_false_successor_and_leaks_no_process() -> Result<()> {
    let lab = Lab::running(&["policy = 'next-file'", "predictors = ['ls']"])?;
    lab.files("before lost after next")?;
    lab.numbered("flood", 1, 0)?;
    let script = "app open before pause open lost pause open after open next pause";
    let mut witness = lab.hold(script)?;
    let bystanders: Vec<_> = (0..8).map(|_| lab.hold("app pause")).collect::<Result<_>>()?;

    lab.daemon().signal(Signal::STOP)?;
    lab.command("app opens flood 0 1 200000").read()?;
    witness.advance()?;
    bystanders.into_iter().try_for_each(Paused::finish)?;
    lab.daemon().signal(Signal::CONT)?;
    lab.settle()?;
    witness.advance()?;
    lab.settle()?;
    witness.finish()?;

    let status = lab.settle()?;
    assert!(status.count("lost_events") > 0);
    assert!(status.count("events") + status.count("lost_events") > 200_000);
    assert_eq!(status.count("model/processes"), 0);
    assert_eq!(lab.prefetched("app open before pause", "after")?, 0);
    lab.expect_prefetch("app open after pause", "next")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn neither_a_scan_nor_a_noisy_user_flushes_what_others_taught() -> Result<()> {
    const BUDGET: u64 = 1 << 20;
    let lab = Lab::running(&[&format!("budget.model = '{BUDGET} B'")])?;
    lab.files("data")?;
    lab.numbered("many", 20_000, 0)?;
    lab.program("backup")?;
    lab.run((ALICE, SCRIPT))?;

    lab.run((ALICE, "backup opens many 0 20000 20000"))?;
    for number in 0..60 {
        fs::hard_link(lab.path("backup"), lab.path(format!("noise{number}")))?;
        lab.run((BOB, &*format!("noise{number} opens many {} 1200 1200", number * 300)))?;
    }

    let status = lab.settle()?;
    assert!(status.count("model/bytes") <= BUDGET, "{status:?}");
    assert!(lab.explained("noise0").is_err(), "old knowledge did not age out");
    assert!(lab.explained("noise59")?.len() > 100);
    lab.expect_prefetch((ALICE, SCRIPT), "data")
}
