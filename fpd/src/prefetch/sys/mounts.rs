//! Which mount a path lies on, told from mountinfo alone: a lookup could trigger an automount,
//! wake a disk or hang.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use rustix::fs::{AtFlags, CWD, Statx, StatxFlags, makedev, statx};
use serde::{Deserialize, Serialize};

use super::mountinfo::{self, Line};
use crate::engine::{Rule, is_under};
use crate::prefetch::Skip;

/// Filesystems whose data comes from a local disk. All others must be opted in, mount by mount.
const LOCAL: &[&str] = &[
    "bcachefs", "btrfs", "cramfs", "erofs", "exfat", "ext2", "ext3", "ext4", "f2fs", "hfsplus",
    "iso9660", "jfs", "nilfs2", "ntfs3", "overlay", "reiserfs", "squashfs", "ubifs", "udf", "vfat",
    "xfs", "zfs", UNLISTED,
];
/// Filesystems that hold nothing to read ahead, but are safe to pass through.
const IN_MEMORY: &[&str] =
    &["autofs", "cgroup", "cgroup2", "devtmpfs", "proc", "ramfs", "rootfs", "sysfs", "tmpfs"];
/// Stands for the type of a chroot's own mount where no mountinfo in sight lists it.
const UNLISTED: &str = "unlisted";

#[derive(Clone, Debug, Default)]
pub struct MountRules {
    pub types: Rule<String>,
    /// Mount points of network and FUSE filesystems that may be read.
    pub opted_in: Vec<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mount {
    pub id: u64,
    pub point: Vec<u8>,
    pub dev: u64,
    pub kind: String,
    pub source: Vec<u8>,
    /// An overlay's folders, as its mounter named them.
    pub layers: Vec<Vec<u8>>,
    parent: u64,
}

impl Mount {
    pub fn is_local(&self) -> bool {
        LOCAL.contains(&self.kind.as_str())
    }

    pub fn is_in_memory(&self) -> bool {
        IN_MEMORY.contains(&self.kind.as_str())
    }

    /// ZFS reads into a cache of its own. `WILLNEED` fills that, but nothing shows what it holds,
    /// and `DONTNEED` does not empty it.
    pub fn bypasses_page_cache(&self) -> bool {
        self.kind == "zfs"
    }
}

pub struct Location<'a> {
    pub mount: &'a Arc<Mount>,
    /// The last network or FUSE mount on the way, which could hang.
    pub remote: Option<&'a Arc<Mount>>,
}

/// The mounts that one process sees.
pub struct Mounts {
    root: Arc<Mount>,
    all: Vec<Arc<Mount>>,
}

impl Mounts {
    /// `process` is a folder in procfs.
    pub fn of(process: &str) -> Option<Self> {
        let all = parse(&std::fs::read(format!("{process}/mountinfo")).ok()?);
        let root = root_of(process)?;
        let listed = all.iter().find(|mount| mount.id == root.stx_mnt_id).cloned();
        let root = listed.unwrap_or_else(|| {
            Arc::new(unlisted_root(root.stx_mnt_id, root.stx_dev_major, root.stx_dev_minor))
        });
        Some(Self { root, all })
    }

    #[cfg(test)]
    pub fn listed(mountinfo: &[u8]) -> Self {
        let all = parse(mountinfo);
        Self { root: all[0].clone(), all }
    }

    /// Where `path` lies, if it may be read there.
    pub fn locate(&self, path: &[u8], rules: &MountRules) -> Result<Location<'_>, Skip> {
        let location = self.walk(path, rules)?;
        let kind = location.mount.kind.as_str();
        let wanted =
            !location.mount.is_in_memory() && rules.types.allows(|name| is_kind(kind, name));
        wanted.then_some(location).ok_or(Skip::Filesystem)
    }

    /// The mount of `path`, if it may be read there and nothing on the way could hang.
    pub fn locate_local(&self, path: &[u8], rules: &MountRules) -> Option<&Arc<Mount>> {
        let Location { mount, remote } = self.locate(path, rules).ok()?;
        let is_local =
            |layer: &Vec<u8>| self.walk(layer, rules).is_ok_and(|it| it.remote.is_none());
        (remote.is_none() && mount.layers.iter().all(is_local)).then_some(mount)
    }

    /// Where `path` lies, unless the way there crosses a mount that needs an opt-in and has none.
    pub fn walk(&self, path: &[u8], rules: &MountRules) -> Result<Location<'_>, Skip> {
        let mut current = &self.root;
        let mut remote = None;
        for _ in 0..=self.all.len() {
            if !current.is_local() && !current.is_in_memory() {
                remote = Some(current);
                if !rules
                    .opted_in
                    .iter()
                    .any(|point| is_under(point, &current.point) && is_under(&current.point, point))
                {
                    return Err(Skip::Filesystem);
                }
            }
            // Of two children on the way, the one nearer the root hides the other.
            let on_the_way = |mount: &&Arc<Mount>| {
                mount.parent == current.id
                    && mount.id != current.id
                    && mount.point != b"/"
                    && is_under(path, &mount.point)
            };
            match self.all.iter().filter(on_the_way).min_by_key(|mount| mount.point.len()) {
                Some(child) => current = child,
                None => return Ok(Location { mount: current, remote }),
            }
        }
        Err(Skip::Filesystem)
    }
}

