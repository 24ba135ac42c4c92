//! Which files have a write lease. Opening one would break it, even with `O_NONBLOCK`.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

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
    inodes: Arc<Vec<u64>>,
}

impl Leases {
    /// Inode numbers alone, since `stat` and `/proc/locks` can disagree on the device.
    pub fn inodes(&self) -> Arc<Vec<u64>> {
        let count = self.counter.get().and_then(|counter| counter());
        let mut list = self.list.lock();
        if let Some(list) = list.as_ref().filter(|list| list.count == count) {
            let lasting = list.settled && list.inodes.is_empty() && count.is_some();
            if lasting || list.read_at.elapsed() < if list.settled { TRUSTED } else { SETTLING } {
                return list.inodes.clone();
            }
        }
        let settled = list.as_ref().is_none_or(|list| list.count == count || list.count.is_none());
        let inodes = Arc::new(leased(&std::fs::read_to_string("/proc/locks").unwrap_or_default()));
        *list = Some(List { count, read_at: Instant::now(), settled, inodes: inodes.clone() });
        inodes
    }
}

/// A lease that is being broken shows the mode that it is going to, so it counts too.
fn leased(locks: &str) -> Vec<u64> {
    let inode = |line: &str| match *line.split_whitespace().collect::<Vec<_>>() {
        [_, "LEASE" | "DELEG", state, mode, _, file, ..]
            if state != "ACTIVE" || mode == "WRITE" =>
        {
            file.rsplit(':').next()?.parse().ok()
        }
        _ => None,
    };
    let mut inodes: Vec<u64> = locks.lines().filter_map(inode).collect();
    inodes.sort_unstable();
    inodes
}

#[cfg(test)]
mod tests {
    #[test]
    fn write_leases_and_breaking_ones_are_listed() {
        let locks = "1: LEASE  ACTIVE    WRITE 70 fe:00:31 0 EOF\n2: LEASE  ACTIVE    READ 70 fe:00:32 0 EOF\n\
                     3: POSIX  ADVISORY  WRITE 70 fe:00:33 0 EOF\n4: DELEG  BREAKING  READ 9 00:2a:7 0 EOF\n";
        assert_eq!(super::leased(locks), [7, 31]);
    }
}
