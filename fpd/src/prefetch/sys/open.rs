//! Opens a learned path without trusting it: since it was learned, its owner may have put a
//! symlink, a FIFO, a device or another mount there.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, ResolveFlags, Statx, StatxFlags, openat2, statx,
};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::credentials::Credentials;
use super::mounts::Mount;
use crate::prefetch::Skip;

/// Where and as whom a path is resolved.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LookupContext {
    /// The procfs link to the root.
    pub root: String,
    /// Our own root will do once that process is gone.
    pub shares_our_root: bool,
    pub credentials: Credentials,
    pub mount: Arc<Mount>,
}

/// A path that has been looked up, but not opened.
pub struct Resolved {
    handle: OwnedFd,
    pub stat: Statx,
}

impl From<Errno> for Skip {
    fn from(error: Errno) -> Self {
        match error {
            Errno::NOENT | Errno::NOTDIR | Errno::SRCH => Self::Missing,
            Errno::ACCESS | Errno::PERM => Self::Denied,
            Errno::LOOP => Self::NotAFile,
            Errno::XDEV => Self::Filesystem,
            Errno::WOULDBLOCK => Self::Leased,
            _ => Self::Failed,
        }
    }
}

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

impl LookupContext {
    /// Under our own root.
    pub fn in_own_root(credentials: Credentials, mount: Arc<Mount>) -> Self {
        Self { root: "/".into(), shares_our_root: true, credentials, mount }
    }

    pub fn find(&self, path: &[u8]) -> Result<Resolved, Skip> {
        self.credentials.assume()?;
        let inside = path
            .strip_prefix(self.mount.point.as_slice())
            .filter(|_| path.starts_with(b"/"))
            .ok_or(Skip::Missing)?;
        let base = match self.mount_root(&self.root) {
            // Mount ids differ between namespaces, so ours is checked by its device.
            Err(Skip::Missing) if self.shares_our_root => self.mount_root("/")?,
            other => other?,
        };
        let within = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        // A mount can be of a single file.
        let handle = match inside {
            b"" => base,
            _ => openat2(&base, inside, HANDLE | OFlags::NOFOLLOW, Mode::empty(), within)?,
        };
        let stat = describe(&handle)?;
        Ok(Resolved { handle, stat })
    }

    /// The mount that was classified, and no other that has taken its place since.
    fn mount_root(&self, root: &str) -> Result<OwnedFd, Skip> {
        let mut base = rustix::fs::open(root, HANDLE, Mode::empty())?;
        if self.mount.point != b"/" {
            base = openat2(
                &base,
                self.mount.point.as_slice(),
                HANDLE,
                Mode::empty(),
                ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS,
            )?;
        }
        let stat = describe(&base)?;
        let same_disk =
            rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor) == self.mount.dev;
        if stat.stx_mnt_id == self.mount.id || same_disk { Ok(base) } else { Err(Skip::Filesystem) }
    }
}

fn describe(handle: &OwnedFd) -> Result<Statx, Errno> {
    let wanted = StatxFlags::TYPE
        | StatxFlags::INO
        | StatxFlags::SIZE
        | StatxFlags::MTIME
        | StatxFlags::MNT_ID;
    statx(handle, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted)
}

impl Resolved {
    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.stx_mode.into())
    }

    pub fn link_target(&self) -> Result<Vec<u8>, Skip> {
        Ok(rustix::fs::readlinkat(&self.handle, c"", Vec::new())?.into_bytes())
    }

    /// Opens the very inode that was found, if it is of this type, leaving its atime alone.
    pub fn open(&self, wanted: FileType, leased: &[u64]) -> Result<OwnedFd, Skip> {
        if self.kind() != wanted {
            return Err(Skip::NotAFile);
        }
        if leased.binary_search(&self.stat.stx_ino).is_ok() {
            return Err(Skip::Leased);
        }
        let flags =
            OFlags::RDONLY | OFlags::NOATIME | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        Ok(rustix::fs::open(
            format!("/proc/self/fd/{}", self.handle.as_raw_fd()),
            flags,
            Mode::empty(),
        )?)
    }
}
