//! Queues and pacing: one for each disk, whatever is mounted on top of it.

use std::fs;

use xtask::lab::workload::Paused;
use xtask::lab::{Mount, Speed, wait_until};

use crate::lab::{Lab, MIB, Result, skipped};
use crate::slow_volume::{Files, SlowVolume};

fn workers(lab: &Lab) -> Result<usize> {
    let tasks = fs::read_dir(format!("/proc/{}/task", lab.daemon().pid()))?.flatten();
    let names = tasks.flat_map(|task| fs::read_to_string(task.path().join("comm")));
    Ok(names.filter(|name| name == "fpd-worker\n").count())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_hundred_busy_overlays_share_their_disks_workers_and_none_is_skipped() -> Result<()> {
    // The rate keeps them all waiting at once.
    let lab = Lab::running(&["budget.per_second = '8 MiB'"])?;
    fs::create_dir(lab.path("empty"))?;
    let mut overlays = Vec::new();
    let mut script = String::from("app pause");
    for number in 0..100 {
        lab.file(format!("lower{number}/data"), 64 << 10)?;
        let options =
            format!("lowerdir={}:{}", lab.text(format!("lower{number}")), lab.text("empty"));
        overlays.push(Mount::new("overlay", "overlay", &lab.path(format!("o{number}")), &options)?);
        script += &format!(" read o{number}/data");
    }
    lab.run(&*script)?;
    (0..100).try_for_each(|number| lab.evict(&format!("lower{number}/data")))?;

    let _paused = lab.hold(&*script)?;

    (0..100).try_for_each(|number| lab.expect_cached(format!("lower{number}/data")))?;
    assert_eq!(skipped(&lab.settle()?, "queue_full"), 0);
    // That is the most for one disk, which on a loaded machine can seem slow.
    assert!(workers(&lab)? <= 128 + 16, "{} workers", workers(&lab)?);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_disk_of_high_latency_gets_many_requests_at_once() -> Result<()> {
    let lab = Lab::running(&[])?;
    let files = Files { folder: "content", count: 1000 }.make(&lab, 4096)?.at("slow");
    let slow = SlowVolume::new(
        &lab,
        Speed { latency: std::time::Duration::from_millis(100), ..Speed::ONE_MILLISECOND },
    )?;
    // The launch that teaches would take minutes on the slow disk.
    let quick = Mount::bind(&lab.path("content"), &lab.path("slow"))?;
    lab.run(&*files.script("app"))?;
    quick.unmount()?;

    let _paused = Paused::start(&mut lab.command(&files.script("app")))?;

    let name = slow.disk.device().file_name().unwrap_or_default();
    let counts = std::path::Path::new("/sys/block").join(name).join("inflight");
    wait_until("over 48 reads in flight", || {
        let reads = fs::read_to_string(&counts)?.split_whitespace().next().map(str::parse::<u32>);
        Ok(reads.transpose()? > Some(48))
    })?;
    lab.settle().map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_launchs_own_read_finds_little_of_ours_ahead_of_it_on_a_disk_of_low_bandwidth() -> Result<()> {
    let lab = Lab::running(&[])?;
    let files = Files { folder: "content", count: 12 }.make(&lab, MIB)?.at("slow");
    let slow =
        SlowVolume::new(&lab, Speed { bytes_per_second: 8_000_000, ..Speed::ONE_MILLISECOND })?;
    let quick = Mount::bind(&lab.path("content"), &lab.path("slow"))?;
    lab.run(&*files.script("app"))?;
    quick.unmount()?;
    let before = slow.disk.bytes_read()?;

    let _paused = Paused::start(&mut lab.command(&files.script("app")))?;

    let mut ahead = Vec::new();
    wait_until("all to be asked for", || {
        let asked = lab.daemon().status()?.count("prefetched_bytes");
        ahead.push(asked.saturating_sub(slow.disk.bytes_read()? - before));
        Ok(asked >= 12 * MIB)
    })?;
    // A loaded machine can make the disk seem slower at first.
    let later = ahead.split_off(ahead.len() / 2);
    let mean = later.iter().sum::<u64>() / later.len() as u64;
    assert!(mean <= 3 * MIB / 2, "bytes queued at the disk: {later:?}");
    lab.settle().map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_time_saved_follows_the_disks_latency_and_is_nothing_for_a_warm_launch() -> Result<()> {
    let lab = Lab::running(&["guess = 'never'"])?;
    let files = Files { folder: "content", count: 50 }.make(&lab, 8192)?.at("slow");
    let _slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    lab.run(&*files.script("app"))?;
    let _warm = lab.keep_warm("app")?;
    let warm_at_first = files.keep_warm(&lab)?;
    lab.run(&*files.script("app"))?;
    assert_eq!(lab.settle()?.0["saved_seconds"], 0.0);
    drop(warm_at_first);
    files.evict(&lab)?;

    lab.hold(&*files.script("app"))?.finish()?;

    // Fifty reads of 20 ms. A loaded machine makes the disk slower, and never faster.
    let status =
        lab.daemon().status_when("a helped launch", |it| it.count("launches_helped") == 1)?;
    let saved = status.0["saved_seconds"].as_f64().unwrap();
    assert!((0.9..3.0).contains(&saved), "{saved}");
    assert_eq!(status.0["jobs"][0]["saved_seconds"], saved);
    Ok(())
}
