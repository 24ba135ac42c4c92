//! Which mount a path lies on, told from mountinfo alone: a lookup could trigger an automount,
//! wake a disk or hang.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use rustix::fs::{AtFlags, CWD, Statx, StatxFlags, makedev, statx};
use serde::{Deserialize, Serialize};

use super::backing::Backing;
use super::mountinfo::{self, Line};
use super::snapshotter::Snapshotter;
use crate::engine::{Rule, is_under};
use crate::prefetch::Skip;

/// Filesystems whose data comes from a local disk. All others must be opted in.
const LOCAL: &[&str] = &[
    "bcachefs", "btrfs", "cramfs", "erofs", "exfat", "ext2", "ext3", "ext4", "f2fs", "hfsplus",
    "iso9660", "jfs", "nilfs2", "ntfs3", "overlay", "reiserfs", "squashfs", "ubifs", "udf", "vfat",
    "xfs", "zfs", UNLISTED,
];
/// Filesystems that hold nothing to read ahead, but are safe to pass through.
const IN_MEMORY: &[&str] =
    &["autofs", "cgroup", "cgroup2", "devtmpfs", "proc", "ramfs", "rootfs", "sysfs", "tmpfs"];
/// The network and FUSE filesystems that are known by name. Others are opted in all the same.
const SERVED: &[&str] = &[
    "9p", "afs", "beegfs", "ceph", "cifs", "fuse", "fuseblk", "gpfs", "lustre", "nfs", "nfs4",
    "smb3", "virtiofs",
];
/// Stands for the type of a chroot's own mount where no mountinfo in sight lists it.
const UNLISTED: &str = "unlisted";

#[derive(Clone, Debug, Default)]
pub struct MountRules {
    pub types: Rule<String>,
    /// The network and FUSE filesystems that may be read: folders, which start with `/`, and types.
    pub opted_in: Vec<Vec<u8>>,
    /// Whether a snapshotter's mounts may be read as an overlay's layers.
    pub lazy_images: bool,
}

impl MountRules {
    pub fn opts_in(&self, mount: &Mount) -> bool {
        self.opted_in.iter().any(|entry| match &entry[..] {
            // Whoever names a root filesystem does not mean every mount of the machine.
            b"/" => mount.point == b"/",
            [b'/', ..] => is_under(&mount.point, entry),
            _ => str::from_utf8(entry).is_ok_and(|kind| is_kind(&mount.kind, kind)),
        })
    }

