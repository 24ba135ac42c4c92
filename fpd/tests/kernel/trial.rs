//! `fpd try`.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use xtask::command::Run;
use xtask::lab::wait_until;
use xtask::lab::workload::Paused;

use crate::lab::{Lab, MIB, Result, assert_about, refusal};

fn trial(lab: &Lab, words: &str) -> Command {
    let mut command = lab.fpd.command(&["try", "--rounds", "1", "--config"]);
    command.arg(lab.fpd.config()).args(words.split(' ')).current_dir(lab.path(""));
    command
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn it_needs_no_daemon_evicts_only_what_was_used_and_names_what_stayed() -> Result<()> {
    let lab = Lab::new()?;
    lab.files("first last mapped bystander")?;
    let _holder = Paused::start(&mut lab.command("app map mapped 0 1048576 pause"))?;
    let before = lab.volume.disk.bytes_read()?;
    // The calls give the prefetcher time, however busy the machine is.
    let script = "-- ./app read first read mapped calls 1000000 read last";

    let outcome: Value = serde_json::from_str(&trial(&lab, &format!("--json {script}")).read()?)?;

    for time in ["cold_ms", "prefetched_ms", "warm_ms"] {
        assert!(outcome[time].as_f64() > Some(0.0), "{outcome}");
    }
    assert_eq!(outcome["files"], 4, "{outcome}");
    assert!(outcome["prefetched_bytes"].as_u64() >= Some(MIB), "{outcome}");
    let stayed = outcome["not_evicted"].as_array().unwrap();
    let stayed = |name| stayed.iter().any(|file| file["path"] == lab.text(name));
    assert!(stayed("mapped") && !stayed("first") && !stayed("last"), "{outcome}");
    assert!(lab.volume.disk.bytes_read()? - before >= 4 * MIB, "it was never cold");
    assert_about(lab.cached("bystander")?, MIB);

    let text = trial(&lab, script).read()?;
    for word in ["cold", "prefetched", "warm", "fpd read", "Could not evict", &lab.text("mapped")] {
        assert!(text.contains(word), "{text}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_command_that_fails_or_is_missing_is_named() -> Result<()> {
    let lab = Lab::new()?;
    lab.configure(&[&lab.own_files_only()])?;
    assert!(refusal(&mut trial(&lab, "-- false"))?.contains("false failed"));
    assert!(refusal(&mut trial(&lab, "-- ./missing"))?.contains("cannot run ./missing"));
    Ok(())
}

/// `fpd try OPTIONS` on a shell script, which first adds its pid to the file `pids`.
fn script_trial(lab: &Lab, options: &str, script: &str) -> Command {
    lab.configure(&[&lab.own_files_only()]).unwrap();
    let mut command = trial(lab, &format!("--json {options} -- sh -c"));
    command.arg(format!("echo $$ >> pids; ./app read app; {script}"));
    command
}

fn expect_all_ended(lab: &Lab, processes: usize) -> Result<()> {
    let pids = fs::read_to_string(lab.path("pids"))?;
    assert_eq!(pids.lines().count(), processes);
    for pid in pids.lines() {
        assert!(!fs::exists(format!("/proc/{pid}"))?, "{pid} still runs");
    }
    Ok(fs::remove_file(lab.path("pids"))?)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_server_is_timed_until_it_is_ready_and_then_all_of_it_is_ended() -> Result<()> {
    let lab = Lab::new()?;
    let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    // Perl holds back what it prints to a pipe.
    let printer = r#"exec perl -e 'print "now \e[1mup\e[0m!\n"; sleep 100'"#;
    let listener = format!(
        "exec perl -MIO::Socket::INET -e 'fork and exit; $s = IO::Socket::INET->new(\
         LocalAddr => \"127.0.0.1:{port}\", Listen => 1, ReuseAddr => 1); sleep 100'"
    );
    for (options, server) in [
        ("--ready up!", printer),
        (&format!("--ready-port {port}"), &listener),
        ("--ready-quiet", "./app read app; exec sleep 100"),
        ("--timeout 90s", "true"),
    ] {
        let daemon = "(setsid sleep 100 & echo $! >> pids)";
        let mut trial = script_trial(&lab, options, &format!("{daemon}; sleep 0.1; {server}"));

        let outcome: Value = serde_json::from_str(&trial.read()?)?;

        assert!(
            outcome["spread"]["warm"]["min_ms"].as_f64() >= Some(100.0),
            "{options}: {outcome}"
        );
        assert!(outcome["verdict"].is_string(), "{outcome}");
        expect_all_ended(&lab, 10)?;
    }
    let _taken = TcpListener::bind(("127.0.0.1", port))?;
    let complaint = refusal(&mut script_trial(&lab, &format!("--ready-port {port}"), "true"))?;
    assert!(complaint.contains("taken already"), "{complaint}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_run_that_fails_shows_the_commands_own_error_whichever_run_it_is() -> Result<()> {
    let lab = Lab::new()?;
    let fourth =
        r"[ $(wc -l < pids) -lt 4 ] || { seq 9999; printf 'no \033[2Jluck\a' >&2; exit 3; }";
    for (options, script, runs, said) in [
        ("--timeout 90s", fourth, 4, "no luck\\x07\nfpd: sh failed (exit status: 3)"),
        ("--ready up", "echo down", 1, "down\nfpd: sh ended, and did not print `up`"),
        ("--timeout 1s", "exec sleep 100", 1, "fpd: sh did not exit within 1s"),
    ] {
        let output = script_trial(&lab, options, script).output()?;

        assert!(output.status.code() == Some(1) && output.stdout.is_empty(), "{output:?}");
        assert!(output.stderr.starts_with(said.as_bytes()), "{output:?}");
        expect_all_ended(&lab, runs)?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_interrupted_trial_ends_even_a_command_that_ignores_sigterm() -> Result<()> {
    let lab = Lab::new()?;
    let script = "trap '' TERM; touch started; exec sleep 100";
    let mut fpd = script_trial(&lab, "--ready never", script).spawn()?;
    wait_until("the command to start", || Ok(lab.path("started").exists()))?;

    kill_process(Pid::from_child(&fpd), Signal::INT)?;

    assert_eq!(fpd.wait()?.code(), Some(130));
    expect_all_ended(&lab, 1)
}
