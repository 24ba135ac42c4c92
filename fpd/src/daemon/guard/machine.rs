//! What procfs and sysfs say of the machine as a whole.

use std::path::Path;
use std::time::Duration;

use procfs::process::Process;
use procfs::{Current, IoPressure, Meminfo, MemoryPressure, Uptime};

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
    /// That, and what was taken from cgroups at their own limits.
    pub in_all: u64,
}

pub fn reclaimed() -> Reclaimed {
    let vmstat = std::fs::read_to_string("/proc/vmstat").unwrap_or_default();
    let bytes = |keys: [&str; 2]| {
        let lines = vmstat.lines().filter_map(|line| line.split_once(' '));
        let pages =
            lines.filter(|(key, _)| keys.contains(key)).flat_map(|(_, it)| it.parse::<u64>());
        pages.sum::<u64>().saturating_mul(procfs::page_size())
    };
    Reclaimed {
        for_machine: bytes(["pgsteal_kswapd", "pgsteal_direct"]),
        in_all: bytes(["pgsteal_anon", "pgsteal_file"]),
    }
}

/// The running total of the bytes that a process has read from disks.
pub fn bytes_read_by(pid: u32) -> Option<u64> {
    Some(Process::new(pid.cast_signed()).ok()?.io().ok()?.read_bytes)
}

/// The share of the last ten seconds in which some task was stalled on memory, in percent.
pub fn memory_pressure() -> f64 {
    MemoryPressure::current().map_or(0.0, |pressure| pressure.some.avg10.into())
}

pub fn io_stall() -> Duration {
    Duration::from_micros(IoPressure::current().map_or(0, |pressure| pressure.some.total))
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
