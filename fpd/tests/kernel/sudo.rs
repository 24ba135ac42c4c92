//! `fpd try` and `fpd record` through the real sudo. The accounts and the sudoers exist only in each
//! test's mount namespace.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use xtask::command::Run;
use xtask::lab::{Mount, wait_until};

use crate::lab::{ALICE, BOB, Lab, Result, refusal};

/// A group of Bob's account, and one that only Alice's session has.
const STAFF: u32 = 61_010;
const SESSION: u32 = 61_011;

struct Machine {
    _mounts: [Mount; 2],
    lab: Lab,
}

impl Machine {
    /// Alice may use sudo, and Bob may not. The lab's disk is open to both.
    fn new() -> Result<Self> {
        let lab = Lab::new()?;
        let etc = lab.scratch.join("etc");
        fs::create_dir_all(etc.join("pam.d"))?;
        let passwd = format!(
            "root:x:0:0::/root:/bin/sh\nalice:x:{ALICE}:{ALICE}::/home/alice:/bin/sh\n\
             bob:x:{BOB}:{BOB}::/home/bob:/bin/sh\n"
        );
        let group = format!("root:x:0:\nalice:x:{ALICE}:\nbob:x:{BOB}:\nstaff:x:{STAFF}:bob\n");
        let sudoers = "Defaults env_reset, !fqdn, !syslog, secure_path=/usr/bin:/bin\n\
            alice ALL=(ALL) NOPASSWD: ALL\n";
        fs::create_dir(etc.join("fpd"))?;
        let pam = ["auth", "account", "session"].map(|it| format!("{it} required pam_permit.so\n"));
        for (name, text) in [
            ("passwd", &*passwd),
            ("group", &group),
            ("sudoers", sudoers),
            ("fpd/fpd.toml", &lab.own_files_only()),
            ("pam.d/sudo", &pam.concat()),
            ("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n"),
        ] {
            fs::write(etc.join(name), text)?;
        }
        fs::set_permissions(etc.join("sudoers"), Permissions::from_mode(0o440))?;
        fs::set_permissions(lab.path(""), Permissions::from_mode(0o777))?;
        let mounts = [Mount::bind(&etc, "/etc".as_ref())?, Mount::tmpfs("/run".as_ref())?];
        Ok(Self { _mounts: mounts, lab })
    }

    /// A shell script in a user's session, in which `$FPD` is the binary.
    fn shell(&self, uid: u32, script: &str) -> Command {
        let mut command = Command::new("setpriv");
        command.args([format!("--reuid={uid}"), format!("--regid={uid}")]);
        command.args([&format!("--groups={SESSION}"), "sh", "-ec", script]);
        command.env_clear().env("FPD", self.lab.fpd.command(&[]).get_program());
        command.env("PATH", format!("{}:/usr/bin:/bin", self.lab.text("bin")));
        command.current_dir(self.lab.path("")).stdin(Stdio::null());
        command
    }

    /// What a script that succeeds says on standard error.
    fn remarks(&self, script: &str) -> Result<String> {
        let output = self.shell(ALICE, script).output()?;
        anyhow::ensure!(output.status.success(), "{output:?}");
        Ok(String::from_utf8(output.stderr)?)
    }

    /// Puts `note` in the user's `PATH`. It adds a line about its process to the file `notes`.
    fn install_note(&self) -> Result<()> {
        let script =
            "#!/bin/sh\n./app read app\necho $(id -u) $(id -G) $(umask) $SECRET $HOME >> notes\n";
        self.lab.script("bin/note", script)
    }

    fn take_notes(&self) -> Result<String> {
        let notes = fs::read_to_string(self.lab.path("notes"))?;
        fs::remove_file(self.lab.path("notes"))?;
        Ok(notes)
    }

    fn owner(&self, name: &str) -> Result<u32> {
        Ok(self.lab.path(name).metadata()?.uid())
    }
}

