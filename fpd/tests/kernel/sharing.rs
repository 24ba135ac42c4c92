//! Reading that costs nobody time: on a disk that others use too, and on one that allows few requests.

use std::fs::File;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Advice, fadvise};
use xtask::lab::workload::Paused;
use xtask::lab::{Mount, Speed, wait_until};

use crate::lab::{Lab, MIB, Result};
use crate::slow_volume::{Files, SlowVolume};

/// Has the daemon learn these scripts from a quick copy of what the slow disk holds.
fn teach(lab: &Lab, scripts: &[&str]) -> Result<()> {
    let quick = Mount::bind(&lab.path("content"), &lab.path("slow"))?;
    scripts.iter().try_for_each(|&script| lab.run(script))?;
    quick.unmount()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_small_plan_does_not_wait_for_a_large_one_that_came_first() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.program("small")?;
    lab.file("content/large", 40 * MIB)?;
    let files = Files { folder: "content", count: 20 }.make(&lab, 16 << 10)?.at("slow");
    let _slow = SlowVolume::new(&lab, Speed::NARROW)?;
    let large = "app pause read slow/large";
    teach(&lab, &[large, &files.script("small")])?;

    let _large = Paused::start(&mut lab.command(large))?;
    let _small = Paused::start(&mut lab.command(&files.script("small")))?;

    files.expect_cached(&lab)?;
    assert!(lab.cached("slow/large")? < 30 * MIB, "the large plan went first");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn reading_stops_for_a_launch_that_it_holds_up_says_so_and_goes_on_afterwards() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.program("stranger")?;
    lab.file("content/planned", 30 * MIB)?;
    lab.file("content/unknown", 20 * MIB)?;
    let _slow = SlowVolume::new(&lab, Speed::NARROW)?;
    let known = "app pause read slow/planned";
    teach(&lab, &[known])?;
    let stranger = Paused::start(&mut lab.command("stranger pause read slow/unknown"))?;
    let _known = Paused::start(&mut lab.command(known))?;
    let before = lab.cached("slow/planned")?;

    stranger.finish()?;

    // An equal share of the disk would have been 20 MiB.
    let beside = lab.cached("slow/planned")? - before;
    assert!(beside < 8 * MIB, "{beside} bytes were read beside the stranger's");
    let status = lab.daemon().status()?;
    assert!(
        status.0["yielding"].as_str().is_some_and(|why| why.contains("wait longer")),
        "{status:?}"
    );
    lab.expect_cached("slow/planned")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_large_readahead_is_never_cut_into_small_requests() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.file("content/data", 16 * MIB)?;
    let slow = SlowVolume::new(&lab, Speed::FEW_REQUESTS)?;
    slow.disk.set_readahead_kib(4096)?;
    teach(&lab, &["app pause read slow/data"])?;
    let before = slow.disk.reads()?.requests;

    let _paused = lab.hold("app pause read slow/data")?;

    lab.expect_cached("slow/data")?;
    // A loop device takes 512 KiB of scattered pages in one request, and two more find the file.
    let requests = slow.disk.reads()?.requests - before;
    assert!(requests <= 32 + 4, "{requests} requests");
    Ok(())
}

/// If fpd read there too, it and the readahead would cut each other's requests into pieces of a few pages.
#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_rest_of_a_block_that_someone_is_reading_is_left_to_their_readahead() -> Result<()> {
    const HEAD: u64 = MIB / 4;
    const BLOCK: u64 = 2 * MIB;
    let lab = Lab::running(&["guess = 'never'"])?;
    for name in ["content/begun", "content/stale", "content/other"] {
        lab.file(name, 2 * BLOCK)?;
    }
    let slow = SlowVolume::new(&lab, Speed { requests_per_second: 40, ..Speed::FEW_REQUESTS })?;
    slow.disk.set_readahead_kib(4096)?;
    let script = "app pause read slow/begun read slow/stale";
    teach(&lab, &[script])?;
    let [begun, stale, other] = ["slow/begun", "slow/stale", "slow/other"].map(|it| lab.path(it));
    let (begun, stale, other) = (File::open(begun)?, File::open(stale)?, File::open(other)?);
    fadvise(&stale, 0, NonZeroU64::new(HEAD), Advice::WillNeed)?;
    lab.settle()?;
    slow.disk.await_rest()?;
    // These keep the disk busy for three seconds, and the head of `begun` in flight behind them.
    for page in 0..120 {
        fadvise(&other, page * 8192, NonZeroU64::new(4096), Advice::WillNeed)?;
    }
    fadvise(&begun, 0, NonZeroU64::new(HEAD), Advice::WillNeed)?;

    let _paused = lab.hold(script)?;

    slow.disk.await_rest()?;
    lab.expect_cached("slow/stale")?;
    let cached = lab.cached("slow/begun")?;
    assert!(cached > HEAD && cached < HEAD + BLOCK + MIB, "{cached} bytes");
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn only_the_disk_that_other_work_keeps_busy_is_yielded_and_it_is_still_read() -> Result<()> {
    let lab = Lab::running(&["guard.io_pressure_percent = 40"])?;
    lab.files("content/data content/theirs local")?;
    let slow = SlowVolume::new(&lab, Speed::TWENTY_MILLISECONDS)?;
    let name = slow.disk.device().file_name().unwrap().to_str().unwrap();
    lab.expect_learned("app pause read slow/data", "slow/data")?;
    let has_other_work = || -> Result<bool> {
        let status = lab.daemon().status()?;
        let disks = status.0["disks"].as_array().unwrap();
        let is_busy =
            disks.iter().any(|disk| disk["disk"] == name && disk["has_other_work"] == true);
        assert!(!is_busy || status.0["yielding"].is_string(), "{status:?}");
        Ok(is_busy)
    };

    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let theirs = File::open(lab.path("slow/theirs"))?;
        let stop = &stop;
        scope.spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                theirs.read_at(&mut [0], 0).unwrap();
                fadvise(&theirs, 0, None, Advice::DontNeed).unwrap();
            }
        });
        let beside_it = wait_until("it to yield", has_other_work)
            .and_then(|()| lab.expect_prefetch("app pause read slow/data", "slow/data"));
        stop.store(true, Ordering::Relaxed);
        beside_it
    })?;

    wait_until("it to go on", || has_other_work().map(|busy| !busy))
}
