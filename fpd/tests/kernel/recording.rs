//! `fpd record` and `fpd run --record`.

mod ready;
mod why;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use xtask::command::Run;
use xtask::lab::workload::Paused;
use xtask::lab::{Background, Mount, Status, wait_until};

use crate::lab::{Lab, Result, json_lines};
use crate::tracing::paths;

fn events(lab: &Lab, trace: &Path) -> Result<Vec<Value>> {
    let copy = lab.scratch.join("converted.jsonl");
    lab.fpd.command(&["convert"]).arg(trace).arg("-o").arg(&copy).read()?;
    Ok(json_lines(&fs::read_to_string(copy)?))
}

fn holds(lab: &Lab, trace: &Path, name: &str) -> bool {
    events(lab, trace).is_ok_and(|events| paths(&events, "open").contains(&&*lab.text(name)))
}

/// Returns once the trace on the disk holds an open of `first`.
fn start_recorder(lab: &Lab, trace: &Path) -> Result<Background> {
    lab.files("first")?;
    let mut command = lab.fpd.command(&["record", "-o"]);
    command.arg(trace).arg("--cgroup").arg(lab.scope.path());
    let recorder = Background::start(&mut command, &lab.scratch.join("recorder.log"))?;
    wait_until("a block of the trace", || {
        lab.run("app open first")?;
        Ok(holds(lab, trace, "first"))
    })?;
    Ok(recorder)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_recorded_command_keeps_its_output_and_exit_status_and_is_traced_alone() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("ours theirs")?;
    let trace = lab.scratch.join("trace");
    let bystander = &mut lab.command("app pause open theirs pause");
    let mut bystander = Paused::start(bystander)?;
    let mut record = lab.fpd.command(&["record", "-o", &lab.text(&trace), "--", "sh", "-c"]);
    record.arg("./app pause open ours; exit 7").current_dir(lab.path(""));

    let recorded = Paused::start(&mut record)?;
    bystander.advance()?;
    let exit = recorded.finish().unwrap_err().to_string();

    assert!(exit.contains("exit status: 7"), "{exit}");
    assert!(holds(&lab, &trace, "ours") && !holds(&lab, &trace, "theirs"));
    assert_eq!(fs::metadata(trace)?.mode() & 0o777, 0o600);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_recording_ends_after_its_duration() -> Result<()> {
    let lab = Lab::new()?;
    let trace = lab.scratch.join("trace");
    let mut record = lab.fpd.command(&["record", "--duration", "200ms", "-o", &lab.text(&trace)]);
    record.arg("--cgroup").arg(lab.scope.path());
    let mut recorder = Background::start(&mut record, &lab.scratch.join("log"))?;
    assert!(recorder.wait()?.success(), "{}", recorder.log());
    assert!(trace.exists());
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_build_takes_at_most_16_bytes_per_event() -> Result<()> {
    let lab = Lab::new()?;
    fs::write(lab.path("unit.c"), "#include <stdio.h>\n#include <stdlib.h>\nint main() {}\n")?;
    let build = "for n in 1 2 3 4 5; do gcc -c unit.c && gcc unit.o; done";
    let mut record = lab.fpd.command(&["record", "-o", "trace", "--", "sh", "-ec", build]);
    record.current_dir(lab.path("")).read()?;

    let count = events(&lab, &lab.path("trace"))?.len() as u64;
    let bytes = fs::metadata(lab.path("trace"))?.len();
    assert!(count > 1000 && bytes <= 16 * count, "{bytes} bytes for {count} events");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_interrupted_recording_is_whole() -> Result<()> {
    let lab = Lab::new()?;
    let trace = lab.scratch.join("trace");
    lab.files("last")?;
    let mut recorder = start_recorder(&lab, &trace)?;
    lab.run("app open last")?;
    assert!(recorder.end(Signal::INT)?.success(), "{}", recorder.log());
    assert!(holds(&lab, &trace, "last"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_killed_recording_is_readable_up_to_its_last_block() -> Result<()> {
    let lab = Lab::new()?;
    let trace = lab.scratch.join("trace");
    lab.numbered("many", 100, 1)?;
    let mut recorder = start_recorder(&lab, &trace)?;
    let busy = &mut Command::new(lab.path("app"));
    busy.args(["opens", &lab.text("many"), "0", "100", "100000000"]);
    let busy = Background::start(busy, &lab.scratch.join("busy.log"))?;
    fs::write(lab.scope.path().join("cgroup.procs"), busy.pid().to_string())?;
    let size = fs::metadata(&trace)?.len();
    wait_until("the trace to grow", || Ok(fs::metadata(&trace)?.len() > size + 2000))?;

    recorder.end(Signal::KILL)?;
    drop(busy);

    assert!(holds(&lab, &trace, "first") && holds(&lab, &trace, "many/0/99"));
    Ok(())
}

/// A small filesystem, and a way to fill it.
pub struct Cramped(pub Mount);

impl Cramped {
    pub fn at(path: &Path) -> Result<Self> {
        Mount::new("tmpfs", "tmpfs", path, "size=1m,mode=700").map(Self)
    }

    pub fn fill(&self) {
        let error = fs::write(self.0.path().join("ballast"), vec![0; 1 << 20]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    }
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_full_disk_ends_a_recording_with_an_error_and_keeps_what_was_written() -> Result<()> {
    let lab = Lab::new()?;
    let disk = Cramped::at(&lab.scratch.join("small"))?;
    let trace = disk.0.path().join("trace");
    lab.numbered("many", 3000, 0)?;
    let mut recorder = start_recorder(&lab, &trace)?;

    disk.fill();
    lab.run("app opens many 0 3000 3000")?;

    assert_eq!(recorder.wait()?.code(), Some(1));
    assert!(recorder.log().contains("No space left"), "{}", recorder.log());
    assert!(holds(&lab, &trace, "first"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_daemon_whose_recording_fills_the_disk_says_so_and_goes_on() -> Result<()> {
    let mut lab = Lab::new()?;
    let disk = Cramped::at(&lab.scratch.join("small"))?;
    let trace = disk.0.path().join("trace");
    lab.files("data")?;
    lab.numbered("many", 3000, 0)?;
    lab.program("scanner")?;
    lab.start(&["--record", &lab.text(&trace)])?;
    lab.expect_learned("app pause read data", "data")?;
    wait_until("a block of the trace", || Ok(holds(&lab, &trace, "data")))?;

    disk.fill();
    lab.run("scanner opens many 0 3000 3000")?;

    let complains = |status: &Status| status.0["problems"].to_string().contains("space");
    lab.daemon().status_when("a complaint", complains)?;
    lab.expect_prefetch("app pause read data", "data")?;
    assert!(holds(&lab, &trace, "data"));
    Ok(())
}
