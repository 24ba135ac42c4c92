//! The user who ran fpd through sudo, and who is to own its results.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::geteuid;

use crate::text::escape_path;

/// The uid and gid of the user for whom sudo has made us root.
pub fn caller() -> Option<(u32, u32)> {
    let id = |name| std::env::var(name).ok()?.parse().ok();
    id("SUDO_UID").zip(id("SUDO_GID")).filter(|&(uid, _)| uid != 0 && geteuid().is_root())
}

/// Under sudo, makes a result belong to the caller. `file` was opened as `path`.
///
/// A file that also has another name keeps its owner: root may have been lured to it by a link.
pub fn give_to_caller(file: &File, path: &Path) {
    let Some((uid, gid)) = caller() else { return };
    let (Ok(opened), Ok(named)) = (file.metadata(), path.symlink_metadata()) else { return };
    let same = (opened.dev(), opened.ino()) == (named.dev(), named.ino());
    if same
        && opened.is_file()
        && opened.nlink() == 1
        && opened.uid() != uid
        && let Err(error) = std::os::unix::fs::fchown(file, Some(uid), Some(gid))
    {
        eprintln!("fpd: warning: cannot give {} to user {uid}: {error}", escape_path(path));
    }
}
