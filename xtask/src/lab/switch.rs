//! Attaches and detaches the probes of a daemon of ours, without its help or knowledge.
//!
//! A probe stays attached for as long as anyone holds its link. So the daemon is made to give up
//! its links, and we make our own from its programs.

use std::ffi::c_void;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::process::Command;
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use super::{Daemon, wait_until};
use crate::command::Run;

const LET_GO: &str = include_str!("let_go.c");
const BPF_RAW_TRACEPOINT_OPEN: libc::c_int = 17;

pub struct Switch {
    programs: Vec<OwnedFd>,
    links: Vec<OwnedFd>,
}

impl Switch {
    /// Builds the library that the daemon must have in `LD_PRELOAD`.
    pub fn build_library(library: &Path) -> Result<()> {
        let source = library.with_extension("c");
        fs::write(&source, LET_GO)?;
        Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(library).arg(source).run()
    }

    /// Leaves the probes detached. Nothing must run in the daemon's scope while they are.
    pub fn take_over(daemon: &Daemon) -> Result<Self> {
        let pid = Pid::from_raw(daemon.pid().cast_signed()).context("a daemon without a pid")?;
        let links = descriptors(pid, "link_type:")?;
        let held = descriptors(pid, "prog_type:")?;
        ensure!(!links.is_empty(), "the daemon has no probe attached");
        let process = pidfd_open(pid, PidfdFlags::empty())?;
        let mut programs = Vec::new();
        for (link, id) in links {
            let &(program, _) = held.iter().find(|it| it.1 == id).context("a probe is not held")?;
            programs.push(pidfd_getfd(&process, program, PidfdGetfdFlags::empty())?);
            let value = libc::sigval { sival_ptr: link as usize as *mut c_void };
            // SAFETY: the value is passed on as a number, and never followed.
            let sent = unsafe { libc::sigqueue(pid.as_raw_pid(), libc::SIGRTMIN(), value) };
            ensure!(sent == 0, "cannot signal the daemon: {}", io::Error::last_os_error());
        }
        wait_until("the daemon to let go", || Ok(descriptors(pid, "link_type:")?.is_empty()))?;
        Ok(Self { programs, links: Vec::new() })
    }

    pub fn set(&mut self, attached: bool) -> Result<()> {
        if !attached {
            self.links.clear();
        } else if self.links.is_empty() {
            self.links = self.programs.iter().map(attach).collect::<Result<_>>()?;
        }
        Ok(())
    }
}

/// The process's descriptors whose `fdinfo` has this key, each with the id of its eBPF program.
fn descriptors(pid: Pid, key: &str) -> Result<Vec<(RawFd, u32)>> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        let entry = entry.ok()?;
        let info = fs::read_to_string(entry.path()).ok().filter(|info| info.contains(key))?;
        let id = info.lines().find_map(|line| line.strip_prefix("prog_id:"))?;
        Some((entry.file_name().to_str()?.parse().ok()?, id.trim().parse().ok()?))
    };
    Ok(fs::read_dir(format!("/proc/{}/fdinfo", pid.as_raw_pid()))?.filter_map(describe).collect())
}

/// A tracing program knows its hook, so the request names none.
fn attach(program: &OwnedFd) -> Result<OwnedFd> {
    let request: [u32; 4] = [0, 0, program.as_raw_fd().cast_unsigned(), 0];
    // SAFETY: the request has the layout of `bpf_attr.raw_tracepoint`, and outlives the call.
    let link = unsafe {
        libc::syscall(
            libc::SYS_bpf,
            BPF_RAW_TRACEPOINT_OPEN,
            &raw const request,
            size_of_val(&request),
        )
    };
    ensure!(link >= 0, "cannot attach a probe: {}", io::Error::last_os_error());
    // SAFETY: the descriptor is new, and so is ours alone.
    Ok(unsafe { OwnedFd::from_raw_fd(link as RawFd) })
}
