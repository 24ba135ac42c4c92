//! Launches that no job covers, on a disk that is slow enough for guessing to pay.

use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, io};

use xtask::command::Run;
use xtask::lab::{Confine, Speed, Status, wait_until};

use crate::lab::{ALICE, BOB, Lab, MIB, Result, json_lines};
use crate::slow_volume::SlowVolume;

const SMALL: u64 = 16 << 10;

/// A daemon that reads only the lab's own files. `content/package` has 16 small files of one type.
fn lab(settings: &[&str]) -> Result<Lab> {
    let mut lab = Lab::new()?;
    let own = lab.own_files_only();
    let exclusion = format!("exclude.paths = [{:?}]", lab.path("slow/package/excluded"));
    lab.configure(&[&[&*own, &*exclusion], settings].concat())?;
    lab.start(&[])?;
    (0..16).try_for_each(|number| lab.file(format!("content/package/{number}.mod"), SMALL))?;
    Ok(lab)
}

/// Reads six of the package's files, in no order of its folder's, and pauses.
fn imports() -> String {
    let reads = [3, 1, 4, 0, 5, 2].map(|number| format!("read slow/package/{number}.mod"));
    format!("app {} pause", reads.join(" "))
}

fn guessed(status: &Status, column: &str) -> u64 {
    let mut sources = status.0["sources"].as_array().into_iter().flatten();
    sources.find(|it| it["source"] == "guess").and_then(|it| it[column].as_u64()).unwrap_or(0)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_first_launch_gets_the_rest_of_its_package_as_its_user_and_none_of_that_is_learned()
-> Result<()> {
    let lab = lab(&[])?;
    let others = ["notes.txt", "closed.mod", "closed/0.mod", "excluded/0.mod"];
    for name in others.iter().chain(&["below/0.mod"]) {
        lab.file(format!("content/package/{name}"), SMALL)?;
    }
    lab.restrict("content/package/closed.mod", BOB, 0o600)?;
    lab.restrict("content/package/closed", BOB, 0o700)?;
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    let tail = lab.tail(&["--json"], ALICE)?;

    let paused = lab.hold((ALICE, &*format!("{} read slow/package/9.mod", imports())))?;

    lab.expect_cached("slow/package/15.mod")?;
    lab.expect_cached("slow/package/below/0.mod")?;
    paused.finish()?;
    let status = lab.settle()?;
    for name in others {
        assert_eq!(lab.cached(format!("slow/package/{name}"))?, 0, "{name}");
    }
    assert!(guessed(&status, "prefetched_bytes") >= 11 * SMALL, "{status:?}");
    lab.daemon().status_when("a guess to be of use", |it| guessed(it, "useful_bytes") >= SMALL)?;
    let is_shown = |line: &serde_json::Value| {
        line["source"] == "guess" && line["path"] == lab.text("slow/package/15.mod")
    };
    wait_until("tail to show the guess", || Ok(json_lines(&tail.log()).iter().any(is_shown)))?;
    assert!(!tail.log().contains("closed"));
    let learned = lab.explained("app")?;
    assert!(learned.contains(&lab.text("slow/package/9.mod")));
    assert!(!learned.contains(&lab.text("slow/package/15.mod")));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn nothing_is_guessed_with_the_switch_off_in_a_dry_run_or_for_a_warm_launch() -> Result<()> {
    for setting in ["guess = 'never'", "dry_run = true", "guess = 'auto'"] {
        let lab = lab(&[setting])?;
        let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
        let names = (0..6).map(|number| format!("slow/package/{number}.mod "));
        let is_warm = setting == "guess = 'auto'";
        let _warm = lab.keep_warm(&names.filter(|_| is_warm).collect::<String>())?;

        let _paused = lab.hold(&*imports())?;

        assert_eq!(lab.settle()?.count("prefetched_bytes"), 0, "{setting}");
        assert_eq!(lab.cached("slow/package/15.mod")?, 0, "{setting}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_library_is_found_through_a_run_path_and_symlinks_and_so_is_what_it_needs() -> Result<()> {
    let lab = lab(&[])?;
    fs::create_dir_all(lab.path("content/real"))?;
    let script = "cd content; echo 'int x = 1;' > x.c; ln -s real lib; ln -s libb.so.1.0 real/libb.so.1
        link() { name=$1; shift; cc x.c -shared -Wl,--no-as-needed,-rpath,'$ORIGIN/../lib' -o $name \"$@\"; }
        link real/libc3.so -Wl,-soname,libc3.so
        link real/libb.so.1.0 -Wl,-soname,libb.so.1 real/libc3.so
        link real/libunused.so
        link package/plugin.so real/libb.so.1";
    Command::new("sh").args(["-ec", script]).current_dir(lab.path("")).run()?;
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    let _ = lab.hold(&*imports())?;

    let _paused = lab.hold("app read slow/package/plugin.so pause")?;

    lab.expect_cached("slow/real/libb.so.1.0")?;
    lab.expect_cached("slow/real/libc3.so")?;
    assert_eq!(lab.cached("slow/real/libunused.so")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn where_only_misses_are_seen_a_second_launch_still_gets_every_page_that_the_first_used()
-> Result<()> {
    let lab = lab(&["page_hook = 'misses'"])?;
    lab.file("content/package/large.mod", 8 * MIB)?;
    let _slow = SlowVolume::new(&lab, Speed::FIVE_MILLISECONDS)?;
    let script = format!("{} read slow/package/large.mod", imports());

    lab.run(&*script)?;

    assert!(guessed(&lab.settle()?, "prefetched_bytes") > 0);
    lab.expect_prefetch(&*script, "slow/package/large.mod")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn fpd_runs_ahead_of_grep_and_of_a_sorted_tar_and_stops_when_they_stop() -> Result<()> {
    const FILES: u64 = 1500;
    for (program, arguments) in [("grep", ["-r", "x"]), ("tar", ["-c", "--sort=name"])] {
        let lab = lab(&[])?;
        for number in 0..FILES {
            let folder = lab.path(format!("content/tree/{}", number % 30));
            fs::create_dir_all(&folder)?;
            fs::write(folder.join(number.to_string()), [b'x'; 4096])?;
        }
        let _slow = SlowVolume::new(&lab, Speed::FIVE_MILLISECONDS)?;
        let mut command = Command::new(program);
        command.args(arguments).arg("slow/tree").current_dir(lab.path("")).in_cgroup(&lab.scope);
        let files = |status: &Status, column| guessed(status, column) / 4096;

        // It stops once the pipe is full, which takes about twenty files.
        let mut walk = command.stdout(Stdio::piped()).spawn()?;

        let is_ahead =
            |it: &Status| files(it, "prefetched_bytes") >= files(it, "useful_bytes") + 40;
        lab.daemon().status_when("a lead", is_ahead)?;
        std::thread::sleep(Duration::from_millis(500));
        let ahead = files(&lab.settle()?, "prefetched_bytes");
        assert!(ahead < FILES / 2, "{ahead} files were read ahead of {program}");
        io::copy(&mut walk.stdout.take().unwrap(), &mut io::sink())?;
        assert!(walk.wait()?.success());
        let status = lab.settle()?;
        assert!(files(&status, "useful_bytes") > ahead, "fpd did not go on with {program}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn why_tells_how_much_was_guessed_for_a_recorded_launch() -> Result<()> {
    let mut lab = lab(&[])?;
    let recording = lab.scratch.join("recording.fpd");
    lab.start(&["--record", &recording.to_string_lossy()])?;
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    let paused = lab.hold(&*imports())?;
    lab.expect_cached("slow/package/15.mod")?;
    paused.finish()?;
    lab.settle()?;
    lab.stop()?;

    let why = |options: &[&str]| lab.fpd.command(&["why"]).args(options).arg(&recording).read();

    let report: serde_json::Value = serde_json::from_str(&why(&["--json"])?)?;
    assert!(report["guessed_bytes"].as_u64() >= Some(10 * SMALL), "{report}");
    assert!(why(&[])?.contains("Of that, it guessed"));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn try_tells_how_much_was_guessed_for_a_command_that_reads_other_files_each_time() -> Result<()> {
    let lab = Lab::new()?;
    lab.configure(&[&lab.own_files_only()])?;
    for (run, number) in (0..12).flat_map(|run| (0..16).map(move |number| (run, number))) {
        lab.file(format!("content/{run}/{number}.mod"), SMALL)?;
    }
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    // The calls give the guesser time, however busy the machine is.
    let script = "echo >> runs; run=$(wc -l < runs); \
                  ./app $(printf \"read slow/$run/%s.mod \" 3 1 4 0 5 2 9 7) calls 1000000";

    let mut trial = lab.fpd.command(&["try", "--rounds", "1", "--config"]);
    trial.arg(lab.fpd.config()).args(["--", "sh", "-c", script]).current_dir(lab.path(""));

    let text = trial.read()?;
    assert!(text.contains("Of that, it guessed"), "{text}");
    Ok(())
}