    pub fn allows_as_layer(&self, mount: &Mount) -> bool {
        self.lazy_images && mount.snapshotter.is_some() || self.opts_in(mount)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mount {
    pub id: u64,
    pub point: Vec<u8>,
    pub dev: u64,
    pub kind: String,
    pub source: Vec<u8>,
    pub snapshotter: Option<Snapshotter>,
    /// An overlay's folders, as its mounter named them. Readers have no use for them.
    #[serde(skip)]
    pub layers: Vec<Vec<u8>>,
    /// The last of them, if it is writable.
    #[serde(skip)]
    pub upper: Option<Vec<u8>>,
    #[serde(skip)]
    has_local_layers: OnceLock<bool>,
    parent: u64,
}

impl Mount {
    pub fn is_local(&self) -> bool {
        LOCAL.contains(&self.kind.as_str()) && self.snapshotter.is_none()
    }

    pub fn needs_opt_in(&self) -> bool {
        !self.is_local() && !self.is_in_memory()
    }

    /// Unlike [`Self::needs_opt_in`], this is false for the kernel's own, such as devpts.
    pub fn has_server(&self) -> bool {
        self.snapshotter.is_some() || SERVED.iter().any(|kind| is_kind(&self.kind, kind))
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
    root_link: PathBuf,
}

impl Mounts {
    /// `process` is a folder in procfs.
    pub fn of(process: &str) -> Option<Self> {
        let text = std::fs::read(format!("{process}/mountinfo")).ok()?;
        let all = parse(&text, shares_our_users(process));
        let root_link = root_link(process);
        let root = describe_root(&root_link)?;
        let listed = all.iter().find(|mount| mount.id == root.stx_mnt_id).cloned();
        let root = listed.unwrap_or_else(|| {
            Arc::new(unlisted_root(root.stx_mnt_id, root.stx_dev_major, root.stx_dev_minor))
        });
        Some(Self { root, all, root_link })
    }

    #[cfg(test)]
    pub fn listed(mountinfo: &[u8]) -> Self {
        let all = parse(mountinfo, true);
        Self { root: all[0].clone(), all, root_link: PathBuf::new() }
    }

    #[cfg(test)]
    pub fn rooted_at(self, folder: &Path) -> Self {
        Self { root_link: folder.into(), ..self }
    }

    /// Where `path` lies, if it may be read there.
    pub fn locate(&self, path: &[u8], rules: &MountRules) -> Result<Location<'_>, Skip> {
        let location = self.walk(path, rules)?;
        let kind = location.mount.kind.as_str();
        let wanted =
            !location.mount.is_in_memory() && rules.types.allows(|name| is_kind(kind, name));
        wanted.then_some(location).ok_or(Skip::Filesystem)
    }

    /// A path on the filesystem with this number. That is `path`, unless the process has changed its
    /// root since it used that, as each container's first process does.
    pub fn path_on<'a>(&'a self, device: u64, path: &'a [u8]) -> &'a [u8] {
        let leads_there = |path: &&[u8]| {
            self.mounts_towards(path, None).last().is_some_and(|it| it.dev == device)
        };
        let points = self.all.iter().filter(|it| it.dev == device).map(|it| it.point.as_slice());
        [path].into_iter().chain(points).find(leads_there).unwrap_or(path)
    }

    /// The mount of `path`, if it may be read there and nothing on the way could hang.
    pub fn locate_local(&self, path: &[u8], rules: &MountRules) -> Option<&Arc<Mount>> {
        let Location { mount, remote } = self.locate(path, rules).ok()?;
        let look = || Backing::of(mount, &[self], rules).is_ok_and(|it| it.remote.is_none());
        (remote.is_none() && *mount.has_local_layers.get_or_init(look)).then_some(mount)
    }

    /// Where `path` lies, unless the way there crosses a mount that needs an opt-in and has none.
    pub fn walk(&self, path: &[u8], rules: &MountRules) -> Result<Location<'_>, Skip> {
        let mut location = Location { mount: &self.root, remote: None };
        for mount in self.mounts_towards(path, None) {
            location.mount = mount;
            if mount.needs_opt_in() {
                location.remote =
                    Some(rules.opts_in(mount).then_some(mount).ok_or(Skip::Filesystem)?);
            }
        }
        Ok(location)
    }

    /// The mounts that a lookup of `path` enters, from the root on. An `overlay` that is mounted
    /// exactly there is left out, since it can be mounted over its own layer.
    pub fn mounts_towards<'a, 'b>(
        &'a self,
        path: &'b [u8],
        overlay: Option<&Mount>,
    ) -> impl Iterator<Item = &'a Arc<Mount>> + use<'a, 'b> {
        let covering = overlay.map(|overlay| overlay.dev);
        let next = move |current: &&'a Arc<Mount>| {
            let on_the_way = |mount: &&Arc<Mount>| {
                mount.parent == current.id
                    && mount.id != current.id
                    && mount.point != b"/"
                    && is_under(path, &mount.point)
                    && !(Some(mount.dev) == covering && mount.point == path)
            };
            // Of two children on the way, the one nearer the root hides the other.
            self.all.iter().filter(on_the_way).min_by_key(|mount| mount.point.len())
        };
        std::iter::successors(Some(&self.root), next).take(self.all.len() + 1)
    }

    pub fn all(&self) -> &[Arc<Mount>] {
        &self.all
    }

    /// A path that leads to the process's root.
    pub fn root_link(&self) -> &Path {
        &self.root_link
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
        let key_of = |link: &Path| describe_root(link).map(|root| (root.stx_mnt_id, root.stx_ino));
        let key = key_of(&root_link(process))?;
        let start = Instant::now();
        // Layers are looked up through the link, whose process may have ended.
        if let Some((mounts, until)) = self.0.get(&key)
            && start < *until
            && key_of(&mounts.root_link) == Some(key)
        {
            return Some(mounts.clone());
        }
        let mounts = Arc::new(Mounts::of(process)?);
        // A thread that was preempted says nothing of the table's size.
        let cost = start.elapsed().min(Duration::from_micros(5) * mounts.all.len() as u32);
        self.0.insert(key, (mounts.clone(), start + MAX_REUSE.min(cost * REUSE)));
        Some(mounts)
    }
}

