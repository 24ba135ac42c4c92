//! What cannot work gets one line that says what to do, and `fpd doctor` finds it.

use std::fs;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::{Confine, Fpd, Mount};

use crate::lab::{ALICE, Lab, Result, refusal};

fn hide_btf() -> Result<Mount> {
    Mount::tmpfs("/sys/kernel/btf".as_ref())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn no_root() -> Result<()> {
    let lab = Lab::new()?;
    let record = lab.fpd.command(&["record", "-o", "/dev/null", "--", "true"]);
    let trial = lab.fpd.command(&["try", "--", "true"]);
    for mut command in [lab.fpd.run_command(&lab.scope, &[]), record, trial] {
        let complaint = refusal(command.as_user(ALICE).env("PATH", "/no/sudo/here"))?;
        assert!(complaint.contains("sudo"), "{complaint}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn no_btf() -> Result<()> {
    let lab = Lab::new()?;
    let _hidden = hide_btf()?;
    let complaint = refusal(&mut lab.fpd.run_command(&lab.scope, &[]))?;
    assert!(complaint.contains("CONFIG_DEBUG_INFO_BTF"), "{complaint}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_second_daemon_on_the_same_state_or_socket() -> Result<()> {
    let lab = Lab::running(&[])?;
    let complaint = refusal(&mut lab.fpd.run_command(&lab.scope, &[]))?;
    assert!(complaint.contains("--state-dir"), "{complaint}");

    let mut second = lab.fpd.client(&["run", "--cgroup", &lab.text(&lab.scope)]);
    second.arg("--config").arg(lab.fpd.config()).arg("--state-dir").arg(lab.scratch.join("other"));
    let complaint = refusal(&mut second)?;
    assert!(complaint.contains("--socket"), "{complaint}");

    lab.settle().map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn no_daemon_on_the_socket_or_a_dead_one() -> Result<()> {
    let mut lab = Lab::new()?;
    let expect_refusals = |fpd: &Fpd| {
        for words in
            [&["status"][..], &["tail"], &["explain", "x"], &["warm", "x"], &["forget", "x"]]
        {
            let complaint = refusal(&mut fpd.client(words)).unwrap();
            assert!(complaint.contains("fpd.sock") && complaint.contains("start"), "{complaint}");
        }
    };
    expect_refusals(&lab.fpd);
    lab.start(&[])?;
    drop(lab.take_daemon());
    expect_refusals(&lab.fpd);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_folder_that_is_no_cgroup() -> Result<()> {
    let lab = Lab::new()?;
    let mut record =
        lab.fpd.command(&["record", "-o", "/dev/null", "--duration", "1ms", "--cgroup"]);
    let complaint = refusal(record.arg(lab.path("")))?;
    assert!(complaint.contains("not a cgroup v2"), "{complaint}");
    Ok(())
}

fn doctor(lab: &Lab) -> Command {
    lab.fpd.command(&["doctor", "--config", &lab.text(lab.fpd.config())])
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_doctor_passes_a_working_machine_whatever_optional_features_it_lacks() -> Result<()> {
    let lab = Lab::new()?;
    let _no_pressure = Mount::tmpfs("/proc/pressure".as_ref())?;
    let findings = doctor(&lab).read()?;
    let checks = "kernel BTF privileges configuration probes fentry tracepoints touches cgroups";
    assert!(checks.split(' ').all(|check| findings.contains(check)), "{findings}");
    assert!(findings.contains("psi=1") && !findings.contains("FAIL"), "{findings}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn opens_are_hooked_by_the_name_that_this_kernel_has_so_a_refusal_gives_its_real_cause()
-> Result<()> {
    let findings = doctor(&Lab::new()?).read()?;
    let fentry = findings.lines().find(|line| line.contains(" fentry  ")).unwrap();
    assert!(fentry.starts_with("ok") || fentry.contains("os error"), "{fentry}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_doctor_gives_the_remedy_for_each_failure() -> Result<()> {
    let lab = Lab::new()?;
    let _hidden = hide_btf()?;
    fs::write(lab.fpd.config(), "polcy = 1")?;

    let output = doctor(&lab).as_user(ALICE).output()?;

    let findings = String::from_utf8(output.stdout)?;
    let failures: Vec<_> = findings.lines().filter(|line| line.starts_with("FAIL")).collect();
    assert_eq!((output.status.code(), failures.len()), (Some(1), 3), "{findings}");
    for (failure, remedy) in failures.iter().zip(["CONFIG_DEBUG_INFO_BTF", "sudo", "`policy`"]) {
        assert!(failure.contains(remedy), "{failure}");
    }
    Ok(())
}
