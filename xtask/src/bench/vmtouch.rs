//! vmtouch, given the exact list of a program's files in the order of their first use.

use std::fs;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::fanotify::{EventFFlags, Fanotify, InitFlags, MarkFlags, MaskFlags};

use super::programs::Program;
use super::rig::Rig;

/// Reports each open of a file in the mounted image, by any process.
pub fn watch_opens(rig: &Rig) -> Result<Fanotify> {
    let flags = InitFlags::FAN_CLOEXEC | InitFlags::FAN_NONBLOCK | InitFlags::FAN_UNLIMITED_QUEUE;
    let watch = Fanotify::init(flags, EventFFlags::O_RDONLY | EventFFlags::O_CLOEXEC)?;
    let mark = MarkFlags::FAN_MARK_ADD | MarkFlags::FAN_MARK_MOUNT;
    watch.mark(mark, MaskFlags::FAN_OPEN, rustix::fs::CWD, Some(&rig.root()))?;
    Ok(watch)
}

pub struct FileList(pub Vec<PathBuf>);

impl FileList {
    /// Launches `program` and watches the mounted image. Unlike strace, fanotify also sees the
    /// files that the kernel opens for an exec.
    pub fn record(rig: &Rig, program: Program) -> Result<Self> {
        let watch = watch_opens(rig)?;
        rig.launch(program.words())?;
        let mut files = Vec::new();
        loop {
            let events = match watch.read_events() {
                Err(Errno::EAGAIN) => return Ok(Self(files)),
                events => events?,
            };
            for event in events {
                let file = event.fd().context("fanotify's queue overflowed")?.as_raw_fd();
                let path = fs::read_link(format!("/proc/thread-self/fd/{file}"))?;
                if !files.contains(&path) {
                    files.push(path);
                }
            }
        }
    }

    /// Starts vmtouch, and `program` at once after it.
    pub fn race(&self, rig: &Rig, program: Program) -> Result<Duration> {
        let mut vmtouch = Command::new("vmtouch");
        let mut vmtouch = vmtouch.arg("-tq").args(&self.0).stderr(Stdio::null()).spawn()?;
        let time = rig.launch(program.words());
        ensure!(vmtouch.wait()?.success(), "vmtouch failed");
        time
    }
}
