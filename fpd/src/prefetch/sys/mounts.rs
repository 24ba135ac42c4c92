//! Which mount a path lies on, told from mountinfo alone: a lookup could trigger an automount,
//! wake a disk or hang.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use rustix::fs::{AtFlags, CWD, Statx, StatxFlags, makedev, statx};
use serde::{Deserialize, Serialize};

use crate::engine::{Rule, is_under};
use crate::prefetch::work::Skip;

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
    /// An overlay's lower folders, as its mounter named them.
    pub layers: Vec<Vec<u8>>,
    parent: u64,
}

impl Mount {
    pub fn is_local(&self) -> bool {
        LOCAL.contains(&self.kind.as_str())
    }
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

    /// The mount that holds `path`, and whether the way there crosses one that could hang.
    pub fn locate(&self, path: &[u8], rules: &MountRules) -> Result<(&Arc<Mount>, bool), Skip> {
        let (mount, remote) = self.walk(path, rules)?;
        let wanted = !IN_MEMORY.contains(&mount.kind.as_str())
            && rules.types.allows(|kind| is_kind(&mount.kind, kind));
        wanted.then_some((mount, remote)).ok_or(Skip::Filesystem)
    }

    /// Whether one of an overlay's layers could hang, going by these mounts. A layer that was
    /// named by a relative path cannot be found, and passes.
    pub fn has_remote_layer(&self, overlay: &Mount, rules: &MountRules) -> Result<bool, Skip> {
        overlay
            .layers
            .iter()
            .try_fold(false, |remote, layer| Ok(self.walk(layer, rules)?.1 || remote))
    }

    fn walk(&self, path: &[u8], rules: &MountRules) -> Result<(&Arc<Mount>, bool), Skip> {
        let (mut current, mut remote) = (&self.root, false);
        for _ in 0..=self.all.len() {
            let in_memory = IN_MEMORY.contains(&current.kind.as_str());
            if !current.is_local() && !in_memory {
                remote = true;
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
                None => return Ok((current, remote)),
            }
        }
        Err(Skip::Filesystem)
    }
}

/// Reading a table of thousands of mounts for every launch would cost a share of a core. So a
/// table serves for this many times as long as it took to read, which for most is a moment.
const REUSE: u32 = 50;
const MAX_REUSE: Duration = Duration::from_millis(250);
const TABLES: usize = 16;

/// Recently read mounts, by the mount and inode of their process's root.
pub struct Tables(LruCache<(u64, u64), (Arc<Mounts>, Instant)>);

impl Default for Tables {
    fn default() -> Self {
        Self(LruCache::new(TABLES))
    }
}

impl Tables {
    pub fn of(&mut self, process: &str) -> Option<Arc<Mounts>> {
        let (root, start) = (root_of(process)?, Instant::now());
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

/// The procfs crate wants UTF-8 and leaves the escapes in, so it cannot do this.
fn parse(mountinfo: &[u8]) -> Vec<Arc<Mount>> {
    let line = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ');
        let mut text = || std::str::from_utf8(fields.next()?).ok();
        let (id, parent) = (text()?.parse().ok()?, text()?.parse().ok()?);
        let (major, minor) = text()?.split_once(':')?;
        let dev = makedev(major.parse().ok()?, minor.parse().ok()?);
        let point = unescape_octal(fields.nth(1)?);
        let mut tail = fields.skip_while(|&field| field != b"-").skip(1);
        let kind = String::from_utf8_lossy(tail.next()?).into_owned();
        let source = unescape_octal(tail.next()?);
        let options = tail
            .next()
            .filter(|_| kind == "overlay")
            .unwrap_or_default()
            .split(|&byte| byte == b',');
        let lower = options.filter_map(|option| {
            option.strip_prefix(b"lowerdir=").or(option.strip_prefix(b"lowerdir+="))
        });
        let layers = lower
            .flat_map(|list| list.split(|&byte| byte == b':'))
            .filter(|layer| layer.starts_with(b"/"))
            .map(unescape_octal)
            .collect();
        Some(Arc::new(Mount { id, point, dev, kind, source, layers, parent }))
    };
    mountinfo.split(|&byte| byte == b'\n').filter_map(line).collect()
}

fn unescape_octal(mut field: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(field.len());
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return out,
        };
        out.push(byte);
        field = rest;
    }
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
        let all = parse(TABLE);
        let mounts = Mounts { root: all[0].clone(), all };
        mounts.locate(path, rules).ok().map(|(mount, remote)| (mount.id, remote))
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
    fn an_overlay_is_as_remote_as_its_layers() {
        let all = parse(TABLE);
        let (mounts, mut rules) = (Mounts { root: all[0].clone(), all }, MountRules::default());
        let overlay = |options: &str| {
            parse(format!("9 1 0:40 / /o rw - overlay overlay {options}").as_bytes()).remove(0)
        };
        assert_eq!(
            mounts.has_remote_layer(&overlay("lowerdir=/a:l/b,upperdir=/u"), &rules),
            Ok(false)
        );
        for options in ["ro,lowerdir=/a:/srv/b", "lowerdir+=/a,lowerdir+=/srv/b"] {
            rules.opted_in.clear();
            assert_eq!(mounts.has_remote_layer(&overlay(options), &rules), Err(Skip::Filesystem));
            rules.opted_in.push(b"/srv".to_vec());
            assert_eq!(mounts.has_remote_layer(&overlay(options), &rules), Ok(true));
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
