//! The hooks on opens, lookups and touches are attached only while they are of use.
//!
//! Each scenario waits ten seconds or more for the probes to fall asleep. So one test runs them all
//! at once, each with a daemon of its own.

use std::fs;
use std::thread;

use anyhow::{Context, ensure};
use rustix::process::Signal;
use xtask::command::Run;
use xtask::lab::workload::Paused;
use xtask::lab::{Status, wait_until};

use crate::lab::{Lab, MIB, Result, json_lines};

const KNOWN: &str = "app pause read first read second";

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => { [$((stringify!($name), $name as fn() -> Result<()>)),*] };
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_probes_sleep_and_wake() {
    let scenarios = scenarios![
        a_warm_machine_has_no_hook_on_opens_until_a_tail_starts,
        always_keeps_them_awake_and_a_reload_changes_that,
        a_server_that_turns_cold_wakes_them,
    ];
    let start = |(name, scenario): (&str, _)| {
        thread::Builder::new().name(name.into()).spawn(scenario).unwrap()
    };
    let ends = scenarios.map(start).map(thread::JoinHandle::join);
    let failures = scenarios.iter().zip(ends).filter_map(|((name, _), end)| match end {
        Ok(result) => result.err().map(|error| format!("{name}: {error:#}")),
        Err(_) => Some(format!("{name} panicked")),
    });
    let failures: Vec<_> = failures.collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// With a daemon that has learned [`KNOWN`].
fn trained() -> Result<Lab> {
    let lab = Lab::running(&["probes = \"auto\""])?;
    lab.files("first second")?;
    (0..2).try_for_each(|_| lab.run(KNOWN))?;
    Ok(lab)
}

fn is_awake(status: &Status) -> bool {
    status.0["probes"] == "awake"
}

/// How many hooks the daemon has attached, by the kernel's account.
fn links(lab: &Lab) -> Result<usize> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", lab.daemon().pid()))?.flatten();
    let infos = descriptors.filter_map(|entry| fs::read_to_string(entry.path()).ok());
    Ok(infos.filter(|info| info.contains("link_type:")).count())
}

fn a_warm_machine_has_no_hook_on_opens_until_a_tail_starts() -> Result<()> {
    let lab = trained()?;
    let awake = links(&lab)?;
    let mut server = Paused::start(&mut lab.command("app pause read first read second pause"))?;
    let events = lab.daemon().await_sleep()?.count("events");
    // Fork, exec, exit, cache misses and leases.
    wait_until("the hooks to go", || Ok(links(&lab)? == 5))?;

    server.advance()?;
    let status = lab.settle()?;
    assert_eq!((status.count("events"), status.count("probe_wakings")), (events, 0));
    let share = status.0["awake_share"].as_f64().context("no share")?;
    ensure!(0.0 < share && share < 1.0, "{share}");
    ensure!(lab.fpd.client(&["status"]).read()?.contains("asleep"));
    ensure!(lab.fpd.client(&["status", "--prometheus"]).read()?.contains("fpd_probes_awake 0\n"));

    let tail = lab.tail(&["--json"], 0)?;
    assert_eq!(links(&lab)?, awake);
    lab.run(KNOWN)?;
    wait_until("a prediction", || {
        Ok(json_lines(&tail.log()).iter().any(|line| line["type"] == "outcome"))
    })
}

fn always_keeps_them_awake_and_a_reload_changes_that() -> Result<()> {
    let lab = Lab::running(&["probes = \"always\""])?;
    let status = lab.daemon().status_when("time to pass", |it| it.count("uptime_seconds") >= 12)?;
    assert!(is_awake(&status) && status.0["awake_share"] == 1.0, "{status:?}");

    lab.configure(&["probes = \"auto\""])?;
    lab.daemon().signal(Signal::HUP)?;

    lab.daemon().await_sleep().map(drop)
}

fn a_server_that_turns_cold_wakes_them() -> Result<()> {
    let lab = trained()?;
    lab.file("table", 8 * MIB)?;
    let script = "app read table pause range table 4194304 4096 pause";
    let mut server = Paused::start(&mut lab.command(script))?;
    lab.daemon().await_sleep()?;
    lab.evict("table")?;

    server.advance()?;

    lab.daemon().status_when("the probes to wake", is_awake).map(drop)
}
