//! Workers open files as the user whom they read for, so the kernel itself decides what is allowed.

use std::cell::RefCell;

use procfs::process::Process;
use rustix::fs::Gid;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities, set_thread_groups};
use serde::{Deserialize, Serialize};

use crate::accounts;
use crate::prefetch::Skip;

/// The overflow gid, for a user with neither a process nor an account to take groups from.
const NO_GROUP: u32 = 65_534;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Credentials {
    uid: u32,
    gid: u32,
    groups: Vec<u32>,
}

thread_local! {
    static ASSUMED: RefCell<Option<Credentials>> = const { RefCell::new(None) };
}

impl Credentials {
    /// Takes the groups from the process, if it is there and still that user's, and else from the
    /// user's account.
    pub fn of(uid: u32, pid: u32) -> Self {
        let status = (uid != 0 && pid != 0)
            .then(|| Process::new(pid.cast_signed()).and_then(|process| process.status()).ok());
        match status.flatten().filter(|status| status.fuid == uid) {
            Some(status) => Self { uid, gid: status.fgid, groups: status.groups },
            None if uid == 0 => Self { uid, gid: 0, groups: Vec::new() },
            None => match accounts::all().into_iter().find(|account| account.uid == uid) {
                Some(account) => Self { uid, gid: account.gid, groups: account.groups() },
                None => Self { uid, gid: NO_GROUP, groups: Vec::new() },
            },
        }
    }

    /// Makes these the calling thread's credentials for file access.
    pub fn assume(&self) -> Result<(), Skip> {
        ASSUMED.with_borrow_mut(|assumed| {
            if assumed.as_ref() != Some(self) {
                *assumed = None;
                self.switch().ok_or(Skip::Denied)?;
                *assumed = Some(self.clone());
            }
            Ok(())
        })
    }

    fn switch(&self) -> Option<()> {
        // Before Linux 6.4, rustix's first answer comes from /proc/self/auxv, and it panics if that
        // has become unreadable.
        let _ = rustix::param::page_size();
        let groups: Vec<Gid> =
            self.groups.iter().map(|&gid| Gid::from_raw_unchecked(gid)).collect();
        set_thread_groups(&groups).ok()?;
        // These calls report no error, only the previous id. So each is made twice.
        let uid = nix::unistd::Uid::from_raw(self.uid);
        let gid = nix::unistd::Gid::from_raw(self.gid);
        let gids = [nix::unistd::setfsgid(gid), nix::unistd::setfsgid(gid)];
        let uids = [nix::unistd::setfsuid(uid), nix::unistd::setfsuid(uid)];
        if gids[1] != gid || uids[1] != uid {
            return None;
        }
        // CAP_FOWNER grants no reading, but O_NOATIME and a truthful mincore need it.
        let mut held = capabilities(None).ok()?;
        held.effective |= held.permitted & CapabilitySet::FOWNER;
        if self.uid != 0 {
            held.effective -= CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH;
        }
        set_capabilities(None, held).ok()
    }
}
