//! The boot, outside the engine. `docs/design/boot.md` describes the steps.
//!
//! `fpd-boot.service` runs [`read_ahead`], as may an initramfs before it, and leaves a [`Report`].
//! A daemon that finds one was
//! started by the boot. It waits for a free CPU, and then looks for what was read before it traced.

mod early;
mod reader;
mod report;

use std::time::Duration;

pub use early::SWITCH as INITRAMFS_SWITCH;
pub use reader::read_ahead;
pub use report::Report;

use super::config::Config;
use crate::prefetch::DiskRecord;

/// A disk that has been waited for less than this in all has not been used enough to tell.
const LEAST_WAIT: Duration = Duration::from_millis(20);

/// Whether the boot's files are worth reading ahead. This goes by records that are made of the
/// current boot alone, since an image is often trained on a fast disk and started on a slow one.
pub fn is_worth_reading(config: &Config) -> bool {
    let any_slow = |disks: Vec<procfs::DiskStat>| {
        disks.iter().any(|disk| is_slow(disk.reads, Duration::from_millis(disk.time_reading)))
    };
    config.boot.on_fast_disks || procfs::diskstats().map_or(true, any_slow)
}

fn is_slow(reads: u64, waited: Duration) -> bool {
    waited >= LEAST_WAIT && DiskRecord::of_totals(reads, waited).is_slow()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_slow_by_its_mean_latency_once_it_has_been_used() {
        let slow = |reads, millis| is_slow(reads, Duration::from_millis(millis));
        assert!(slow(3, 300), "a lazy volume that was just mounted");
        assert!(slow(400, 280), "network storage");
        assert!(!slow(4000, 400), "a local SSD");
        assert!(!slow(0, 0) && !slow(2, 9), "unused disks");
    }
}