#[test]
#[ignore = "needs root and sudo: run cargo xtask test"]
fn without_sudo_the_command_runs_as_the_caller_with_all_that_sudo_resets() -> Result<()> {
    let machine = Machine::new()?;
    machine.install_note()?;
    let session = "export SECRET=kept HOME=/mine; umask 002";
    let note = format!("{ALICE} {ALICE} {SESSION} 0002 kept /mine\n");

    let said = machine.remarks(&format!("{session}; $FPD try --rounds 1 -- note"))?;
    assert!(said.starts_with("fpd: note will run 5 times as alice\n"), "{said}");
    assert_eq!(machine.take_notes()?, note.repeat(5));

    let record = "$FPD record -o trace -- sh -c 'note; exit 7' || test $? = 7";
    let said = machine.remarks(&format!("{session}; {record}; $FPD replay trace"))?;
    assert!(said.starts_with("fpd: sh will run once as alice\n"), "{said}");
    assert_eq!((machine.take_notes()?, machine.owner("trace")?), (note, ALICE));
    Ok(())
}

#[test]
#[ignore = "needs root and sudo: run cargo xtask test"]
fn under_sudo_it_says_as_whom_and_its_results_belong_to_the_caller() -> Result<()> {
    let machine = Machine::new()?;
    machine.install_note()?;

    let said = machine.remarks("sudo $FPD record -o trace -- bin/note")?;
    assert!(said.contains("once as root; start fpd without sudo to run it as alice"), "{said}");
    assert!(machine.take_notes()?.starts_with("0 0 "));
    machine.remarks("sudo $FPD record --user bob -o trace -- bin/note")?;
    assert_eq!(machine.take_notes()?, format!("{BOB} {BOB} {STAFF} 0022 /home/bob\n"));

    machine.lab.file("roots", 1)?;
    machine.remarks(
        "sudo $FPD model import --state-dir state trace
        sudo $FPD model export --state-dir state -o export
        sudo $FPD replay trace --html page
        sudo $FPD convert trace -o copy
        ln -s roots link
        sudo $FPD convert trace -o link",
    )?;
    for (name, owner) in [
        ("trace", ALICE),
        ("export", ALICE),
        ("page", ALICE),
        ("copy", ALICE),
        ("roots", 0),
        ("state", 0),
    ] {
        assert_eq!(machine.owner(name)?, owner, "{name}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root and sudo: run cargo xtask test"]
fn nothing_runs_if_sudo_refuses_or_the_caller_may_not_write_the_trace() -> Result<()> {
    let machine = Machine::new()?;
    machine.lab.file("roots", 1)?;

    let complaint = refusal(&mut machine.shell(ALICE, "$FPD record -o roots -- touch ran"))?;
    let refused = machine.shell(BOB, "$FPD try -- touch ran").output()?;

    assert!(complaint.contains("cannot write roots"), "{complaint}");
    assert_eq!(refused.status.code(), Some(1), "{refused:?}");
    assert!(!machine.lab.path("ran").exists() && machine.lab.path("roots").metadata()?.len() == 1);
    Ok(())
}

#[test]
#[ignore = "needs root and sudo: run cargo xtask test"]
fn a_signal_to_the_callers_fpd_reaches_the_command() -> Result<()> {
    let machine = Machine::new()?;
    let pid_file = machine.lab.path("pid");
    for (command, signal) in [("record -o trace", Signal::TERM), ("try", Signal::KILL)] {
        let script =
            format!("exec $FPD {command} -- sh -c 'echo $$ > new; mv new pid; exec sleep 100'");
        let mut fpd = machine.shell(ALICE, &script).stderr(Stdio::null()).spawn()?;
        wait_until("the command to start", || Ok(pid_file.exists()))?;
        let process = format!("/proc/{}", fs::read_to_string(&pid_file)?.trim());
        fs::remove_file(&pid_file)?;

        kill_process(Pid::from_child(&fpd), signal)?;

        assert_eq!(fpd.wait()?.code(), (signal == Signal::TERM).then_some(143));
        wait_until("the command to end", || Ok(!fs::exists(&process)?))?;
    }
    machine.shell(ALICE, "$FPD replay trace").read().map(drop)
}
