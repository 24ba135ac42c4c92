//! Imports into a running daemon, and the way of a model from CI to a host.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::Signal;
use serde_json::json;
use xtask::command::Run;

use crate::lab::{Lab, MIB, Result, refusal};
use crate::recording::Cramped;

/// Writes a model of so many programs. Their paths do not compress well.
fn model(lab: &Lab, name: &str, jobs: u32) -> Result<PathBuf> {
    let job = |job: u32| {
        let path = |it| format!("/{:x}", crc32fast::hash(format!("{name} {job} {it}").as_bytes()));
        let entry = |it| json!({"kind": "file", "path": path(it), "place": it, "recurrence": 7});
        json!({"kind": "launch", "program": format!("/{name}-{job}"), "uid": 0, "comm": "",
               "usage": {"count": 2}, "entries": (0..50).map(entry).collect::<Vec<_>>()})
    };
    let header = json!({"format": "fpd-model", "version": 3});
    let lines = [header].into_iter().chain((0..jobs).map(job)).chain([json!({"end": jobs})]);
    let path = lab.scratch.join(name);
    fs::write(&path, lines.map(|line| format!("{line}\n")).collect::<String>())?;
    Ok(path)
}

fn known_jobs(lab: &Lab) -> Result<u64> {
    Ok(lab.settle()?.count("model/runs"))
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn imports_at_once_all_arrive_also_if_the_daemon_is_killed_among_them() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    for (round, kills) in [(1, false), (2, true)] {
        let start = |number: u32| -> Result<Child> {
            let file = model(&lab, &format!("m{round}-{number}"), 30)?;
            Ok(lab.fpd.model_command(&["import"]).arg(file).stderr(Stdio::null()).spawn()?)
        };
        let mut imports = (0..6).map(start).collect::<Result<Vec<_>>>()?;
        imports[0].wait()?;
        if kills {
            lab.take_daemon().end(Signal::KILL)?;
        }
        for import in &mut imports {
            assert!(import.wait()?.success());
        }
        if kills {
            lab.start(&[])?;
        }
        assert_eq!(known_jobs(&lab)?, round * 180);
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_import_that_the_daemon_cannot_hold_or_save_fails_and_leaves_nothing() -> Result<()> {
    let mut lab = Lab::new()?;
    let disk = Cramped::at(&lab.fpd.state())?;
    lab.configure(&["budget.model = '2 MiB'"])?;
    lab.start(&[])?;
    let import = |name, jobs| -> Result<Command> {
        let mut command = lab.fpd.model_command(&["import"]);
        command.arg(model(&lab, name, jobs)?);
        Ok(command)
    };
    assert!(refusal(&mut import("large", 800)?)?.contains("budget.model"));
    import("first", 100)?.read()?;

    // This leaves room for the small draft, but not for a new copy of the whole model.
    let spare = disk.0.path().join("spare");
    fs::write(&spare, [0; 8192])?;
    disk.fill();
    fs::remove_file(spare)?;
    let complaint = refusal(&mut import("second", 1)?)?;
    assert!(complaint.contains("model: No space"), "{complaint}");
    assert_eq!(known_jobs(&lab)?, 100);
    fs::remove_file(disk.0.path().join("ballast"))?;
    lab.stop()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_sockets_plain_import_request_answers_with_the_number_of_new_jobs() -> Result<()> {
    let lab = Lab::running(&[])?;
    fs::copy(model(&lab, "m", 3)?, lab.fpd.state().join("import"))?;
    let mut socket = UnixStream::connect(lab.fpd.socket())?;
    writeln!(socket, "{}", json!({"request": "import"}))?;
    assert_eq!(BufReader::new(socket).lines().next().unwrap()?, r#"{"ok":3}"#);
    Ok(())
}

/// Runs the guide's commands as they are written, with its folders moved into the lab.
#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_guide_to_shipping_a_model_helps_the_first_launch_in_the_release_folder() -> Result<()> {
    let guide = include_str!("../../../../docs/guides/shipping-models.md");
    let blocks: Vec<&str> =
        guide.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    let mut lab = Lab::new()?;
    let models = lab.scratch.join("models.d");
    lab.configure(&[&format!("model_folders = [{models:?}]")])?;
    lab.start(&[])?;
    fs::create_dir_all(lab.path("checkout/bin"))?;
    lab.program("checkout/bin/shop")?;
    lab.file("checkout/data", MIB)?;
    lab.script("checkout/smoke-test", "#!/bin/sh\nSTEPS='read data' bin/shop\n")?;
    Command::new("cp").args(["-r", "checkout", "release"]).current_dir(lab.path("")).run()?;

    let script =
        blocks[..3].concat().replace("/srv/shop", &lab.text("release")).replace("/mnt/image", "/");
    let script = script.replace("/etc/fpd/models.d", &lab.text(&models)).replace("sudo ", "");
    let script = script.replace("fpd ", &format!("{} ", lab.fpd.binary().display()));
    let mut shell = Command::new("sh");
    shell.args(["-ec", &script]).env_remove("SUDO_UID");
    shell.current_dir(lab.path("checkout")).read()?;

    lab.daemon().status_when("the model", |status| status.count("model/runs") > 0)?;
    lab.expect_prefetch("release/bin/shop pause read release/data", "release/data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_daemon_that_starts_during_an_import_waits_for_it() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.fpd.model_command(&["import"]).arg(model(&lab, "m", 3)?).read()?;
    // An import holds these two while it writes the model itself.
    let locks = [lab.fpd.state(), lab.fpd.state().join("import.lock")].map(fs::File::open);
    let locks = locks.into_iter().collect::<std::io::Result<Vec<_>>>()?;
    locks.iter().try_for_each(fs::File::lock)?;

    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(std::time::Duration::from_secs(1));
            drop(locks);
        });
        lab.start(&[])
    })?;

    assert_eq!(known_jobs(&lab)?, 3);
    Ok(())
}
