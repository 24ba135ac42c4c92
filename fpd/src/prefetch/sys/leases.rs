//! Which files have a write lease. Opening one would break it, even with `O_NONBLOCK`.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::makedev;

use super::mounts::Mount;

/// Nothing tells us when a lease ends, so a list with leases in it is trusted only this long.
const TRUSTED: Duration = Duration::from_secs(1);
/// The probe fires just before a lease is listed, so a list this close to it may lack that one.
const SETTLING: Duration = Duration::from_millis(20);

/// Reading `/proc/locks` waits for an RCU grace period, so it is read only when it may have changed.
#[derive(Default)]
pub struct Leases {
    /// The probes' count of leases taken.
    pub counter: OnceLock<Box<dyn Fn() -> Option<u32> + Send + Sync>>,
    list: Mutex<Option<List>>,
}

struct List {
    count: Option<u32>,
    read_at: Instant,
    settled: bool,
    files: Arc<LeasedFiles>,
}

/// The inode number and the device of each, in order.
#[derive(Debug, Default, PartialEq)]
pub struct LeasedFiles(Vec<(u64, u64)>);

impl LeasedFiles {
    /// The inode numbers that must not be opened on this mount, in order. `layers` has the devices
    /// under an overlay, as far as they are known.
    ///
    /// The device is the mount's, as in `/proc/locks`: `stat` gives another on btrfs and overlayfs.
    /// Where an open may reach a filesystem that is not known, any device counts.
    pub fn on(&self, mount: &Mount, layers: &[u64]) -> Vec<u64> {
        let is_known = match mount.kind.as_str() {
            "overlay" => !layers.is_empty(),
            "unlisted" => false,
            _ => mount.is_local(),
        };
        let is_here = |device: &u64| !is_known || *device == mount.dev || layers.contains(device);
        self.0.iter().filter(|(_, device)| is_here(device)).map(|&(inode, _)| inode).collect()
    }
}

impl Leases {
    pub fn list(&self) -> Arc<LeasedFiles> {
        let count = self.counter.get().and_then(|counter| counter());
        let mut list = self.list.lock();
        if let Some(list) = list.as_ref().filter(|list| list.count == count) {
            let lasting = list.settled && list.files.0.is_empty() && count.is_some();
            if lasting || list.read_at.elapsed() < if list.settled { TRUSTED } else { SETTLING } {
                return list.files.clone();
            }
        }
        let settled = list.as_ref().is_none_or(|list| list.count == count || list.count.is_none());
        let files = Arc::new(leased(&std::fs::read_to_string("/proc/locks").unwrap_or_default()));
        *list = Some(List { count, read_at: Instant::now(), settled, files: files.clone() });
        files
    }
}

/// A lease that is being broken shows the mode that it is going to, so it counts too.
fn leased(locks: &str) -> LeasedFiles {
    let file = |line: &str| match *line.split_whitespace().collect::<Vec<_>>() {
        [_, "LEASE" | "DELEG", state, mode, _, file, ..]
            if state != "ACTIVE" || mode == "WRITE" =>
        {
            let [major, minor, inode] = *file.split(':').collect::<Vec<_>>() else { return None };
            let [major, minor] = [major, minor].map(|hex| u32::from_str_radix(hex, 16).ok());
            Some((inode.parse().ok()?, makedev(major?, minor?)))
        }
        _ => None,
    };
    let mut files: Vec<(u64, u64)> = locks.lines().filter_map(file).collect();
    files.sort_unstable();
    LeasedFiles(files)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::MountRules;
    use crate::prefetch::sys::mounts::Mounts;

    #[test]
    fn write_leases_and_breaking_ones_count_on_their_own_filesystem_and_its_overlays() {
        let locks = "1: LEASE  ACTIVE    WRITE 70 fe:00:31 0 EOF\n2: LEASE  ACTIVE    READ 70 fe:00:32 0 EOF\n\
                     3: POSIX  ADVISORY  WRITE 70 fe:00:33 0 EOF\n4: DELEG  BREAKING  READ 9 00:2a:7 0 EOF\n";
        let mounts = Mounts::listed(
            b"1 0 254:0 / / rw - ext4 /dev/vda rw\n2 1 0:42 / /btrfs rw - btrfs /dev/vdb rw
3 1 7:1 / /other rw - ext4 /dev/loop1 rw\n4 1 0:50 / /o rw - overlay o lowerdir=/a:/b",
        );
        let on = |path: &[u8], layers: &[u64]| {
            leased(locks).on(mounts.locate(path, &MountRules::default()).unwrap().mount, layers)
        };
        assert_eq!(
            [on(b"/f", &[]), on(b"/btrfs/f", &[]), on(b"/other/f", &[])],
            [&[31][..], &[7], &[]]
        );
        assert_eq!([on(b"/o/f", &[makedev(254, 0)]), on(b"/o/f", &[])], [&[31][..], &[7, 31]]);
    }
}
