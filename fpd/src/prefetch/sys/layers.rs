//! Finds the mount that holds an overlay's layer, from the name that mountinfo shows for it.
//!
//! That name is whatever the overlay's mounter typed. It may lead through symlinks, be relative to
//! a folder that nothing records, or lie on a temporary mount that is gone.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use foldhash::HashMap;
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2, readlinkat};
use rustix::io::Errno;

use super::mounts::{Mount, Mounts};
use crate::text::{base_name, parent};

/// The most symlinks in one path, as in the kernel.
const MAX_LINKS: usize = 40;
/// A lookup that may not wait also fails if any mount changes meanwhile.
const CACHED_ATTEMPTS: usize = 3;
/// The folders in which containerd, podman and Docker keep their layers.
const STORES: [&[u8]; 3] = [b"snapshots", b"overlay", b"overlay2"];

/// Looks for one overlay's layers among one process's mounts.
///
/// It looks up names only on local mounts, since a server could hang. A path that reaches any
/// other mount is taken to end there.
pub struct Search<'a> {
    table: &'a Mounts,
    overlay: &'a Mount,
    /// By path. Layers share most of their folders.
    seen: HashMap<Vec<u8>, Entry>,
}

#[derive(Clone)]
enum Entry {
    Present,
    Link(Vec<u8>),
    /// On a mount that must not be asked.
    Remote,
    Missing,
}

impl<'a> Search<'a> {
    pub fn new(table: &'a Mounts, overlay: &'a Mount) -> Self {
        Self { table, overlay, seen: HashMap::default() }
    }

    pub fn mount_of(&mut self, path: &[u8]) -> Option<&'a Arc<Mount>> {
        let mut ahead: Vec<Vec<u8>> = names_last_first(path.strip_prefix(b"/")?).collect();
        let mut reached = Vec::new();
        let mut links = 0;
        while let Some(name) = ahead.pop() {
            if name == b".." {
                reached.truncate(parent(&reached).len());
                continue;
            }
            let next = [&reached, &b"/"[..], &name].concat();
            match self.entry(&next) {
                Entry::Present => reached = next,
                Entry::Link(target) if links < MAX_LINKS => {
                    links += 1;
                    if target.starts_with(b"/") {
                        reached.clear();
                    }
                    ahead.extend(names_last_first(&target));
                }
                Entry::Remote => {
                    ahead.push(next);
                    ahead.reverse();
                    return self
                        .table
                        .mounts_towards(&ahead.join(&b'/'), Some(self.overlay))
                        .last();
                }
                Entry::Link(_) | Entry::Missing => return None,
            }
        }
        let last = self.table.mounts_towards(&reached, Some(self.overlay)).last();
        last.filter(|mount| mount.dev != self.overlay.dev)
    }

    fn entry(&mut self, path: &[u8]) -> Entry {
        if let Some(known) = self.seen.get(path) {
            return known.clone();
        }
        let entry = self.look_up(path).unwrap_or(Entry::Missing);
        self.seen.insert(path.to_vec(), entry.clone());
        entry
    }

    fn look_up(&self, path: &[u8]) -> Option<Entry> {
        let way: Vec<_> = self.table.mounts_towards(path, Some(self.overlay)).collect();
        let mount = *way.last()?;
        if way.iter().any(|mount| mount.needs_opt_in()) {
            return Some(Entry::Remote);
        }
        if mount.point == path {
            return Some(Entry::Present);
        }
        // An overlay may have remote layers, and autofs would mount something. There only names
        // that are cached are looked up, which those of mount points and of layers always are, and
        // no symlink is read.
        let may_wait = |mount: &Mount| !matches!(mount.kind.as_str(), "overlay" | "autofs");
        let root = rustix::fs::open(self.table.root_link(), HANDLE, Mode::empty()).ok()?;
        let base = open(&root, &mount.point, way.iter().all(|it| may_wait(it)))?;
        let handle = open(&base, path.strip_prefix(&mount.point[..])?, may_wait(mount))?;
        if !may_wait(mount) {
            return Some(Entry::Present);
        }
        // The kernel's answer for a handle that is no symlink is ENOENT.
        match readlinkat(&handle, c"", Vec::new()) {
            Ok(target) => Some(Entry::Link(target.into_bytes())),
            Err(Errno::NOENT) => Some(Entry::Present),
            Err(_) => None,
        }
    }
}

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

fn open(root: &impl AsFd, path: &[u8], may_wait: bool) -> Option<OwnedFd> {
    let mut how = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
    let mut flags = HANDLE | OFlags::NOFOLLOW;
    if !may_wait {
        how |= ResolveFlags::CACHED;
        flags |= OFlags::DIRECTORY;
    }
    (0..CACHED_ATTEMPTS)
        .map(|_| openat2(root, path, flags, Mode::empty(), how))
        .find(|result| !matches!(result, Err(Errno::AGAIN)))?
        .ok()
}

/// The runtime's store, if `path` is `STORE/ID/NAME`, as a container's upper folder is.
pub fn store_of(path: &[u8]) -> Option<&[u8]> {
    let store = parent(parent(path));
    (store.starts_with(b"/") && STORES.contains(&base_name(store))).then_some(store)
}

/// Where in `store` a layer would be that is not to be found under its name.
///
/// Runtimes name layers relative to the store once the mount's options would pass a page. For a
/// container with uids of its own, they name them below an idmapped copy of the store.
pub fn in_store(store: &[u8], layer: &[u8]) -> Option<Vec<u8>> {
    let inside = match layer {
        [b'/', ..] => layer.get(parent(parent(layer)).len() + 1..)?,
        _ => layer,
    };
    Some([store, inside].join(&b'/'))
}

fn names_last_first(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(Vec::from)
}
