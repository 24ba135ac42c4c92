//! The state of the machine, as a test wants the daemon to see it.
//!
//! Memory, pressure and power belong to the whole machine, which a test must leave alone. So files
//! of our own cover the kernel's, in the test's mount namespace. The guest tests run a machine out
//! of memory for real.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use xtask::lab::Mount;

use crate::lab::{Lab, Result};

const TOTAL_MIB: u64 = 16_384;

pub struct Machine {
    folder: PathBuf,
    _mounts: Vec<Mount>,
}

impl Machine {
    /// Quiet, on mains power, and with memory to spare.
    pub fn cover(lab: &Lab) -> Result<Self> {
        let folder = lab.scratch.join("machine");
        fs::create_dir_all(folder.join("pressure"))?;
        fs::create_dir_all(folder.join("class/power_supply/BAT0"))?;
        fs::write(folder.join("class/power_supply/BAT0/type"), "Battery\n")?;
        let mut machine = Self { folder, _mounts: Vec::new() };
        machine.memory(4096, 4096)?;
        machine.memory_pressure(0)?;
        machine.put("vmstat", "pgsteal_kswapd 0\n")?;
        machine.disk_busy(Duration::ZERO)?;
        machine.on_battery(false)?;
        for real in
            ["/proc/meminfo", "/proc/vmstat", "/proc/pressure", "/proc/diskstats", "/sys/class"]
        {
            let real = Path::new(real);
            let ours = machine.folder.join(real.file_name().unwrap());
            machine._mounts.push(Mount::bind(&ours, real)?);
        }
        Ok(machine)
    }

    pub fn memory(&self, free_mib: u64, available_mib: u64) -> Result<()> {
        let line = |line: &str| match line.split(':').next() {
            Some("MemTotal") => format!("MemTotal: {:12} kB\n", TOTAL_MIB << 10),
            Some("MemFree") => format!("MemFree: {:12} kB\n", free_mib << 10),
            Some("MemAvailable") => format!("MemAvailable: {:12} kB\n", available_mib << 10),
            _ => format!("{line}\n"),
        };
        self.put(
            "meminfo",
            &fs::read_to_string("/proc/meminfo")?.lines().map(line).collect::<String>(),
        )
    }

    pub fn memory_pressure(&self, percent: u32) -> Result<()> {
        let line = format!("avg10={percent:02}.00 avg60=0 avg300=0 total=0");
        self.put("pressure/memory", &format!("some {line}\nfull {line}\n"))
    }

    /// Sets the running total. The disk reads 32 MB in each second of it.
    pub fn disk_busy(&self, total: Duration) -> Result<()> {
        let busy = total.as_millis();
        let sectors = 64 * busy;
        self.put(
            "diskstats",
            &format!("254 0 vda {busy:9} 0 {sectors:12} 0 0 0 0 0 0 {busy:9} 0\n"),
        )
    }

    /// From now on, whoever asks the battery waits until the returned file is dropped.
    pub fn stall_battery(&self) -> Result<File> {
        let path = self.folder.join("class/power_supply/BAT0/type");
        fs::remove_file(&path)?;
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, rustix::fs::Mode::RWXU)?;
        Ok(File::options().read(true).write(true).open(path)?)
    }

    pub fn on_battery(&self, is: bool) -> Result<()> {
        self.put("class/power_supply/BAT0/status", if is { "Discharging" } else { "Charging   " })
    }

    /// In one write of the same length, so that a reader never finds the file empty.
    fn put(&self, name: &str, text: &str) -> Result<()> {
        let mut options = File::options();
        let file = options.write(true).create(true).truncate(false).open(self.folder.join(name))?;
        Ok(file.write_all_at(text.as_bytes(), 0)?)
    }
}
