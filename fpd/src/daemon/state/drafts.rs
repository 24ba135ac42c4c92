//! How `fpd model import` hands a checked model to the running daemon: as a file in the state folder.
//!
//! Imports take turns, and each draft has a name of its own, so that the daemon cannot take one
//! command's draft for another's. Whoever removes a draft has it: the daemon, to import it, or the
//! command, which then knows that nothing was imported.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::store;
use crate::engine::JobSet;
use crate::text::escape_path;

const LOCK: &str = "import.lock";
const DRAFT_PREFIX: &str = "import-";
/// The name that the socket's `import` request takes if it is given no number.
const UNNUMBERED: &str = "import";
const POLL: Duration = Duration::from_millis(20);

/// No other import uses the state folder while this lives.
pub struct Turn {
    folder: PathBuf,
    _lock: File,
}

impl Turn {
    pub fn wait(folder: &Path, deadline: Instant) -> Result<Self> {
        store::create(folder)?;
        let failed = |error| store::refusal(folder, error);
        let mut options = OpenOptions::new();
        let lock = options.append(true).create(true).mode(0o600).open(folder.join(LOCK));
        let lock = lock.map_err(failed)?;
        loop {
            match lock.try_lock() {
                Ok(()) => break,
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(POLL)
                }
                Err(TryLockError::WouldBlock) => {
                    bail!("another import into {} does not end", escape_path(folder))
                }
                Err(TryLockError::Error(error)) => return Err(failed(error)),
            }
        }
        // Commands that were killed have left these.
        for entry in fs::read_dir(folder).map_err(failed)?.flatten() {
            if entry.file_name().as_bytes().starts_with(DRAFT_PREFIX.as_bytes()) {
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(Self { folder: folder.into(), _lock: lock })
    }

    /// Writes a draft, and returns its number.
    pub fn offer(&self, jobs: &JobSet) -> Result<u32> {
        // Not the pid: commands in two containers may have the same one.
        let number = RandomState::new().hash_one(&self.folder) as u32;
        store::write(&path(&self.folder, Some(number)), jobs.saved_jobs(), None).map(|()| number)
    }

    /// Returns false if the daemon has taken the draft.
    pub fn withdraw(&self, number: u32) -> bool {
        fs::remove_file(path(&self.folder, Some(number))).is_ok()
    }
}

/// Opens a draft for the daemon, and removes it.
pub fn take(folder: &Path, number: Option<u32>) -> Result<File> {
    let path = path(folder, number);
    let taken = File::open(&path).and_then(|file| fs::remove_file(&path).map(|()| file));
    taken.with_context(|| format!("cannot read {}", escape_path(&path)))
}

fn path(folder: &Path, number: Option<u32>) -> PathBuf {
    folder.join(number.map_or(UNNUMBERED.into(), |number| format!("{DRAFT_PREFIX}{number}")))
}
