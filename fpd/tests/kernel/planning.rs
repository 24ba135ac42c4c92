//! What a plan covers: the process tree, the used pages and the metadata, and no more.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::cache::Residency;
use xtask::lab::wait_until;
use xtask::lab::workload::Paused;

use crate::lab::{Lab, MIB, Result, Volume, skipped};

const GIB: u64 = 1 << 30;

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_plan_crosses_fork_and_exec() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("data")?;
    lab.program("child")?;
    lab.program("last")?;
    lab.expect_learned("app pause spawn ./child exec ./last read data", "data")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_program_with_two_jobs_gets_what_they_share_and_then_the_one_that_it_reveals() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("shared left left-data right right-data")?;
    let life = |side| format!("app pause open {side} pause read shared read {side}-data");
    for side in ["left", "right"].repeat(3) {
        lab.run(&*life(side))?;
    }

    lab.evict("shared left-data right-data")?;
    let mut paused = lab.hold(&*life("left"))?;
    lab.expect_cached("shared")?;
    assert_eq!(lab.cached("left-data")? + lab.cached("right-data")?, 0);

    paused.advance()?;
    lab.expect_cached("left-data")?;
    lab.settle()?;
    assert_eq!(lab.cached("right-data")?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_sibling_program_benefits_once_it_follows_a_known_job() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("a b c d e f data")?;
    lab.program("sibling")?;
    let steps = "read a read b read c read d read e pause read f read data";
    lab.run(&*format!("app {steps}"))?;
    lab.expect_prefetch(&*format!("sibling {steps}"), "data")
}

