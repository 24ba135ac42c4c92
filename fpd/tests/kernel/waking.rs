//! How often the probes wake the daemon. Each time costs the traced process an interrupt.

use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::thread;

use anyhow::Context;
use rustix::event::{Timespec, epoll};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, Signal, pidfd_getfd, pidfd_open};
use xtask::command::Run;

use crate::lab::{Lab, Result, json_lines};

/// Few enough not to fill the share of the ring that wakes its reader.
const OPENS: usize = 4000;

fn ring_of(pid: u32) -> Result<OwnedFd> {
    let is_ring = |entry: &fs::DirEntry| {
        let info = fs::read_to_string(entry.path()).unwrap_or_default();
        info.contains("map_type:\t27\n") && info.contains("max_entries:\t8388608\n")
    };
    let ring = fs::read_dir(format!("/proc/{pid}/fdinfo"))?.flatten().find(is_ring);
    let number = ring.context("no ring")?.file_name().to_string_lossy().parse()?;
    let process = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty())?;
    Ok(pidfd_getfd(process, number, PidfdGetfdFlags::empty())?)
}

/// Stops the daemon, and waits on its ring in its place while the script runs.
fn wakings(lab: &Lab, script: &str) -> Result<usize> {
    let (poll, ring) = (epoll::create(epoll::CreateFlags::CLOEXEC)?, ring_of(lab.daemon().pid())?);
    let edges = epoll::EventFlags::IN | epoll::EventFlags::ET;
    epoll::add(&poll, &ring, epoll::EventData::new_u64(0), edges)?;
    lab.daemon().signal(Signal::STOP)?;
    let (mut command, mut count) = (lab.command(script), 0);
    let run = thread::spawn(move || command.read());
    let moment = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };
    while !run.is_finished() {
        count += epoll::wait(&poll, &mut [MaybeUninit::uninit()], Some(&moment))?.0.len();
    }
    lab.daemon().signal(Signal::CONT)?;
    run.join().unwrap().map(|_| count)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_stream_of_opens_wakes_the_daemon_only_after_a_pause_cached_or_not() -> Result<()> {
    for cached in [true, false] {
        let mut lab = Lab::new()?;
        lab.numbered("many", 16, 100)?;
        if !cached {
            lab.evict(&(0..16).map(|number| format!("many/0/{number} ")).collect::<String>())?;
        }
        let trace = lab.scratch.join("trace.jsonl");
        lab.start(&["--record", &lab.text(&trace)])?;

        let woken = wakings(&lab, &format!("app opens many 0 16 {OPENS}"))?;

        lab.stop()?;
        let events = json_lines(&fs::read_to_string(trace)?);
        let opens = events.iter().filter(|event| event["op"] == "open");
        let times: Vec<_> = opens.filter_map(|event| event["ts"].as_u64()).collect();
        let pauses = times.windows(2).filter(|pair| pair[1] - pair[0] >= 50_000).count();
        assert_eq!(times.len(), OPENS);
        // The exec, the first open and the exit wake it too, and so may a move to another core.
        assert!(
            (1..=pauses + 8).contains(&woken),
            "{woken} after {pauses} pauses, cached {cached}"
        );
    }
    Ok(())
}
