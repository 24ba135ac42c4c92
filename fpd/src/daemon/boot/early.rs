//! `fpd read-boot --root`: the start from an initramfs, before the root's own init.
//!
//! The process runs in the background, and nothing waits for it. No unit confines or ends it, so it
//! does both itself.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_no_new_privs};

use super::is_worth_reading;
use crate::daemon::config::Config;
use crate::daemon::state::store;

/// An initramfs outlives the hook's removal until it is rebuilt. Its copy of fpd looks for this file.
pub const SWITCH: &str = "/etc/fpd/initramfs";

/// As for `fpd-boot.service`.
const LIFETIME_SECONDS: u32 = 60;
const POLL: Duration = Duration::from_millis(5);

/// Makes `root` our root, and returns once the initramfs has moved `/proc`, `/sys` and `/run` there.
/// Call this before any thread is started, since capabilities are each thread's own.
pub fn enter(root: &Path) -> Result<()> {
    // The signal's default action also ends a process that waits for a hung disk or mount.
    // SAFETY: the call only sets a timer.
    unsafe { libc::alarm(LIFETIME_SECONDS) };
    let is_slow = is_worth_reading(&Config::default());
    rustix::process::chroot(root)
        .and_then(|()| rustix::process::chdir("/"))
        .with_context(|| format!("cannot enter {}", root.display()))?;
    keep_only_the_units_capabilities().context("cannot give up capabilities")?;

    if is_slow {
        // The model then arrives while the configuration does, and not after it.
        let _ = thread::Builder::new()
            .spawn(|| store::read_boots(&Config::default().state_dir).is_ok());
    }
    ensure!(Path::new(SWITCH).exists(), "the hook was removed; rebuild the initramfs");
    let root = Path::new("/").metadata()?.dev();
    for folder in ["/run", "/sys", "/proc"] {
        while Path::new(folder).metadata().with_context(|| format!("no {folder}"))?.dev() == root {
            thread::sleep(POLL);
        }
    }
    Ok(())
}

fn keep_only_the_units_capabilities() -> rustix::io::Result<()> {
    let needed = CapabilitySet::SETUID
        | CapabilitySet::SETGID
        | CapabilitySet::DAC_READ_SEARCH
        | CapabilitySet::FOWNER;
    let inheritable = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: needed, permitted: needed, inheritable })?;
    set_no_new_privs(true)
}