/// Reading a table of thousands of mounts for every launch would cost a share of a core. So a
/// table serves for this many times as long as it took to read, which for most is a moment.
const REUSE: u32 = 50;
const MAX_REUSE: Duration = Duration::from_millis(250);
const TABLES: usize = 64;

/// Recently read mounts, by the mount and inode of their process's root.
pub struct Tables(LruCache<(u64, u64), (Arc<Mounts>, Instant)>);

impl Default for Tables {
    fn default() -> Self {
        Self(LruCache::new(TABLES))
    }
}

impl Tables {
    pub fn of(&mut self, process: &str) -> Option<Arc<Mounts>> {
        let root = root_of(process)?;
        let start = Instant::now();
        let key = (root.stx_mnt_id, root.stx_ino);
        if let Some((mounts, _)) = self.0.get(&key).filter(|&&(_, until)| start < until) {
            return Some(mounts.clone());
        }
        let mounts = Arc::new(Mounts::of(process)?);
        // A thread that was preempted says nothing of the table's size.
        let cost = start.elapsed().min(Duration::from_micros(5) * mounts.all.len() as u32);
        self.0.insert(key, (mounts.clone(), start + MAX_REUSE.min(cost * REUSE)));
        Some(mounts)
    }
}

fn root_of(process: &str) -> Option<Statx> {
    // DONT_SYNC keeps a network or FUSE root from being asked.
    statx(
        CWD,
        format!("{process}/root"),
        AtFlags::STATX_DONT_SYNC,
        StatxFlags::MNT_ID | StatxFlags::INO,
    )
    .ok()
}

/// `fuse` covers `fuse.sshfs`.
fn is_kind(kind: &str, wanted: &str) -> bool {
    kind == wanted || kind.split('.').next() == Some(wanted)
}

/// A chroot below a mount point hides that mount from its mountinfo.
fn unlisted_root(id: u64, major: u32, minor: u32) -> Mount {
    let dev = makedev(major, minor);
    let ours = parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default());
    let known = ours.iter().find(|mount| mount.id == id || mount.dev == dev);
    // Without a disk, only FUSE and network filesystems register a backing device by number.
    let remote = major == 0 && Path::new(&format!("/sys/class/bdi/0:{minor}")).exists();
    let kind = known.map_or(if remote { "fuse" } else { UNLISTED }, |mount| &mount.kind).to_owned();
    Mount {
        id,
        point: b"/".to_vec(),
        dev,
        kind,
        source: known.map(|mount| mount.source.clone()).unwrap_or_default(),
        layers: Vec::new(),
        parent: id,
    }
}

fn parse(text: &[u8]) -> Vec<Arc<Mount>> {
    let mount = |line: Line<'_>| {
        let layers = line.layers();
        let Line { id, parent, dev, point, kind, source, .. } = line;
        Arc::new(Mount { id, point, dev, kind, source, layers, parent })
    };
    mountinfo::lines(text).map(mount).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = b"1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
2 1 0:30 / /net rw - autofs auto rw
3 2 0:31 / /net/a rw - nfs4 host:/a rw
4 3 8:2 / /net/a/disk rw - xfs /dev/sda2 rw
5 1 8:3 / /srv/hidden rw - ext4 /dev/sda3 rw
6 1 0:32 / /srv rw - fuse.sshfs me@host: rw
7 1 0:33 / /my\\040disk\xff rw - autofs systemd-1 rw
8 7 8:4 / /my\\040disk\xff rw - btrfs /dev/sda4 rw
";

    fn locate(path: &[u8], rules: &MountRules) -> Option<(u64, bool)> {
        let mounts = Mounts::listed(TABLE);
        mounts.locate(path, rules).ok().map(|it| (it.mount.id, it.remote.is_some()))
    }

    #[test]
    fn only_paths_that_stay_on_local_mounts_are_read_by_default() {
        let rules = MountRules::default();
        assert_eq!(locate(b"/network", &rules), Some((1, false)));
        assert_eq!(locate(b"/my disk\xff/x", &rules), Some((8, false)));
        for path in ["/net/b/x", "/net/a/x", "/net/a/disk/x", "/srv/hidden/x"] {
            assert_eq!(locate(path.as_bytes(), &rules), None, "{path}");
        }
    }

    #[test]
    fn an_opted_in_mount_is_remote_and_types_can_be_excluded() {
        let mut rules = MountRules {
            opted_in: vec![b"/net/a/".to_vec(), b"/srv".to_vec()],
            ..Default::default()
        };
        assert_eq!(locate(b"/net/a/disk/x", &rules), Some((4, true)));
        assert_eq!(locate(b"/srv/hidden/x", &rules), Some((6, true)));
        rules.types.exclude = vec!["fuse".into()];
        assert_eq!(locate(b"/srv/x", &rules), None);
    }
}
