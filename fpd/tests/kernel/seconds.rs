//! The account in seconds: what a launch waited, what fpd saved it, and why it waited all the same.

use std::fs;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::{Background, Mount, SlowFile, Speed, wait_for};

use crate::lab::{Lab, MIB, Result, assert_about, json_lines};
use crate::slow_volume::{Files, SlowVolume};

/// The lines of the first `count` launches of programs on the lab's disk.
fn launches(tail: &Background, count: usize) -> Result<Vec<Value>> {
    wait_for("the launches' lines", || {
        Ok(Some(json_lines(&tail.log())).filter(|it| it.len() >= count))
    })
}

fn seconds(of: &Value, what: &str) -> f64 {
    of[format!("{what}_seconds")].as_f64().unwrap()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn on_a_disk_at_its_cap_the_wait_is_reported_and_little_is_called_saved() -> Result<()> {
    let lab = Lab::running(&["guess = 'never'"])?;
    let files = Files { folder: "content", count: 12 }.make(&lab, MIB)?.at("slow");
    let _slow = SlowVolume::new(&lab, Speed::NARROW)?;
    let script = files.script("app").replace(" pause", "");
    let _warm = lab.keep_warm("app")?;
    let tail = lab.tail(&["--json", "--launches"], 0)?;
    for launch in 1..=3 {
        files.evict(&lab)?;
        lab.run(&*script)?;
        launches(&tail, launch)?;
    }

    let lines = launches(&tail, 3)?;
    assert_eq!((&lines[0]["reason"], &lines[0]["helped"]), (&"unknown".into(), &false.into()));
    // The bytes alone take a second.
    assert!(lines.iter().all(|line| seconds(line, "waited") > 0.6), "{lines:?}");
    assert!(seconds(&lines[2], "saved") < seconds(&lines[2], "waited") / 2.0, "{lines:?}");
    assert_eq!(lines[2]["reason"], "disk_at_cap");
    let sum: f64 = lines.iter().map(|line| seconds(line, "waited")).sum();
    assert!((seconds(&lab.settle()?.0, "waited") - sum).abs() < 1e-6);
    let metrics = lab.fpd.client(&["status", "--prometheus"]).read()?;
    assert!(metrics.contains("fpd_unhelped_launches_total{reason=\"unknown\"} 1"), "{metrics}");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_first_launch_on_a_refused_filesystem_is_not_said_to_be_learning() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("source")?;
    let folder = lab.scratch.join("fuse");
    let slow = SlowFile::mount(&lab.path("source"), &folder, Speed::TWENTY_MILLISECONDS)?;
    let tail = lab.tail(&["--json", "--launches"], 0)?;

    lab.run(&*format!("app read {}", slow.path().display()))?;

    assert_eq!(launches(&tail, 1)?[0]["reason"], "filesystem");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_services_script_and_its_programs_are_one_launch() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("settings data")?;
    ["check", "server"].into_iter().try_for_each(|name| lab.program(name))?;
    let script = "app pause spawn ./check read settings end exec ./server read data";
    (0..2).try_for_each(|_| lab.run(script))?;
    let _warm = lab.keep_warm("app check server")?;
    let tail = lab.tail(&["--json", "--launches"], 0)?;
    lab.evict("settings")?;

    lab.expect_prefetch(script, "data")?;

    assert_about(launches(&tail, 1)?[0]["useful_bytes"].as_u64().unwrap(), 2 * MIB);
    assert_eq!((lab.settle()?.count("launches_helped"), launches(&tail, 1)?.len()), (1, 1));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_planner_the_composite_and_pulns_each_cause_a_useful_read_under_their_own_name() -> Result<()>
{
    for (source, settings) in [
        ("planner", ["planner = true", "predictors = []"]),
        ("composite", ["planner = false", "predictors = ['composite']"]),
        ("pulns:2", ["planner = false", "predictors = ['pulns:2']"]),
    ] {
        let lab = Lab::running(&settings)?;
        lab.files("first next")?;
        let script = "app read first pause read next";
        (0..4).try_for_each(|_| lab.run(script))?;
        let tail = lab.tail(&["--json"], 0)?;

        lab.expect_prefetch(script, "next")?;

        let status = lab.settle()?;
        let [only] = &status.0["sources"].as_array().unwrap()[..] else { panic!("{status:?}") };
        assert_eq!(only["source"], source);
        assert_eq!(only["prefetched_bytes"], status.0["prefetched_bytes"]);
        assert_about(only["useful_bytes"].as_u64().unwrap(), MIB);
        let read = wait_for("the read's line", || {
            Ok(json_lines(&tail.log()).into_iter().find(|line| line["type"] == "prefetch"))
        })?;
        assert_eq!(read["source"], source);
        let metrics = lab.fpd.client(&["status", "--prometheus"]).read()?;
        assert!(metrics.contains(&format!("fpd_source_useful_bytes_total{{source=\"{source}\"}}")));
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_disks_record_outlasts_the_daemon() -> Result<()> {
    let mut lab = Lab::running(&[])?;
    let files = Files { folder: "content", count: 40 }.make(&lab, 128 << 10)?.at("slow");
    let slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    let quick = Mount::bind(&lab.path("content"), &lab.path("slow"))?;
    lab.run(&*files.script("app"))?;
    quick.unmount()?;
    lab.hold(&*files.script("app"))?.finish()?;
    let _warm = files.keep_warm(&lab)?;
    let name = slow.disk.device().file_name().unwrap().to_str().unwrap();
    let latency = |lab: &Lab| -> Result<f64> {
        let status = lab.settle()?;
        let disk = status.0["disks"].as_array().unwrap().iter().find(|disk| disk["disk"] == name);
        Ok(seconds(disk.unwrap_or_else(|| panic!("{status:?}")), "latency"))
    };
    let measured = latency(&lab)?;
    assert!(measured > 0.01, "{measured}");

    lab.start(&[])?;
    // It is warm, so nothing is measured.
    lab.hold(&*files.script("app"))?.finish()?;

    assert!((latency(&lab)? - measured).abs() < 1e-6);
    fs::write(lab.fpd.state().join("disks"), "damaged")?;
    lab.start(&[])
}
