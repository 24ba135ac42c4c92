//! What sysfs says about the disk under a mount.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{major, makedev, minor};

use super::mounts::{Mount, MountRules, Mounts};
use crate::prefetch::disks::Load;
use crate::text::escape;

/// The kernel's default.
const DEFAULT_READAHEAD_KIB: u32 = 128;
/// One WILLNEED call reads at most the disk's readahead or request size, and silently drops the
/// rest. We ask for no more than this at once, unless the kernel's own readahead does.
const USUAL_CHUNK_KIB: u32 = 512;
const MAX_CHUNK_KIB: u32 = 2048;
const SECTOR: u64 = 512;
/// Files in a disk's sysfs folder that tell it from any other, the best first.
const IDENTITIES: [&str; 5] =
    ["wwid", "device/wwid", "serial", "device/serial", "loop/backing_file"];
/// How many devices can lie on top of each other.
const MAX_DEPTH: u32 = 8;

#[derive(Clone, Debug)]
pub struct Disk {
    pub chunk_pages: u32,
    /// How far the kernel reads ahead of a program.
    pub readahead_pages: u32,
    /// The most that the kernel puts in one request.
    pub request_pages: u32,
    /// It has heads to move. Virtual disks often claim so, and are taken at their word.
    pub rotating: bool,
    /// The numbers of the device and of all below it, on any of which a cgroup may have a limit.
    pub devices: Vec<u64>,
    /// The sysfs folders of the disks at the bottom, in order. None where sysfs does not tell.
    pub members: Vec<PathBuf>,
    /// Names those disks in a way that outlasts a reboot, and that a copy of the machine does not share.
    pub name: String,
}

impl Disk {
    /// `ours` tells where the file behind a loop device lies.
    pub fn under(mount: &Mount, ours: Option<&Mounts>) -> Self {
        let folder = folder_of(mount);
        let queue = |file: &str| number(&folder.as_ref()?.join("queue").join(file));
        let bdi = format!("/sys/class/bdi/{}:{}", major(mount.dev), minor(mount.dev));
        // FUSE has a readahead of its own, also where its server names a disk.
        let is_block = !mount.kind.starts_with("fuse");
        let readahead = queue("read_ahead_kb")
            .filter(|_| is_block)
            .or_else(|| number(&Path::new(&bdi).join("read_ahead_kb")));
        let request = queue("max_sectors_kb").filter(|_| is_block);
        let rotating = queue("rotational") == Some(1);
        let mut disk = Self { rotating, ..Self::with_sizes(readahead, request) };
        if let Some(folder) = folder {
            disk.descend(folder, ours, 0);
        }
        disk.members.sort_unstable();
        disk.members.dedup();
        let names: Vec<String> = disk.members.iter().map(|folder| lasting_name(folder)).collect();
        disk.name = names.join(" + ");
        disk
    }

    /// A disk of which only its readahead and its largest request are known, in KiB, if those.
    pub fn with_sizes(readahead: Option<u32>, request: Option<u32>) -> Self {
        let chunk = readahead.max(request.map(|kib| kib.min(USUAL_CHUNK_KIB)));
        let pages = |kib: Option<u32>| (kib.unwrap_or(DEFAULT_READAHEAD_KIB) / 4).max(1);
        Self {
            chunk_pages: pages(chunk.filter(|&kib| kib >= 4)).min(MAX_CHUNK_KIB / 4),
            readahead_pages: pages(readahead),
            request_pages: pages(request),
            name: String::new(),
            rotating: false,
            devices: Vec::new(),
            members: Vec::new(),
        }
    }

    /// The kernel's names for the disks at the bottom, such as `vda`.
    pub fn member_names(&self) -> Vec<String> {
        self.members.iter().map(|folder| kernel_name(folder)).collect()
    }

    /// All that those disks have read so far, for anyone.
    pub fn totals(&self) -> Option<Load> {
        let mut totals = None;
        for folder in &self.members {
            let stat = std::fs::read_to_string(folder.join("stat")).ok()?;
            let field = |index: usize| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
            let bytes = field(2)?.saturating_mul(SECTOR);
            *totals.get_or_insert_default() += Load { requests: field(0)?, bytes };
        }
        totals
    }

    /// Looks through device-mapper, RAID and loop devices.
    fn descend(&mut self, folder: PathBuf, ours: Option<&Mounts>, depth: u32) {
        self.devices.extend(device_number(&folder));
        let slaves = std::fs::read_dir(folder.join("slaves")).into_iter().flatten().flatten();
        let below: Vec<PathBuf> = slaves
            .filter_map(|entry| whole_disk(&entry.path()))
            .chain(ours.and_then(|ours| disk_of_loop_file(&folder, ours)))
            .filter(|_| depth < MAX_DEPTH)
            .collect();
        if below.is_empty() {
            self.members.push(folder);
        }
        below.into_iter().for_each(|disk| self.descend(disk, ours, depth + 1));
    }

