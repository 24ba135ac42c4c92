//! What each user gets through the socket, and that no client can hurt another.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::process::Uid;
use xtask::command::Run;
use xtask::lab::{Confine, wait_until};

use crate::lab::{ALICE, BOB, Lab, Result, json_lines, refusal};

/// Alice and Bob have each been helped with a program and a file of their own, and with `app`.
fn serve_two_users(lab: &Lab) -> Result<()> {
    for (uid, name) in [(ALICE, "alice"), (BOB, "bob")] {
        let data = format!("{name}-data");
        lab.files(&data)?;
        lab.restrict(&data, uid, 0o600)?;
        lab.program(format!("{name}-app"))?;
        for program in ["app".into(), format!("{name}-app")] {
            let script = format!("{program} pause absent /{name}-typo read {data}");
            (0..3).try_for_each(|_| lab.run((uid, &*script)))?;
            lab.expect_prefetch((uid, &*script), &data)?;
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn root_sees_everything_and_a_user_only_their_own() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    let viewers = [(0, true, true), (ALICE, true, false), (BOB, false, true)];
    let tails = viewers.map(|viewer| lab.tail(&["--json"], viewer.0));
    serve_two_users(&lab)?;

    let shows = |text: &str| (text.contains("alice"), text.contains("bob"));
    for (uid, alice, bob) in viewers {
        for words in [&["status", "--json"][..], &["explain", "app", "--json"]] {
            let text = lab.fpd.client(words).as_user(uid).read()?;
            assert_eq!(shows(&text), (alice, bob), "uid {uid}: {text}");
        }
    }
    refusal(lab.fpd.client(&["explain", "alice-app"]).as_user(BOB))?;
    lab.stop()?;
    for (tail, (uid, alice, bob)) in tails.into_iter().zip(viewers) {
        let mut tail = tail?;
        tail.wait()?;
        assert_eq!(shows(&tail.log()), (alice, bob), "uid {uid}: {}", tail.log());
        assert!(uid == 0 || json_lines(&tail.log()).iter().all(|line| line["uid"] == uid));
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_user_changes_nothing_and_cannot_ask_for_another() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.run((ALICE, "app read data"))?;
    lab.save()?;
    lab.evict("data")?;

    let state = format!("--state-dir={}", lab.text(lab.fpd.state()));
    let asked = ["forget app", "forget --all", "warm app", "tail --user 0", "explain app --user 0"];
    let asked = asked.map(|words| lab.fpd.client(&words.split(' ').collect::<Vec<_>>()));
    let direct = [&["model", "export", "-o", "-", &state][..], &["forget", "--all", &state]];
    for mut command in asked.into_iter().chain(direct.map(|words| lab.fpd.command(words))) {
        let complaint = refusal(command.as_user(ALICE))?;
        assert!(complaint.contains("sudo"), "{complaint}");
    }

    assert_eq!((lab.settle()?.count("model/runs"), lab.cached("data")?), (1, 0));
    Ok(())
}

fn connect(lab: &Lab, uid: u32) -> Result<UnixStream> {
    let socket = lab.fpd.socket();
    // The kernel keeps credentials by thread.
    let connect = move || -> Result<UnixStream> {
        rustix::thread::set_thread_uid(Uid::from_raw(uid))?;
        Ok(UnixStream::connect(socket)?)
    };
    let stream = std::thread::spawn(connect).join().unwrap()?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    Ok(stream)
}

fn reply(stream: UnixStream) -> Result<String> {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(line)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn garbage_gets_an_error_and_hurts_nobody() -> Result<()> {
    let lab = Lab::running(&[])?;
    let (nested, endless) = ("[".repeat(50_000) + "\n", "x".repeat(1 << 20));
    let garbage = [
        &b"\xff\0\x1b\n"[..],
        b"\n",
        b"{\"request\":\"reboot\"}\n",
        nested.as_bytes(),
        endless.as_bytes(),
    ];
    for bytes in garbage {
        let mut stream = connect(&lab, ALICE)?;
        // The daemon hangs up on a request that is too long.
        let _ = stream.write_all(bytes);
        let reply = reply(stream)?;
        assert!(reply.starts_with(r#"{"error":"#), "{reply}");
    }
    connect(&lab, ALICE)?.write_all(b"{\"request\":\"status\"}\n")?;

    lab.fpd.client(&["status"]).as_user(BOB).read()?;
    assert_eq!(lab.daemon().log().lines().count(), 1, "{}", lab.daemon().log());
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn silent_clients_are_limited_dismissed_and_lock_nobody_else_out() -> Result<()> {
    let lab = Lab::running(&[])?;
    let mut silent = (0..100).map(|_| connect(&lab, ALICE)).collect::<Result<Vec<_>>>()?;

    lab.fpd.client(&["status"]).as_user(BOB).read()?;
    lab.settle()?;

    assert!(reply(silent.pop().unwrap())?.contains("too many clients"));
    assert!(reply(silent.remove(0))?.contains("no request came"));
    wait_until("a free connection", || {
        Ok(lab.fpd.client(&["status"]).as_user(ALICE).read().is_ok())
    })
}
