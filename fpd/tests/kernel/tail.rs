//! `fpd tail`, and its agreement with a replay.

use std::process::Command;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::{Background, Confine, wait_for, wait_until};

use crate::lab::{ALICE, BOB, Lab, Result, json_lines};

/// The lines so far, once one of them names `text`.
fn lines_up_to(tail: &Background, text: &str) -> Result<Vec<Value>> {
    wait_for(text, || Ok(tail.log().contains(text).then(|| json_lines(&tail.log()))))
}

fn replays_to_the_live_decisions(policy: &str) -> Result<()> {
    let mut lab = Lab::new()?;
    lab.files("last")?;
    std::fs::write(lab.path("unit.c"), "#include <stdio.h>\nint main() {}\n")?;
    let trace = lab.text(lab.scratch.join("trace"));
    lab.start(&["--policy", policy, "--record", &trace])?;
    let mut tail = lab.tail(&["--json"], 0)?;
    for _ in 0..3 {
        let mut build = Command::new("sh");
        build.args(["-c", "gcc -c -o a.o unit.c & gcc -o b unit.c; wait"]);
        build.current_dir(lab.path("")).in_cgroup(&lab.scope).read()?;
        lab.settle()?;
    }
    (0..3).try_for_each(|_| lab.run("app read last"))?;
    lab.stop()?;
    tail.wait()?;

    let mut live = json_lines(&tail.log());
    live.retain(|line| line["type"] != "prefetch" && line["type"] != "launch");
    let mut replay = lab.fpd.command(&["replay", &trace, "--decisions", "--policy", policy]);
    let replayed = json_lines(&replay.arg("--config").arg(lab.fpd.config()).read()?);
    assert!(live.len() > 200, "{live:?}");
    for (number, (live, replayed)) in live.iter().zip(&replayed).enumerate() {
        assert_eq!(live, replayed, "line {number}");
    }
    assert_eq!(live.len(), replayed.len());
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_recording_replays_to_the_live_decisions_under_lookahead() -> Result<()> {
    replays_to_the_live_decisions("lookahead")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_recording_replays_to_the_live_decisions_under_next_file() -> Result<()> {
    replays_to_the_live_decisions("next-file")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_loop_gets_few_predictions_unless_it_is_followed_and_replays_the_same() -> Result<()> {
    let mut lab = Lab::new()?;
    lab.numbered("many", 10, 100)?;
    lab.program("followed")?;
    let trace = lab.text(lab.scratch.join("trace"));
    lab.start(&["--record", &trace])?;
    let _tail = lab.tail(&["--program", "followed"], 0)?;

    lab.run("app opens many 0 10 5000")?;
    let unseen = lab.settle()?.count("predictions");
    lab.run("followed opens many 0 10 5000")?;
    let all = lab.settle()?.count("predictions");

    assert!((1000..1200).contains(&unseen) && all - unseen > 4900, "{unseen} of {all}");
    lab.stop()?;
    let mut replay = lab.fpd.command(&["replay", &trace, "--decisions"]);
    let replayed = json_lines(&replay.arg("--config").arg(lab.fpd.config()).read()?);
    assert_eq!(replayed.iter().filter(|line| line["type"] == "prediction").count() as u64, all);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_line_says_who_predicted_what_after_what_and_whether_it_was_used() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("first second strange")?;
    (0..3).try_for_each(|_| lab.run("app read first read second"))?;
    let (json, text) = (lab.tail(&["--json"], 0)?, lab.tail(&[], 0)?);

    lab.expect_prefetch("app pause read first read strange", "second")?;

    let lines = lines_up_to(&json, r#""used":false"#)?;
    let about = |kind: &str, name: &str| {
        let mut lines = lines.iter();
        lines.find(|line| line["type"] == kind && line["path"] == lab.text(name)).expect(kind)
    };
    let prediction = about("prediction", "second");
    assert_eq!(prediction["trigger"], lab.text("first"));
    assert_eq!(prediction["program"], lab.text("app"));
    assert_eq!(about("outcome", "second")["id"], prediction["id"]);
    assert_eq!(about("outcome", "second")["used"], false);
    assert_eq!(about("outcome", "first")["used"], true);
    assert_eq!(about("prefetch", "second")["bytes"], 1 << 20);

    let words = ["app", "root", "first", "second", prediction["predictor"].as_str().unwrap()];
    let tells_all = |line: &str| words.iter().all(|word| line.contains(word));
    wait_until("the same in words", || Ok(text.log().lines().any(tells_all)))?;
    assert!(!text.log().contains('\x1b'), "colour without a terminal");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn filters_pick_a_program_a_user_or_a_process() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    lab.files("first second")?;
    lab.program("other")?;
    let launches = [(ALICE, "app"), (BOB, "app"), (BOB, "other")];
    let launch = |(uid, name)| lab.hold((uid, &*format!("{name} pause read first read second")));
    for _ in 0..3 {
        launches.into_iter().try_for_each(|it| launch(it)?.finish())?;
    }
    let waiting = launches.into_iter().map(launch).collect::<Result<Vec<_>>>()?;
    let filters = [
        ["--user", &ALICE.to_string()],
        ["--pid", &waiting[1].pid().to_string()],
        ["--program", "other"],
    ];
    let tails = filters.map(|[name, value]| lab.tail(&["--json", name, value], 0));
    let pids: Vec<_> = waiting.iter().map(|launch| launch.pid()).collect();

    waiting.into_iter().try_for_each(|launch| launch.finish())?;

    lab.settle()?;
    lab.stop()?;
    for (tail, pid) in tails.into_iter().zip(pids) {
        let mut tail = tail?;
        tail.wait()?;
        let lines = json_lines(&tail.log());
        assert!(!lines.is_empty() && lines.iter().all(|line| line["pid"] == pid), "{lines:?}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_reader_that_stalls_loses_lines_is_told_so_and_holds_nothing_up() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.numbered("many", 10, 0)?;
    lab.program("busy")?;
    let tail = lab.tail(&["--json"], 0)?;
    tail.signal(rustix::process::Signal::STOP)?;

    lab.run("busy opens many 0 10 20000")?;
    lab.expect_learned("app pause read data", "data")?;
    assert_eq!(lab.settle()?.count("lost_events"), 0);

    tail.signal(rustix::process::Signal::CONT)?;
    let lines = lines_up_to(&tail, r#""dropped""#)?;
    let notice = lines.iter().find(|line| line["type"] == "dropped").unwrap();
    assert!(notice["lines"].as_u64() > Some(1000), "{notice}");
    Ok(())
}
