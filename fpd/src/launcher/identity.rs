//! As whom a command runs.

use std::ffi::{CString, OsString};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::unistd::{self, Gid, Uid, User};
use rustix::fs::Mode;
use rustix::process::umask;
use serde::{Deserialize, Serialize};

/// What a process passes on to the commands that it starts, and sudo does not.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub uid: u32,
    gid: u32,
    groups: Vec<u32>,
    umask: u32,
    environment: Vec<(OsString, OsString)>,
}

impl Identity {
    /// Call it before starting threads: the umask can only be read by setting it.
    pub fn own() -> Result<Self> {
        let mask = umask(Mode::empty());
        umask(mask);
        Ok(Self {
            uid: unistd::getuid().as_raw(),
            gid: unistd::getgid().as_raw(),
            groups: unistd::getgroups()?.into_iter().map(Gid::as_raw).collect(),
            umask: mask.bits(),
            environment: std::env::vars_os().collect(),
        })
    }

    /// Becomes that user, with the account's groups and home. A uid without an account gets the
    /// group of the same number.
    pub fn switch_to(&mut self, uid: u32) -> Result<()> {
        if uid == self.uid {
            return Ok(());
        }
        (self.uid, self.gid, self.groups) = (uid, uid, Vec::new());
        let Some(account) = User::from_uid(uid.into()).ok().flatten() else { return Ok(()) };
        let groups = unistd::getgrouplist(&CString::new(account.name.as_str())?, account.gid)
            .with_context(|| format!("cannot look up the groups of user {uid}"))?;
        self.gid = account.gid.as_raw();
        self.groups = groups.into_iter().map(Gid::as_raw).collect();
        // Of two values for one name, the later counts.
        self.environment.extend([
            ("HOME".into(), account.dir.into()),
            ("USER".into(), (&account.name).into()),
            ("LOGNAME".into(), account.name.into()),
        ]);
        Ok(())
    }

    /// A program and its arguments. The program is looked for in this identity's `PATH`.
    pub fn command(&self, words: &[OsString]) -> Result<Command> {
        let (program, arguments) = words.split_first().context("name a command")?;
        let mut command = Command::new(program);
        command.args(arguments).env_clear().envs(self.environment.iter().cloned());
        if self.uid == unistd::geteuid().as_raw() {
            return Ok(command);
        }
        let groups: Vec<Gid> = self.groups.iter().copied().map(Gid::from_raw).collect();
        let uid = Uid::from_raw(self.uid);
        let gid = Gid::from_raw(self.gid);
        let mask = Mode::from_bits_truncate(self.umask);
        let become_user = move || {
            umask(mask);
            unistd::setgroups(&groups)?;
            unistd::setresgid(gid, gid, gid)?;
            Ok(unistd::setresuid(uid, uid, uid)?)
        };
        // SAFETY: between fork and exec, the closure only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(become_user) };
        Ok(command)
    }
}