    /// Whether a read could spin it up. `awake` names the disks that have worked lately.
    pub fn may_be_asleep(&self, awake: &[String]) -> bool {
        let asleep = |folder: &PathBuf| may_be_asleep(folder, awake);
        if self.members.is_empty() {
            fixed_disks(Path::new("/sys/block")).iter().any(asleep)
        } else {
            self.members.iter().any(asleep)
        }
    }
}

fn kernel_name(folder: &Path) -> String {
    folder.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn lasting_name(folder: &Path) -> String {
    let identity = |file: &&str| std::fs::read(folder.join(file)).ok();
    let known = IDENTITIES.iter().filter_map(identity).find(|it| !it.trim_ascii().is_empty());
    known.map_or_else(|| kernel_name(folder), |identity| escape(identity.trim_ascii()))
}

/// A drive's own standby does not show in sysfs, so a rotating SCSI or ATA disk counts as asleep
/// unless it was seen working. SD cards and eMMC suspend after every 3 seconds of rest, and waking
/// them costs next to nothing.
fn may_be_asleep(folder: &Path, awake: &[String]) -> bool {
    let name = kernel_name(folder);
    let spins = (name.starts_with("sd") || name.starts_with("sr"))
        && number(&folder.join("queue/rotational")) == Some(1);
    let suspended = !name.starts_with("mmcblk")
        && std::fs::read_to_string(folder.join("device/power/runtime_status"))
            .is_ok_and(|status| status.starts_with("suspend"));
    suspended || spins && !awake.contains(&name)
}

/// Leaves out CD drives and card readers. An empty CD drive claims to be a rotating disk of 1 GiB.
fn fixed_disks(block: &Path) -> Vec<PathBuf> {
    let folders = std::fs::read_dir(block).into_iter().flatten().flatten().map(|it| it.path());
    folders
        .filter(|folder| folder.join("device").exists())
        .filter(|folder| number(&folder.join("size")) != Some(0))
        .filter(|folder| number(&folder.join("removable")) != Some(1))
        .collect()
}

fn folder_of(mount: &Mount) -> Option<PathBuf> {
    let numbered = format!("/sys/dev/block/{}:{}", major(mount.dev), minor(mount.dev));
    whole_disk(Path::new(&numbered)).or_else(|| {
        // btrfs has anonymous device numbers, but names its disk.
        let source = Path::new(OsStr::from_bytes(&mount.source));
        whole_disk(&by_name(Path::new("/sys/class/block"), source)?)
    })
}

fn disk_of_loop_file(folder: &Path, ours: &Mounts) -> Option<PathBuf> {
    let file = std::fs::read(folder.join("loop/backing_file")).ok()?;
    let location = ours.locate(file.trim_ascii_end(), &MountRules::default()).ok()?;
    folder_of(location.mount).filter(|below| below != folder)
}

fn device_number(folder: &Path) -> Option<u64> {
    parse_device(std::fs::read_to_string(folder.join("dev")).ok()?.trim())
}

/// From `major:minor`.
pub fn parse_device(text: &str) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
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

    /// A folder like `/sys/block`, with these names, rotation, power states and removable flags.
    fn disks(disks: &[[&str; 4]]) -> tempfile::TempDir {
        let block = tempfile::tempdir().unwrap();
        for &[name, rotational, status, removable] in disks {
            for (file, text) in [
                ("queue/rotational", rotational),
                ("device/power/runtime_status", status),
                ("removable", removable),
                ("size", "2097151"),
            ] {
                let path = block.path().join(name).join(file);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, format!("{text}\n")).unwrap();
            }
        }
        block
    }

    #[test]
    fn a_spinning_disk_is_asleep_unless_seen_working_and_a_suspended_one_always() {
        let block = disks(&[
            ["sda", "1", "active", "0"],
            ["sdb", "0", "suspended", "0"],
            ["vda", "1", "unsupported", "0"],
        ]);
        let asleep = |name, awake: &[String]| may_be_asleep(&block.path().join(name), awake);
        assert!(asleep("sda", &[]) && !asleep("sda", &["sda".into()]));
        assert!(asleep("sdb", &["sdb".into()]));
        assert!(!asleep("vda", &[]));
    }

    #[test]
    fn an_empty_cd_drive_and_a_suspended_emmc_hold_nothing_up() {
        let block = disks(&[["sr0", "1", "active", "1"], ["mmcblk0", "0", "suspended", "0"]]);
        let emmc = block.path().join("mmcblk0");
        assert!(!may_be_asleep(&emmc, &[]));
        assert_eq!(fixed_disks(block.path()), [emmc]);
    }
}
