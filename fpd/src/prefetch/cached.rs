//! Finds the files that have been used since the machine started, from the kernel's caches.
//!
//! The walk follows only names that are in the dentry cache, so it enters just the folders that some
//! process has been through, and reads no inode. The one exception is systemd's own folders.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::fs::{FileType, Mode, OFlags, RawDir, ResolveFlags, makedev, openat2};

use super::sys::cache;
use super::sys::credentials::Credentials;
use super::sys::leases::Leases;
use super::sys::mounts::{MountRules, Mounts};
use super::sys::open::LookupContext;
use crate::engine::{CachedFile, PageRange, PageSet, is_under};
use crate::trace::{File, Flags, MAX_PATH, PAGE};

/// The most names that are tried in one folder and in all, and the most that are returned.
const FOLDER_NAMES: usize = 16_384;
const ALL_NAMES: usize = 131_072;
const MAX_FOUND: usize = 16_384;
/// Only the first 4 GiB of a file are looked at.
const MAX_PAGES: u64 = 1 << 20;

/// What systemd reads before its first unit. Remounting the root for writing has emptied the dentry
/// cache since, but has left the pages. So every name in these folders is tried.
const SYSTEMD_FOLDERS: [&[u8]; 4] = [
    b"/usr/lib/systemd/system-generators",
    b"/usr/lib/systemd/system-environment-generators",
    b"/etc/systemd/system",
    b"/usr/lib/systemd/system",
];

/// What is cached on local mounts outside the `excluded` folders, shallow paths first. A file that
/// has been written `since` that second may be cached for that reason alone, and is left out.
pub fn files(rules: &MountRules, excluded: &[Vec<u8>], since: i64) -> Vec<CachedFile> {
    let Some(mounts) = Mounts::of("/proc/self") else { return Vec::new() };
    let leases = Leases::default().list();
    let mut waiting = VecDeque::from([b"/".to_vec()]);
    waiting.extend(SYSTEMD_FOLDERS.map(<[u8]>::to_vec));
    let mut found = Vec::new();
    let mut names_left = ALL_NAMES;
    let mut visit = |path: Vec<u8>, waiting: &mut VecDeque<Vec<u8>>| {
        if path.len() > MAX_PATH || excluded.iter().any(|folder| is_under(&path, folder)) {
            return None;
        }
        let mount = mounts.locate_local(&path, rules)?;
        let resolved =
            LookupContext::in_own_root(Credentials::of(0, 0), mount.clone()).find(&path).ok()?;
        let stat = resolved.stat;
        let mut file = File {
            dev: makedev(stat.stx_dev_major, stat.stx_dev_minor),
            ino: stat.stx_ino,
            size: stat.stx_size,
            mtime: stat.stx_mtime.tv_sec,
            // Nothing was checked of who else may read it.
            flags: Flags::PRIVATE,
            ..File::named(&path)
        };
        let mut pages = PageSet::default();
        match FileType::from_raw_mode(stat.stx_mode.into()) {
            FileType::Directory => {
                let folder = resolved.open(FileType::Directory, &[]).ok()?;
                waiting.extend(cached_names(&folder, &path, &mut names_left));
                file.flags |= Flags::DIRECTORY;
            }
            FileType::RegularFile if file.mtime >= since => return None,
            FileType::RegularFile => {
                let open = resolved.open(FileType::RegularFile, &leases.on(mount, &[])).ok()?;
                pages.insert(PageRange::head(file.size.div_ceil(PAGE).min(MAX_PAGES) as u32));
                for &range in cache::missing(&open, mount, &pages).ranges() {
                    pages.remove(range);
                }
            }
            _ => {}
        }
        Some(CachedFile { file, pages, owner: stat.stx_uid })
    };
    while let Some(path) = waiting.pop_front().filter(|_| found.len() < MAX_FOUND) {
        found.extend(visit(path, &mut waiting));
    }
    found
}

/// The paths of those entries of `folder` that can be looked up without a read.
fn cached_names(folder: &OwnedFd, path: &[u8], names_left: &mut usize) -> Vec<Vec<u8>> {
    let mut buffer = [MaybeUninit::uninit(); 16_384];
    let mut entries = RawDir::new(folder, &mut buffer);
    let mut paths = Vec::new();
    let is_systemds = SYSTEMD_FOLDERS.iter().any(|folder| is_under(path, folder));
    let resolve = if is_systemds { ResolveFlags::NO_XDEV } else { ResolveFlags::CACHED };
    for _ in 0..FOLDER_NAMES.min(*names_left) {
        let Some(Ok(entry)) = entries.next() else { break };
        *names_left -= 1;
        let name = entry.file_name();
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        if !matches!(name.to_bytes(), b"." | b"..")
            && openat2(folder, name, flags, Mode::empty(), resolve).is_ok()
        {
            paths.push([path.strip_suffix(b"/").unwrap_or(path), b"/", name.to_bytes()].concat());
        }
    }
    // Those are visited anyway.
    paths.retain(|path| !SYSTEMD_FOLDERS.contains(&&path[..]));
    paths
}