fn a_megabyte_of_ten_gigabytes_costs_about_a_megabyte(hook: &str) -> Result<()> {
    const PART: u64 = MIB / 2;
    let lab = Lab::running(&[&format!("page_hook = '{hook}'")])?;
    let (read, mapped) = (3 * GIB, 9 * GIB);
    let file = File::create(lab.path("large"))?;
    file.set_len(10 * GIB)?;
    for offset in [read, mapped] {
        file.write_all_at(&[1; PART as usize], offset)?;
    }
    let script = format!("app pause range large {read} {PART} map large {mapped} {PART}");
    lab.evict("large")?;
    lab.run(&*script)?;

    // From the second run on, our own prefetching hides every miss.
    for run in 2..=8 {
        lab.evict("large")?;
        let paused = lab.hold(&*script)?;
        wait_until(&format!("the pages of run {run}"), || {
            let cached = Residency::of(&lab.path("large"))?;
            Ok(cached.covers(read..read + PART) && cached.covers(mapped..mapped + PART))
        })?;
        let cached = lab.cached("large")?;
        assert!(cached <= MIB * 3 / 2, "run {run}: {cached} bytes");
        paused.finish()?;
        lab.settle()?;
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_page_map_of_a_huge_file_stays_small_and_right() -> Result<()> {
    a_megabyte_of_ten_gigabytes_costs_about_a_megabyte("auto")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn so_does_one_that_is_learned_from_misses() -> Result<()> {
    a_megabyte_of_ten_gigabytes_costs_about_a_megabyte("misses")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn pages_that_are_mapped_along_with_their_large_folio_are_learned_too() -> Result<()> {
    let lab = Lab::running(&[])?;
    let volume = Volume::new(&lab.scratch, "xfs", "xfs")?;
    let data = volume.path.join("data");
    // A write leaves folios of its own size.
    let mut file = File::create(&data)?;
    (0..8).try_for_each(|_| file.write_all(&[1; MIB as usize / 2]))?;
    let script = format!("app pause map {} 0 {}", data.display(), 4 * MIB);
    lab.expect_learned(&*script, &data)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_page_map_is_dropped_when_its_file_becomes_another() -> Result<()> {
    let lab = Lab::running(&["budget.unmapped_file = '256 KiB'"])?;
    lab.file("data", 16 * MIB)?;
    let reading = |offset| format!("app pause range data {offset} {MIB}");
    lab.evict("data")?;
    lab.run(&*reading(8 * MIB))?;
    lab.file("data", 24 * MIB)?;

    lab.evict("data")?;
    let paused = lab.hold(&*reading(12 * MIB))?;
    assert!(lab.cached("data")? <= MIB / 4);
    paused.finish()?;

    lab.evict("data")?;
    let _paused = lab.hold(&*reading(12 * MIB))?;
    let cached = || Residency::of(&lab.path("data"));
    wait_until("the new pages", || Ok(cached()?.covers(12 * MIB..13 * MIB)))?;
    assert!(!cached()?.covers(8 * MIB..8 * MIB + 1));
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn listed_folders_and_failed_lookups_need_no_disk_by_the_time_they_are_asked_for() -> Result<()> {
    let lab = Lab::running(&[])?;
    let mut cold = Volume::new(&lab.scratch, "cold", "ext4")?;
    let top = lab.text(&cold.path);
    lab.numbered(&format!("{top}/listed"), 900, 0)?;
    lab.numbered(&format!("{top}/deep/down"), 1, 0)?;
    let script = format!("app pause list {top}/listed/0 absent {top}/deep/down/0/none pause");
    let mut reads_of_the_launch = || -> Result<u64> {
        cold.remount()?;
        let mut paused = lab.hold(&*script)?;
        cold.disk.await_rest()?;
        let before = cold.disk.bytes_read()?;
        paused.advance()?;
        let read = cold.disk.bytes_read()? - before;
        paused.finish()?;
        lab.settle()?;
        Ok(read)
    };
    assert!(reads_of_the_launch()? > 0);
    assert_eq!(reads_of_the_launch()?, 0);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_elf_interpreter_of_a_child_is_prefetched() -> Result<()> {
    let lab = Lab::running(&[])?;
    let libraries = Command::new("ldd").arg("/bin/sh").read()?;
    let loader = libraries.split_whitespace().find(|word| word.contains("/ld-")).unwrap();
    Command::new("cp").arg(loader).arg(lab.path("loader")).run()?;
    fs::write(lab.path("main.c"), "int main() {}\n")?;
    let option = format!("-Wl,--dynamic-linker={}", lab.text("loader"));
    Command::new("gcc").args(["main.c", &option]).current_dir(lab.path("")).run()?;
    let script = "app pause spawn ./a.out";
    lab.evict("loader")?;
    lab.run(script)?;

    assert!(lab.prefetched(script, "loader")? >= fs::metadata(loader)?.len() / 2);
    Ok(())
}

/// A launch whose plan takes the daemon a minute.
fn start_a_long_plan(script: &str) -> Result<(Paused, Lab)> {
    let lab = Lab::running(&["budget.per_second = '1 MiB'"])?;
    lab.files("x y z")?;
    lab.file("data", 64 * MIB)?;
    lab.run("app read data")?;
    lab.evict("data")?;
    let paused = Paused::start(&mut lab.command(script))?;
    lab.daemon().status_when("the plan to start", |it| it.count("prefetched_bytes") > 0)?;
    Ok((paused, lab))
}

fn expect_the_rest_dropped(lab: &Lab) -> Result<()> {
    assert!(skipped(&lab.settle()?, "dropped") > 0);
    assert!(lab.cached("data")? < 32 * MIB);
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn queued_work_is_dropped_when_the_process_exits() -> Result<()> {
    let (paused, lab) = start_a_long_plan("app pause")?;
    paused.finish()?;
    expect_the_rest_dropped(&lab)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn queued_work_is_dropped_when_the_launch_diverges() -> Result<()> {
    let (mut paused, lab) = start_a_long_plan("app pause open x open y open z pause")?;
    paused.advance()?;
    // A launch that falls silent ends too, so this one must not.
    let status = lab.daemon().status_when("the drop", |it| skipped(it, "dropped") > 0)?;
    assert_eq!(status.count("model/runs"), 1, "the launch had ended");
    expect_the_rest_dropped(&lab)
}
