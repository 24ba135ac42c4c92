//! The limits on memory and on reading that a process's cgroups set, in v2 and in v1.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use parking_lot::Mutex;

use super::disk::parse_device;
use super::mountinfo;

/// v1 shows "no limit" as a number just under 2^63.
const UNLIMITED: u64 = 1 << 62;

/// The device and inode of its folder. A new cgroup of an old name has another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct CgroupId(pub u64, pub u64);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MemoryLimit {
    pub cgroup: CgroupId,
    pub bytes: u64,
    /// What the limit leaves for the page cache.
    pub room: u64,
    /// How often the cgroup has run into it.
    pub hits: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unit {
    Bytes,
    Requests,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ReadLimit {
    pub cgroup: CgroupId,
    pub device: u64,
    pub unit: Unit,
    pub per_second: u64,
    /// The running total of the cgroup's own reads.
    pub used: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct CgroupLimits {
    pub memory: Vec<MemoryLimit>,
    pub reads: Vec<ReadLimit>,
}

impl CgroupLimits {
    /// Takes in the limits of further cgroups.
    pub fn add(&mut self, other: &Self) {
        let known: Vec<CgroupId> = self
            .memory
            .iter()
            .map(|it| it.cgroup)
            .chain(self.reads.iter().map(|it| it.cgroup))
            .collect();
        self.memory.extend(other.memory.iter().filter(|it| !known.contains(&it.cgroup)).cloned());
        self.reads.extend(other.reads.iter().filter(|it| !known.contains(&it.cgroup)).cloned());
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Controller {
    /// All of v2.
    Unified,
    MemoryV1,
    BlkioV1,
}

impl Controller {
    const ALL: [Self; 3] = [Self::Unified, Self::MemoryV1, Self::BlkioV1];

    /// As `/proc/PID/cgroup` and the mount's options have it.
    fn name(self) -> &'static [u8] {
        match self {
            Self::Unified => b"",
            Self::MemoryV1 => b"memory",
            Self::BlkioV1 => b"blkio",
        }
    }
}

/// Where the cgroup filesystems are mounted.
pub struct Hierarchies(Vec<Hierarchy>);

struct Hierarchy {
    controller: Controller,
    /// The cgroup that is mounted, which in a container is not the topmost.
    root: PathBuf,
    point: PathBuf,
    /// The root of our cgroup namespace, from which `/proc/PID/cgroup` starts.
    namespace: PathBuf,
}

impl Hierarchy {
    /// A pod that is shown its host's mount sees that mount's root as `/../..`. It is not told the
    /// names on the way down, so it looks at that depth for the cgroup that it is in itself.
    fn new(controller: Controller, root: &Path, point: &Path) -> Self {
        let depth = root.components().filter(|part| *part == Component::ParentDir).count();
        let (root, namespace) = match namespace_below(point, depth) {
            Some(namespace) => ("/".into(), namespace),
            None => (root.into(), "/".into()),
        };
        Self { controller, root, point: point.into(), namespace }
    }

    /// The path of a cgroup from the mount's point on.
    fn locate(&self, cgroup: &Path) -> Option<PathBuf> {
        let mut whole = self.namespace.clone();
        for part in cgroup.components() {
            match part {
                Component::Normal(name) => whole.push(name),
                Component::ParentDir if !whole.pop() => return None,
                _ => {}
            }
        }
        Some(whole.strip_prefix(&self.root).ok()?.into())
    }
}

/// How far a cgroup lies below the root of our namespace. One above it has a negative level.
fn level(cgroup: &Path) -> isize {
    let step = |part| match part {
        Component::Normal(_) => 1,
        Component::ParentDir => -1,
        _ => 0,
    };
    cgroup.components().map(step).sum()
}

/// The cgroup `depth` levels below the mount `point` in which this process runs. A container's
/// processes stay at the root of its namespace, and that stays where it is.
fn namespace_below(point: &Path, depth: usize) -> Option<PathBuf> {
    static FOUND: Mutex<Vec<(PathBuf, Option<PathBuf>)>> = Mutex::new(Vec::new());
    let search = || {
        let children = |folder: PathBuf| {
            let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
            entries.filter(|it| it.file_type().is_ok_and(|it| it.is_dir())).map(|it| it.path())
        };
        let level = (0..depth).fold(vec![point.to_owned()], |above, _| {
            above.into_iter().flat_map(children).collect()
        });
        let pid = std::process::id().to_string();
        let ours = level.into_iter().find(|folder| {
            let members = std::fs::read_to_string(folder.join("cgroup.procs"));
            members.is_ok_and(|members| members.lines().any(|member| member == pid))
        });
        Some(Path::new("/").join(ours?.strip_prefix(point).ok()?))
    };
    if depth == 0 {
        return None;
    }
    let mut found = FOUND.lock();
    if let Some((_, known)) = found.iter().find(|(known, _)| known == point) {
        return known.clone();
    }
    let namespace = search();
    if namespace.is_none() {
        tracing::warn!(
            "fpd's own cgroup is not below {}, so it cannot keep to other containers' limits; \
             run it in the host's cgroup namespace",
            crate::text::escape_path(point)
        );
    }
    found.push((point.into(), namespace.clone()));
    namespace
}

impl Hierarchies {
    pub fn find() -> Self {
        Self::among(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
    }

    /// Takes the mount that shows the most. A daemon in a container also sees, among the host's
    /// mounts, its own container's, which shows only that container and may be listed first.
    fn among(mountinfo: &[u8]) -> Self {
        let hierarchy = |controller: Controller| {
            let mounts = mountinfo::lines(mountinfo).filter(|line| match controller {
                Controller::Unified => line.kind == "cgroup2",
                _ => line.kind == "cgroup" && line.options().any(|it| it == controller.name()),
            });
            // Of equals, the shortest path is the host's own, and outlasts any container's copy.
            let line = mounts.min_by_key(|line| (level(path(&line.root)), line.point.len()))?;
            Some(Hierarchy::new(controller, path(&line.root), path(&line.point)))
        };
        Self(Controller::ALL.into_iter().filter_map(hierarchy).collect())
    }

    /// The limits of these cgroups and of their ancestors. Those that the daemon is under too are
    /// left out, since the kernel holds the daemon to them.
    pub fn limits_of(&self, membership: &[u8]) -> CgroupLimits {
        let ours = self.folders(&std::fs::read("/proc/self/cgroup").unwrap_or_default());
        read_limits(self.folders(membership).into_iter().filter(|it| !ours.contains(it)))
    }

    /// The folders of the cgroups that `/proc/PID/cgroup` names, and of their ancestors.
    fn folders(&self, membership: &[u8]) -> Vec<(Controller, PathBuf)> {
        let mut folders = Vec::new();
        for line in membership.split(|&byte| byte == b'\n') {
            let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
            let (Some(names), Some(cgroup)) = (fields.next(), fields.next()) else { continue };
            for hierarchy @ Hierarchy { controller, point, .. } in &self.0 {
                if names.split(|&byte| byte == b',').any(|name| name == controller.name())
                    && let Some(inside) = hierarchy.locate(path(cgroup))
                {
                    folders.extend(inside.ancestors().map(|it| (*controller, point.join(it))));
                }
            }
        }
        folders
    }
}

/// The text that names the process's cgroups, or `None` if it is gone.
pub fn membership_of(pid: u32) -> Option<Vec<u8>> {
    std::fs::read(format!("/proc/{pid}/cgroup")).ok()
}

/// The memory limits that the daemon itself is under.
pub fn own_memory_limits() -> Vec<MemoryLimit> {
    let membership = std::fs::read("/proc/self/cgroup").unwrap_or_default();
    read_limits(Hierarchies::find().folders(&membership)).memory
}

fn read_limits(folders: impl IntoIterator<Item = (Controller, PathBuf)>) -> CgroupLimits {
    let mut limits = CgroupLimits::default();
    for (controller, folder) in folders {
        let Ok(stat) = folder.metadata() else { continue };
        let cgroup = Cgroup { id: CgroupId(stat.dev(), stat.ino()), folder };
        match controller {
            Controller::Unified => {
                limits.memory.extend(cgroup.memory());
                limits.reads.extend(cgroup.reads());
            }
            Controller::MemoryV1 => limits.memory.extend(cgroup.memory_v1()),
            Controller::BlkioV1 => limits.reads.extend(cgroup.reads_v1()),
        }
    }
    limits
}

struct Cgroup {
    id: CgroupId,
    folder: PathBuf,
}

impl Cgroup {
    fn memory(&self) -> Option<MemoryLimit> {
        let bytes = ["memory.max", "memory.high"].iter().filter_map(|it| self.number(it)).min()?;
        let cache = sum(&self.text("memory.stat"), ["active_file", "inactive_file"]);
        let held = self.number("memory.current").unwrap_or(0).saturating_sub(cache);
        let hits = sum(&self.text("memory.events.local"), ["max", "high"]);
        Some(MemoryLimit { cgroup: self.id, bytes, room: bytes.saturating_sub(held), hits })
    }

    fn memory_v1(&self) -> Option<MemoryLimit> {
        let bytes = self.number("memory.limit_in_bytes").filter(|&bytes| bytes < UNLIMITED)?;
        let cache = sum(&self.text("memory.stat"), ["total_active_file", "total_inactive_file"]);
        let held = self.number("memory.usage_in_bytes").unwrap_or(0).saturating_sub(cache);
        // Where memory and swap have a common limit, that is the one to be hit first.
        let counters = ["memory.failcnt", "memory.memsw.failcnt"];
        let hits = counters.iter().filter_map(|file| self.number(file)).sum();
        Some(MemoryLimit { cgroup: self.id, bytes, room: bytes.saturating_sub(held), hits })
    }

    /// From lines such as `8:0 rbps=2097152 wbps=max riops=max wiops=max`.
    fn reads(&self) -> Vec<ReadLimit> {
        let max = self.text("io.max");
        let stat = if max.is_empty() { String::new() } else { self.text("io.stat") };
        let mut limits = Vec::new();
        for (device, settings) in by_device(&max) {
            for (unit, setting, counter) in
                [(Unit::Bytes, "rbps=", "rbytes="), (Unit::Requests, "riops=", "rios=")]
            {
                let Some(per_second) = value(settings, setting) else { continue };
                let used = counted(&stat, device, |counters| value(counters, counter));
                limits.push(ReadLimit { cgroup: self.id, device, unit, per_second, used });
            }
        }
        limits
    }

    /// From lines such as `8:0 2097152`, and counters such as `8:0 Read 4096`.
    fn reads_v1(&self) -> Vec<ReadLimit> {
        let mut limits = Vec::new();
        for (unit, setting, counter) in [
            (Unit::Bytes, "read_bps_device", "io_service_bytes_recursive"),
            (Unit::Requests, "read_iops_device", "io_serviced_recursive"),
        ] {
            for (device, rate) in by_device(&self.text(&format!("blkio.throttle.{setting}"))) {
                let Ok(per_second) = rate.parse() else { continue };
                let stat = self.text(&format!("blkio.throttle.{counter}"));
                let used = counted(&stat, device, |line| line.strip_prefix("Read ")?.parse().ok());
                limits.push(ReadLimit { cgroup: self.id, device, unit, per_second, used });
            }
        }
        limits
    }

    /// Empty where the controller is off.
    fn text(&self, file: &str) -> String {
        std::fs::read_to_string(self.folder.join(file)).unwrap_or_default()
    }

    /// `None` for `max`.
    fn number(&self, file: &str) -> Option<u64> {
        self.text(file).trim().parse().ok()
    }
}

fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Adds up the lines of the form `key number` that have these keys.
fn sum(text: &str, keys: [&str; 2]) -> u64 {
    let pairs = text.lines().filter_map(|line| line.split_once(' '));
    pairs.filter(|(key, _)| keys.contains(key)).filter_map(|(_, it)| it.parse::<u64>().ok()).sum()
}

fn by_device(text: &str) -> impl Iterator<Item = (u64, &str)> {
    let pairs = text.lines().filter_map(|line| line.split_once(' '));
    pairs.filter_map(|(device, rest)| Some((parse_device(device)?, rest)))
}

fn counted(stat: &str, device: u64, pick: impl Fn(&str) -> Option<u64>) -> u64 {
    by_device(stat).filter(|line| line.0 == device).find_map(|line| pick(line.1)).unwrap_or(0)
}

fn value(words: &str, key: &str) -> Option<u64> {
    words.split(' ').find_map(|word| word.strip_prefix(key)?.parse().ok())
}

#[cfg(test)]
mod tests {
    use rustix::fs::makedev;

    use super::*;

    #[test]
    fn a_pod_finds_the_cgroups_of_other_pods_through_its_hosts_mount() {
        let mount = tempfile::tempdir().unwrap();
        for (cgroup, pid) in [("pods/a/fpd", std::process::id()), ("pods/b/app", 0)] {
            std::fs::create_dir_all(mount.path().join(cgroup)).unwrap();
            let members = mount.path().join(cgroup).join("cgroup.procs");
            std::fs::write(members, format!("{pid}\n")).unwrap();
        }
        let hierarchy = Hierarchy::new(Controller::Unified, "/../../..".as_ref(), mount.path());
        let locate = |cgroup: &str| hierarchy.locate(cgroup.as_ref());
        assert_eq!(locate("/../../b/app"), Some("pods/b/app".into()));
        assert_eq!(locate("/../../../system.slice"), Some("system.slice".into()));
        assert_eq!(locate("/../../../../outside"), None);
    }

    #[test]
    fn the_mount_that_shows_the_most_is_taken_in_whatever_order_they_come() {
        for (kind, options) in [("cgroup2", "rw"), ("cgroup", "rw,memory")] {
            for (host, others) in [
                ("/../../..", ["/", "/../../other/app", "/../../.."]),
                ("/", ["/pods/a/fpd", "/pods", "/"]),
            ] {
                let line = |root, point| format!("9 1 0:9 {root} {point} ro - {kind} x {options}");
                let copies = others.map(|root| line(root, "/absent/container/cgroup"));
                for position in 0..=copies.len() {
                    let mut lines = copies.to_vec();
                    lines.insert(position, line(host, "/absent/cgroup"));
                    let Hierarchies(found) = Hierarchies::among(lines.join("\n").as_bytes());
                    assert_eq!(found[0].point, Path::new("/absent/cgroup"), "{lines:#?}");
                }
            }
        }
    }

    #[test]
    fn limits_are_found_on_ancestors_and_the_lower_of_max_and_high_counts() {
        let mount = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(mount.path().join("pod/app:1")).unwrap();
        for (file, text) in [
            ("pod/app:1/memory.max", "max\n"),
            ("pod/memory.max", "9000\n"),
            ("pod/memory.high", "8000\n"),
            ("pod/memory.current", "5000\n"),
            ("pod/memory.stat", "anon 1\nfile 4500\ninactive_file 3000\nactive_file 1000\n"),
            ("pod/io.max", "8:0 rbps=max wbps=5 riops=70 wiops=max\n"),
            ("pod/io.stat", "8:16 rbytes=1 rios=2\n8:0 rbytes=3 wbytes=0 rios=4 wios=0\n"),
        ] {
            std::fs::write(mount.path().join(file), text).unwrap();
        }
        let unified = Hierarchy::new(Controller::Unified, "/node".as_ref(), mount.path());

        let folders = Hierarchies(vec![unified]).folders(b"4:memory:/x\n0::/node/pod/app:1\n");
        let limits = read_limits(folders);

        let cgroup = limits.memory[0].cgroup;
        assert_eq!(limits.memory, [MemoryLimit { cgroup, bytes: 8000, room: 7000, hits: 0 }]);
        let device = makedev(8, 0);
        let requests = ReadLimit { cgroup, device, unit: Unit::Requests, per_second: 70, used: 4 };
        assert_eq!(limits.reads, [requests]);
    }
}
