//! The services that load a container image lazily, told apart by the mounts that they make.

use serde::{Deserialize, Serialize};

use super::mountinfo::Line;
use crate::text::base_name;
use crate::trace::PAGE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Snapshotter {
    /// Also Stargz Store, which serves podman and CRI-O.
    Stargz,
    Soci,
    Nydus,
    /// Google Kubernetes Engine's image streaming.
    Gke,
    Overlaybd,
}

impl Snapshotter {
    /// Anyone can give a FUSE mount any name, so only root's count. mountinfo shows the mounter's
    /// uid in the mounter's own user namespace: `root_is_ours` says that this is the daemon's.
    pub fn of(line: &Line<'_>, root_is_ours: bool) -> Option<Self> {
        let is_roots = root_is_ours && line.options().any(|option| option == b"user_id=0");
        // Some versions of fusermount put a folder in front of the source.
        match (line.kind.as_str(), base_name(&line.source)) {
            ("fuse.rawBridge", b"stargz" | b"stargzstore") if is_roots => Some(Self::Stargz),
            ("fuse.rawBridge", b"soci") if is_roots => Some(Self::Soci),
            ("fuse", b"rafs") if is_roots => Some(Self::Nydus),
            ("fuse.gcfsd", _) if is_roots => Some(Self::Gke),
            // erofs over fscache, which asks a daemon for what it lacks.
            ("erofs", _) if line.options().any(|it| it.starts_with(b"fsid=")) => Some(Self::Nydus),
            _ if line.source.starts_with(b"/dev/sd") && is_overlaybds(&line.point) => {
                Some(Self::Overlaybd)
            }
            _ => None,
        }
    }

    /// How much of a file it fetches for a read of any page, with its default settings. Where that
    /// is not known, a large unit is the safer guess: it costs parallelism, but never a second fetch.
    pub fn unit_pages(self) -> u32 {
        let bytes = match self {
            Self::Stargz | Self::Soci | Self::Gke => 4 << 20,
            Self::Nydus | Self::Overlaybd => 1 << 20,
        };
        (bytes / PAGE) as u32
    }
}

/// overlaybd mounts a SCSI disk, which a process serves, at `snapshots/N/block/mountpoint`.
fn is_overlaybds(point: &[u8]) -> bool {
    let names: Vec<&[u8]> = point.rsplit(|&byte| byte == b'/').take(4).collect();
    matches!(names[..], [b"mountpoint", b"block", _, b"snapshots"])
}

#[cfg(test)]
mod tests {
    use super::Snapshotter::*;
    use super::*;
    use crate::prefetch::sys::mountinfo;

    fn of(point: &str, tail: &str, root_is_ours: bool) -> Option<Snapshotter> {
        let text = format!("2 1 0:50 / {point} rw - {tail}");
        Snapshotter::of(&mountinfo::lines(text.as_bytes()).next().unwrap(), root_is_ours)
    }

    #[test]
    fn a_fuse_snapshotter_is_known_by_its_name_if_the_machines_root_mounted_it() {
        for (name, snapshotter) in [
            ("fuse.rawBridge stargz", Stargz),
            ("fuse.rawBridge stargzstore", Stargz),
            ("fuse.rawBridge /opt/bin/soci", Soci),
            ("fuse rafs", Nydus),
            ("fuse.gcfsd gcfsd", Gke),
        ] {
            let mounted_by = |uid| format!("{name} rw,user_id={uid},group_id=0,allow_other");
            assert_eq!(of("/a", &mounted_by(0), true), Some(snapshotter));
            assert_eq!(of("/a", &mounted_by(1000), true), None, "{name}");
            assert_eq!(of("/a", &mounted_by(0), false), None, "{name}");
        }
        assert_eq!(of("/a", "fuse.rawBridge other rw,user_id=0", true), None);
    }

    #[test]
    fn a_disk_filesystem_is_lazy_only_with_a_snapshotters_options_or_mount_point() {
        assert_eq!(of("/a", "erofs erofs ro,fsid=4f,domain_id=7", true), Some(Nydus));
        assert_eq!(of("/a", "erofs /dev/loop0 ro", true), None);
        let disk = "ext4 /dev/sdc ro";
        assert_eq!(of("/s/snapshots/7/block/mountpoint", disk, true), Some(Overlaybd));
        assert_eq!(of("/mnt/block/mountpoint", disk, true), None);
    }
}
