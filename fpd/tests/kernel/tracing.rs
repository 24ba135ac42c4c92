//! What the probes report.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::Confine;
use xtask::lab::workload::Paused;

use crate::lab::{ALICE, Lab, Result, json_lines};

/// The events of `command` and its descendants.
pub fn record(lab: &Lab, command: &Command) -> Result<Vec<Value>> {
    let mut record = lab.fpd.command(&["record", "-o", "trace.jsonl", "--"]);
    record.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    record.arg(command.get_program()).args(command.get_args()).current_dir(lab.path("")).read()?;
    Ok(json_lines(&fs::read_to_string(lab.path("trace.jsonl"))?))
}

/// The paths in the events of one kind.
pub fn paths<'a>(events: &'a [Value], op: &str) -> Vec<&'a str> {
    let of_kind = events.iter().filter(|event| event["op"] == op);
    of_kind.filter_map(|event| event["path"].as_str()).collect()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_opens_of_a_compile_are_those_that_strace_sees() -> Result<()> {
    let lab = Lab::new()?;
    fs::write(lab.path("main.cpp"), "#include <vector>\nint main() { std::vector<int> v; }\n")?;
    fs::create_dir(lab.path("calls"))?;
    let mut strace = Command::new("env");
    strace.arg(format!("TMPDIR={}", lab.text("")));
    strace.args(["strace", "-ff", "-y", "-z", "-e", "trace=open,openat,openat2,creat"]);
    let events = record(&lab, strace.args(["-o", "calls/pid", "g++", "main.cpp"]))?;

    let stored = |path: &&str| !["/dev/", "/proc/", "/sys/"].iter().any(|it| path.starts_with(it));
    let mut theirs = BTreeMap::new();
    for file in fs::read_dir(lab.path("calls"))? {
        let file = file?.path();
        let pid: u64 = file.extension().unwrap().to_string_lossy().parse()?;
        let calls = fs::read_to_string(file)?;
        // With -y, a call ends in `= 3</the/resolved/path>`.
        let opened = calls.lines().filter_map(|call| call.strip_suffix('>')?.rsplit('<').next());
        theirs.insert(pid, opened.filter(stored).map(str::to_owned).collect::<Vec<_>>());
    }
    assert!(theirs.len() >= 4 && theirs.values().flatten().count() > 100, "{theirs:?}");
    for (pid, theirs) in theirs {
        let ours: Vec<_> = events.iter().filter(|event| event["pid"] == pid).cloned().collect();
        assert_eq!(paths(&ours, "open"), theirs, "pid {pid}");
        assert_eq!(ours.last().unwrap()["op"], "exit");
        assert_eq!(events.iter().filter(|event| event["child"] == pid).count(), 1);
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn each_way_to_open_yields_the_resolved_path_and_what_stat_says() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("folder/data")?;
    symlink("folder", lab.path("link"))?;
    let script = "app open folder/data open-legacy link/data cd link openat2 ../link/./data";
    let events = record(&lab, &lab.command(script))?;

    let stat = fs::metadata(lab.path("folder/data"))?;
    assert_eq!(paths(&events, "exec"), [lab.text("app")]);
    assert_eq!(paths(&events, "open"), vec![lab.text("folder/data"); 3]);
    for open in events.iter().filter(|event| event["op"] == "open") {
        assert_eq!((&open["dev"], &open["ino"]), (&stat.dev().into(), &stat.ino().into()));
        assert_eq!((&open["comm"], &open["uid"]), (&"app".into(), &0.into()));
        let age = std::time::UNIX_EPOCH.elapsed()?.as_nanos() as u64 - open["ts"].as_u64().unwrap();
        assert!(age < 600_000_000_000, "{open}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn pseudo_files_and_failed_opens_are_no_opens() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("data")?;
    let pseudo = "open /proc/version list /sys open /dev/null absent /proc/0 absent /dev/none";
    let events = record(&lab, &lab.command(&format!("app {pseudo} open data absent /none")))?;
    assert_eq!(paths(&events, "open"), [lab.text("data")]);
    assert_eq!(paths(&events, "lookup"), ["/none"]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_exec_from_a_thread_and_a_new_uid_stay_with_the_process() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("data")?;
    lab.program("other")?;
    let script = format!("app thread-exec ./other open data user {ALICE} open data");
    let mut events = record(&lab, &lab.command(&script))?;
    events.retain(|event| ["exec", "open", "fork", "exit"].iter().any(|op| event["op"] == *op));

    let told: Vec<_> = events.iter().map(|it| format!("{} {}", it["op"], it["uid"])).collect();
    let expected = ["exec 0", "exec 0", "open 0", "open 61001", "exit 61001"];
    assert_eq!(told.join(",").replace('"', ""), expected.join(","));
    assert!(events.iter().all(|event| event["pid"] == events[0]["pid"]), "{events:?}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_cgroup_covers_its_descendants_and_nothing_else() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("inside below outside")?;
    let trace = lab.scratch.join("trace.jsonl");
    lab.start(&["--record", &lab.text(&trace)])?;
    let below = lab.scope.path().join("below");
    fs::create_dir(&below)?;

    lab.run("app open inside")?;
    Command::new(lab.path("app")).arg("open").arg(lab.path("below")).in_cgroup(&below).run()?;
    Command::new(lab.path("app")).arg("open").arg(lab.path("outside")).run()?;
    lab.stop()?;

    let events = json_lines(&fs::read_to_string(trace)?);
    assert_eq!(paths(&events, "open"), [lab.text("inside"), lab.text("below")]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_daemon_does_not_trace_its_own_opens() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("data")?;
    let trace = lab.scratch.join("trace.jsonl");
    lab.start(&["--record", &lab.text(&trace)])?;
    fs::write(lab.scope.path().join("cgroup.procs"), lab.daemon().pid().to_string())?;

    lab.expect_learned("app pause read data", "data")?;
    lab.stop()?;

    let events = json_lines(&fs::read_to_string(trace)?);
    assert_eq!(paths(&events, "open"), vec![lab.text("data"); 2]);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_process_older_than_the_daemon_is_known_by_its_program() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("data")?;
    let mut earlier = Paused::start(&mut lab.command("app pause read data pause"))?;
    lab.start(&[])?;

    earlier.advance()?;
    lab.settle()?;
    earlier.finish()?;

    lab.settle()?;
    assert!(lab.explained("app")?.iter().any(|path| Path::new(path) == lab.path("data")));
    Ok(())
}
