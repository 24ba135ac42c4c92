//! Reads ahead what earlier boots have read. It needs no probes, no BTF and no writable disk.

use std::fs::File;
use std::num::NonZeroU64;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use rustix::fs::{Advice, fadvise};

use super::{Report, early, is_worth_reading};
use crate::daemon::config::Config;
use crate::daemon::guard::machine;
use crate::daemon::state::store;
use crate::engine::{Engine, Policy, Purpose};
use crate::prefetch::bulk;

/// One call of `fadvise` is sure to read this much.
const ADVICE_BYTES: u64 = 128 << 10;

/// Prints one line on what it did. In an initramfs, `root` is where the real root is mounted.
pub fn read_ahead(root: Option<&Path>) -> Result<()> {
    // A fault in our own code would wait for the disk, and the next fault for that one.
    if root.is_none() && is_worth_reading(&Config::default()) {
        request_own_binary();
    }
    // An initramfs sends our output to the kernel's log, where each write is a line with no sender.
    let sender = if root.is_some() { "fpd: " } else { "" };
    let say = |outcome: Result<String>| {
        println!("{sender}{}", outcome.unwrap_or_else(|why| format!("nothing is read: {why:#}")));
    };
    if let Some(Err(error)) = root.map(early::enter) {
        say(Err(error));
        return Ok(());
    }
    // The daemon tells of a bad configuration or model, and this unit need not fail as well.
    let mut report = Report::default();
    say(Config::load(None).and_then(|config| read(&config, &mut report)));
    let written = if root.is_some() { report.write_early() } else { report.write() };
    written.context("cannot leave a report for the daemon in /run")
}

fn read(config: &Config, report: &mut Report) -> Result<String> {
    let start = Instant::now();
    let boots = store::read_boots(&config.state_dir)?;
    report.known = !boots.is_empty();
    let memory = machine::memory().context("cannot read /proc/meminfo")?;
    // The other half is for the programs that are starting.
    let room = memory.available.saturating_sub(config.guard.min_available.0) / 2;
    let reasons = [
        (!config.boot.enabled, "boot.enabled is false"),
        (config.policy != Policy::Lookahead, "the policy is next-file"),
        (config.dry_run, "this is a dry run"),
        (!report.known, "no boot has been learned"),
        (room == 0, "memory is short"),
        (!is_worth_reading(config), "the disks are fast"),
    ];
    if let Some((_, reason)) = reasons.iter().find(|(holds, _)| *holds) {
        return Ok(format!("nothing is read: {reason}"));
    }

    let mut engine = Engine::new(config.settings());
    boots.into_iter().try_for_each(|job| engine.restore(job))?;
    engine.set_window(room);
    let batches = engine.warm(&engine.job_ids(), Purpose::Boot, config.launch_bytes());
    let requests: usize = batches.iter().map(|batch| batch.requests.len()).sum();
    report.read_bytes = bulk::read(batches, &config.limits(), config.launch_bytes(), room);
    let read = ByteSize(report.read_bytes);
    let seconds = start.elapsed().as_secs_f64();
    Ok(format!("read {read} ahead for {requests} requests, in {seconds:.1} s"))
}

fn request_own_binary() {
    let Ok(binary) = File::open("/proc/self/exe") else { return };
    let size = binary.metadata().map_or(0, |metadata| metadata.len());
    for offset in (0..size).step_by(ADVICE_BYTES as usize) {
        let _ = fadvise(&binary, offset, NonZeroU64::new(ADVICE_BYTES), Advice::WillNeed);
    }
}
