//! Looks up the paths of a configuration on this machine.

use std::path::{Component, Path, PathBuf};

use procfs::process::{MountInfo, Process};

/// The most symlinks in one path, as in the kernel.
const MAX_LINKS: usize = 40;

/// Filesystem types, by how their names start, in which a lookup may wait for a server.
const REMOTE: [&str; 9] = ["autofs", "nfs", "cifs", "smb", "fuse", "ceph", "9p", "afs", "lustre"];

pub struct Host {
    mounts: Vec<MountInfo>,
}

pub struct Resolved {
    /// The path as the probes would spell it.
    pub real: PathBuf,
    pub presence: Presence,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Present,
    Missing,
    /// It lies on a remote filesystem, or in a folder that we may not enter.
    Unknown,
}

impl Host {
    pub fn read() -> Self {
        let mounts = Process::myself().and_then(|own| own.mountinfo());
        Self { mounts: mounts.map(|mounts| mounts.0).unwrap_or_default() }
    }

    pub fn has_mount_within(&self, folder: &Path) -> bool {
        self.mounts.iter().any(|mount| mount.mount_point.starts_with(folder))
    }

    /// Whether a filesystem of this type is mounted, or its driver is loaded.
    pub fn knows_filesystem(&self, kind: &str) -> bool {
        let drivers = std::fs::read_to_string("/proc/filesystems").unwrap_or_default();
        self.mounts.iter().any(|mount| mount.fs_type == kind)
            || drivers.lines().any(|line| line.rsplit('\t').next() == Some(kind))
    }

    /// Follows symlinks as far as the path exists. Unlike `realpath`, it never looks into a remote
    /// filesystem or an automount: those are what people exclude, and a dead server would hang us.
    pub fn resolve(&self, path: &Path) -> Resolved {
        let mut resolved = Resolved { real: "/".into(), presence: Presence::Present };
        self.walk(path, &mut resolved, &mut 0);
        resolved
    }

    fn walk(&self, path: &Path, resolved: &mut Resolved, links: &mut usize) {
        for part in path.components() {
            if part == Component::ParentDir {
                resolved.real.pop();
            } else if part != Component::CurDir {
                resolved.real.push(part);
            }
            if resolved.presence != Presence::Present || !matches!(part, Component::Normal(_)) {
                continue;
            }
            if self.is_remote(&resolved.real) {
                resolved.presence = Presence::Unknown;
                continue;
            }
            match resolved.real.read_link().map_err(|error| error.raw_os_error()) {
                Ok(target) if *links < MAX_LINKS => {
                    *links += 1;
                    resolved.real.pop();
                    self.walk(&target, resolved, links);
                }
                Err(Some(libc::EINVAL)) => {}
                Ok(_) | Err(Some(libc::ENOENT | libc::ENOTDIR)) => {
                    resolved.presence = Presence::Missing;
                }
                Err(_) => resolved.presence = Presence::Unknown,
            }
        }
    }

    fn is_remote(&self, point: &Path) -> bool {
        let top = self.mounts.iter().rfind(|mount| mount.mount_point == point);
        top.is_some_and(|mount| REMOTE.iter().any(|kind| mount.fs_type.starts_with(kind)))
    }
}
