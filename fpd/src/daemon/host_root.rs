//! `fpd run --host-root`: serving the whole host from inside a container.
//!
//! The daemon makes the host's tree its root. From then on it sees what the service sees: the
//! host's programs are not taken for a container's, and accounts and mounts are the host's.

use std::fs::File;
use std::os::fd::IntoRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

/// Call this before any thread is started, since capabilities are each thread's own.
///
/// Returns a way back to the image's own folder of models, if it has one.
pub fn enter(root: &Path) -> Result<Option<PathBuf>> {
    let models = File::open(crate::daemon::state::model_folders::SHIPPED).ok();
    let shown = root.display();
    let our_pid_on_host = root.join("proc/self").read_link().with_context(|| {
        format!(
            "{shown} is not the host's root; mount the host's / there, with the mounts below it"
        )
    })?;
    ensure!(
        our_pid_on_host == Path::new(&std::process::id().to_string()),
        "fpd cannot see the host's processes; run its container with --pid=host or hostPID"
    );
    rustix::process::chroot(root)
        .and_then(|()| rustix::process::chdir("/"))
        .with_context(|| format!("cannot enter {shown}, which takes CAP_SYS_CHROOT"))?;

    let mut held = capabilities(None)?;
    held.effective -= CapabilitySet::SYS_CHROOT;
    held.permitted -= CapabilitySet::SYS_CHROOT;
    held.inheritable -= CapabilitySet::SYS_CHROOT;
    set_capabilities(None, held).context("cannot give up CAP_SYS_CHROOT")?;
    Ok(models.map(|folder| format!("/proc/self/fd/{}", folder.into_raw_fd()).into()))
}
