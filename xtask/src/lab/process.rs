//! Starting processes in a cgroup, in a root or as a user, and ending them.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, PipeWriter};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::process::{Gid, Pid, Signal, Uid};

use super::{Cgroup, wait_for};

/// Steps that a child takes between fork and exec, in the order of the calls.
pub trait Confine {
    fn in_cgroup(&mut self, cgroup: impl AsRef<Path>) -> &mut Self;
    fn in_root(&mut self, root: &Path) -> &mut Self;
    /// With the group of the same number, and no other.
    fn as_user(&mut self, uid: u32) -> &mut Self;
    /// Writes the monotonic clock to `pipe`, in nanoseconds, as a native `u64`.
    fn stamping(&mut self, pipe: PipeWriter) -> &mut Self;
}

impl Confine for Command {
    fn in_cgroup(&mut self, cgroup: impl AsRef<Path>) -> &mut Self {
        // Opened now, since by then the child may have another root or user.
        let flags = OFlags::WRONLY | OFlags::CLOEXEC;
        let members = rustix::fs::open(cgroup.as_ref().join("cgroup.procs"), flags, Mode::empty());
        before_exec(self, move || {
            rustix::io::write(members.as_ref().map_err(|it| *it)?, b"0").map(drop)
        })
    }

    fn in_root(&mut self, root: &Path) -> &mut Self {
        let root = c_path(root);
        before_exec(self, move || {
            rustix::process::chroot(root.as_c_str())?;
            rustix::process::chdir(c"/")
        })
    }

    fn as_user(&mut self, uid: u32) -> &mut Self {
        before_exec(self, move || {
            rustix::thread::set_thread_groups(&[])?;
            rustix::thread::set_thread_gid(Gid::from_raw(uid))?;
            rustix::thread::set_thread_uid(Uid::from_raw(uid))
        })
    }

    fn stamping(&mut self, pipe: PipeWriter) -> &mut Self {
        before_exec(self, move || {
            let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
            let now = now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64;
            rustix::io::write(&pipe, &now.to_ne_bytes()).map(drop)
        })
    }
}

fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).expect("a path holds no NUL")
}

fn before_exec(
    command: &mut Command,
    step: impl Fn() -> rustix::io::Result<()> + Send + Sync + 'static,
) -> &mut Command {
    // SAFETY: each step above makes plain system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || step().map_err(io::Error::from)) }
}

impl AsRef<Path> for Cgroup {
    fn as_ref(&self) -> &Path {
        self.path()
    }
}

/// A process that runs beside us. Dropping it kills it and all its descendants.
pub struct Background {
    child: Child,
    log: PathBuf,
    cgroup: Cgroup,
}

impl Background {
    /// Both of its output streams go to the file `log`.
    pub fn start(command: &mut Command, log: &Path) -> Result<Self> {
        Self::start_in(Cgroup::new()?, command, log)
    }

    pub fn start_in(cgroup: Cgroup, command: &mut Command, log: &Path) -> Result<Self> {
        let output = File::create(log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let child = command.in_cgroup(&cgroup).spawn();
        let child = child.with_context(|| format!("cannot start {:?}", command.get_program()))?;
        Ok(Self { child, log: log.into(), cgroup })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn cgroup(&self) -> &Cgroup {
        &self.cgroup
    }

    /// What it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(rustix::process::kill_process(Pid::from_child(&self.child), signal)?)
    }

    pub fn exited(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to exit", || self.exited())
    }

    /// Sends `signal` and waits for the exit.
    pub fn end(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.wait();
    }
}
