//! What sysfs says about the disk under a mount.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{major, minor};

use super::mounts::Mount;

/// One WILLNEED call reads at most the disk's readahead or request size, and silently drops the
/// rest. This is the kernel's default readahead, in KiB, and the most that we ask at once.
const DEFAULT_CHUNK: u32 = 128;
const MAX_CHUNK: u32 = 512;
/// Disks spin down after minutes of rest at the soonest.
const SURELY_AWAKE: Duration = Duration::from_secs(90);

#[derive(Clone, Debug)]
pub struct Disk {
    pub chunk_pages: u32,
    /// It has heads to move. Virtual disks often claim so, and are taken at their word.
    pub rotating: bool,
    /// The sysfs folders of the physical disks below it. Where sysfs does not tell, as for
    /// overlays and loop devices, those of all disks.
    members: Vec<PathBuf>,
}

impl Disk {
    pub fn under(mount: &Mount) -> Self {
        let name = format!("{}:{}", major(mount.dev), minor(mount.dev));
        // btrfs has anonymous device numbers, but names its disk.
        let named = || {
            let source = Path::new(OsStr::from_bytes(&mount.source));
            whole_disk(&by_name(Path::new("/sys/class/block"), source)?)
        };
        let folder = whole_disk(&Path::new("/sys/dev/block").join(&name)).or_else(named);
        let queue = |file: &str| number(&folder.as_ref()?.join("queue").join(file));
        // FUSE has a readahead of its own, also where its server names a disk.
        let kib = queue("read_ahead_kb")
            .max(queue("max_sectors_kb"))
            .filter(|_| !mount.kind.starts_with("fuse"))
            .or_else(|| number(format!("/sys/class/bdi/{name}/read_ahead_kb").as_ref()));
        Self {
            chunk_pages: kib.filter(|&kib| kib >= 4).unwrap_or(DEFAULT_CHUNK).min(MAX_CHUNK) / 4,
            rotating: queue("rotational") == Some(1),
            members: folder
                .map(|folder| members(folder, 0))
                .filter(|members| !members.iter().any(is_loop))
                .unwrap_or_else(all_disks),
        }
    }

    /// Whether a read could spin it up. A drive's own standby does not show in sysfs, so a
    /// rotating SCSI or ATA disk counts as asleep unless it is listed in `awake`.
    pub fn may_be_asleep(&self, awake: &[String]) -> bool {
        self.members.iter().any(|folder| {
            let name = folder.file_name().unwrap_or_default().to_string_lossy();
            let spins = (name.starts_with("sd") || name.starts_with("sr"))
                && number(&folder.join("queue/rotational")) == Some(1);
            let status = std::fs::read_to_string(folder.join("device/power/runtime_status"))
                .unwrap_or_default();
            status.starts_with("suspend") || spins && !awake.iter().any(|disk| *disk == name)
        })
    }
}

fn number(path: &Path) -> Option<u32> {
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The entry of `devices` for a path in `/dev`, which itself is hidden from the service.
fn by_name(devices: &Path, node: &Path) -> Option<PathBuf> {
    let Ok(name) = node.strip_prefix("/dev/mapper") else {
        return Some(devices.join(node.strip_prefix("/dev").ok()?));
    };
    std::fs::read_dir(devices).ok()?.flatten().map(|entry| entry.path()).find(|folder| {
        std::fs::read_to_string(folder.join("dm/name")).is_ok_and(|text| name == text.trim_end())
    })
}

fn whole_disk(link: &Path) -> Option<PathBuf> {
    let folder = link.canonicalize().ok()?;
    if folder.join("partition").exists() {
        folder.parent().map(Path::to_owned)
    } else {
        Some(folder)
    }
}

fn is_loop(folder: impl AsRef<Path>) -> bool {
    folder.as_ref().join("loop").exists()
}

/// But for empty card readers and the like.
fn all_disks() -> Vec<PathBuf> {
    let folders =
        std::fs::read_dir("/sys/block").into_iter().flatten().flatten().map(|entry| entry.path());
    folders
        .filter(|folder| folder.join("device").exists() && number(&folder.join("size")) != Some(0))
        .collect()
}

/// Looks through device-mapper and RAID.
fn members(folder: PathBuf, depth: u32) -> Vec<PathBuf> {
    let below = std::fs::read_dir(folder.join("slaves"))
        .into_iter()
        .flatten()
        .flatten()
        .filter(|_| depth < 8);
    let found: Vec<PathBuf> = below
        .filter_map(|entry| whole_disk(&entry.path()))
        .flat_map(|disk| members(disk, depth + 1))
        .collect();
    if found.is_empty() { vec![folder] } else { found }
}

/// When each disk last did something, and how busy it is.
#[derive(Default)]
pub struct Activity {
    disks: BTreeMap<String, Seen>,
    sampled: Option<Instant>,
}

struct Seen {
    requests: u64,
    busy_millis: u64,
    moved: Option<Instant>,
}

impl Activity {
    /// Returns the share of the time since the last sample for which the busiest disk worked.
    pub fn sample(&mut self) -> f64 {
        let (before, now) = (std::mem::take(&mut self.disks), Instant::now());
        let mut busiest = 0;
        for disk in procfs::diskstats().unwrap_or_default() {
            let (requests, busy_millis, old) = (
                disk.reads.wrapping_add(disk.writes),
                disk.time_in_progress,
                before.get(&disk.name),
            );
            let moved =
                old.and_then(|old| if old.requests == requests { old.moved } else { Some(now) });
            busiest = busiest.max(old.map_or(0, |old| busy_millis.saturating_sub(old.busy_millis)));
            self.disks.insert(disk.name, Seen { requests, busy_millis, moved });
        }
        self.sampled
            .replace(now)
            .map_or(0.0, |then| Duration::from_millis(busiest).div_duration_f64(now - then))
    }

    pub fn awake(&self) -> Vec<String> {
        let recent = |seen: &Seen| seen.moved.is_some_and(|at| at.elapsed() < SURELY_AWAKE);
        self.disks.iter().filter(|(_, seen)| recent(seen)).map(|(name, _)| name.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_found_by_its_name_without_a_device_node() {
        let sys = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(sys.path().join("dm-3/dm")).unwrap();
        std::fs::write(sys.path().join("dm-3/dm/name"), "vg-home\n").unwrap();
        let find = |node| by_name(sys.path(), Path::new(node));
        assert_eq!(find("/dev/sda2"), Some(sys.path().join("sda2")));
        assert_eq!(find("/dev/mapper/vg-home"), Some(sys.path().join("dm-3")));
        assert_eq!((find("/dev/mapper/vg"), find("overlay")), (None, None));
    }

    #[test]
    fn a_spinning_disk_is_asleep_unless_seen_working_and_a_suspended_one_always() {
        let sys = tempfile::tempdir().unwrap();
        let disk = |name: &str, rotational: &str, status: &str| {
            let folder = sys.path().join(name);
            for (file, text) in
                [("queue/rotational", rotational), ("device/power/runtime_status", status)]
            {
                std::fs::create_dir_all(folder.join(file).parent().unwrap()).unwrap();
                std::fs::write(folder.join(file), text).unwrap();
            }
            Disk { chunk_pages: 32, rotating: false, members: vec![folder] }
        };
        assert!(disk("sda", "1\n", "active\n").may_be_asleep(&[]));
        assert!(!disk("sda", "1\n", "active\n").may_be_asleep(&["sda".into()]));
        assert!(disk("sdb", "0\n", "suspended\n").may_be_asleep(&["sdb".into()]));
        assert!(!disk("vda", "1\n", "unsupported\n").may_be_asleep(&[]));
    }
}