fn root_link(process: &str) -> PathBuf {
    format!("{process}/root").into()
}

/// Whether the process is in our user namespace, so that only the machine's root mounts for it.
fn shares_our_users(process: &str) -> bool {
    let namespace = |of| std::fs::metadata(format!("{of}/ns/user")).ok().map(|it| it.ino());
    namespace(process) == namespace("/proc/self")
}

fn describe_root(link: &Path) -> Option<Statx> {
    // DONT_SYNC keeps a network or FUSE root from being asked.
    statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID | StatxFlags::INO).ok()
}

/// `fuse` covers `fuse.sshfs`.
fn is_kind(kind: &str, wanted: &str) -> bool {
    kind == wanted || kind.split('.').next() == Some(wanted)
}

/// A chroot below a mount point hides that mount from its mountinfo.
fn unlisted_root(id: u64, major: u32, minor: u32) -> Mount {
    let dev = makedev(major, minor);
    let ours = parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default(), true);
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
        parent: id,
        ..Mount::default()
    }
}

fn parse(text: &[u8], root_is_ours: bool) -> Vec<Arc<Mount>> {
    let mount = |line: Line<'_>| {
        let (layers, upper) = (line.layers(), line.upper());
        let snapshotter = Snapshotter::of(&line, root_is_ours);
        let Line { id, parent, dev, point, kind, source, .. } = line;
        Arc::new(Mount {
            id,
            point,
            dev,
            kind,
            source,
            snapshotter,
            layers,
            upper,
            parent,
            ..Mount::default()
        })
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
    fn a_filesystem_is_found_by_its_number_where_a_path_no_longer_leads_to_it() {
        let mounts = Mounts::listed(TABLE);
        assert_eq!(mounts.path_on(makedev(8, 1), b"/usr/x"), b"/usr/x");
        assert_eq!(mounts.path_on(makedev(8, 1), b"/srv/rootfs/usr/x"), b"/");
        assert_eq!(mounts.path_on(makedev(8, 2), b"/old/x"), b"/net/a/disk");
        // A btrfs subvolume has a number of its own, and a covered mount cannot be reached.
        for device in [makedev(0, 99), makedev(8, 3)] {
            assert_eq!(mounts.path_on(device, b"/usr/x"), b"/usr/x");
        }
    }

    #[test]
    fn an_opt_in_names_a_folder_or_a_type() {
        let allowed = |entry: &str| {
            let rules = MountRules { opted_in: vec![entry.into()], ..Default::default() };
            [&b"/net/a/x"[..], b"/srv/x"].map(|path| locate(path, &rules).is_some())
        };
        assert_eq!(["/net", "nfs4"].map(allowed), [[true, false]; 2]);
        assert_eq!(["fuse", "fuse.sshfs"].map(allowed), [[false, true]; 2]);
        assert_eq!(["/", "/ne", "/net/a/x", "fuse.rclone"].map(allowed), [[false; 2]; 4]);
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
