//! What procfs and sysfs say of the machine as a whole.

use std::path::Path;
use std::time::Duration;

use procfs::{Current, Meminfo, MemoryPressure, Uptime};

use crate::engine::digest;

#[derive(Clone, Copy)]
pub struct Memory {
    pub total: u64,
    pub available: u64,
    /// Can be used without evicting anything.
    pub free: u64,
}

pub fn memory() -> Option<Memory> {
    let info = Meminfo::current().ok()?;
    Some(Memory { total: info.mem_total, available: info.mem_available?, free: info.mem_free })
}

/// Running totals of the bytes that the kernel has reclaimed.
#[derive(Clone, Copy, Default)]
pub struct Reclaimed {
    /// Because the machine, or one of its nodes, was short.
    pub for_machine: u64,
    /// All reclaim, including what was taken from cgroups at their own limits.
    pub in_all: u64,
}

pub fn reclaimed() -> Reclaimed {
    reclaimed_in(&std::fs::read_to_string("/proc/vmstat").unwrap_or_default(), procfs::page_size())
}

/// Since Linux 7, `pgsteal_direct` counts a cgroup's reclaim too. Only the machine's own direct
/// reclaim counts as an `allocstall`, and each of those is for this many pages.
const PAGES_PER_STALL: u64 = 32;

fn reclaimed_in(vmstat: &str, page_size: u64) -> Reclaimed {
    let sum = |prefix: &str| {
        let lines = vmstat.lines().filter_map(|line| line.split_once(' '));
        let counts = lines.filter(|(key, _)| key.starts_with(prefix));
        counts.flat_map(|(_, count)| count.parse()).fold(0, u64::saturating_add)
    };
    let bytes = |a: u64, b: u64| a.saturating_add(b).saturating_mul(page_size);
    Reclaimed {
        for_machine: bytes(
            sum("pgsteal_kswapd"),
            sum("allocstall").saturating_mul(PAGES_PER_STALL),
        ),
        in_all: bytes(sum("pgsteal_anon"), sum("pgsteal_file")),
    }
}

/// The share of the last ten seconds in which some task was stalled on memory, in percent.
pub fn memory_pressure() -> f64 {
    MemoryPressure::current().map_or(0.0, |pressure| pressure.some.avg10.into())
}

/// How long ago the kernel started, and a number that differs from boot to boot.
pub fn boot() -> Option<(Duration, u32)> {
    let id = std::fs::read("/proc/sys/kernel/random/boot_id").ok()?;
    Some((Uptime::current().ok()?.uptime_duration(), digest(&[&id])))
}

/// This asks the firmware, which can take long.
pub fn on_battery() -> bool {
    discharges(Path::new("/sys/class/power_supply"))
}

fn discharges(supplies: &Path) -> bool {
    std::fs::read_dir(supplies).into_iter().flatten().flatten().any(|supply| {
        let says = |file: &str, word: &str| {
            std::fs::read_to_string(supply.path().join(file)).is_ok_and(|text| text.trim() == word)
        };
        // A mouse's battery has the scope `Device`.
        (says("type", "Battery") || says("type", "UPS"))
            && !says("scope", "Device")
            && says("status", "Discharging")
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_cgroups_direct_reclaim_is_not_the_machines() {
        let vmstat = "allocstall_normal 1\nallocstall_movable 2\npgsteal_kswapd 4\n\
                      pgsteal_direct 9096\npgsteal_anon 100\npgsteal_file 9000\n";
        let reclaimed = super::reclaimed_in(vmstat, 1);
        assert_eq!((reclaimed.for_machine, reclaimed.in_all), (100, 9100));
    }

    #[test]
    fn only_a_discharging_battery_of_the_machine_itself_counts() {
        for (status, scope, expected) in [
            ("Discharging", "System", true),
            ("Charging", "System", false),
            ("Discharging", "Device", false),
        ] {
            let sys = tempfile::tempdir().unwrap();
            std::fs::create_dir(sys.path().join("BAT0")).unwrap();
            for (file, text) in [("type", "Battery"), ("status", status), ("scope", scope)] {
                std::fs::write(sys.path().join("BAT0").join(file), format!("{text}\n")).unwrap();
            }
            assert_eq!(super::discharges(sys.path()), expected, "{status} {scope}");
        }
    }
}
