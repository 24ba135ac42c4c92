//! Stops a replay with an error before the kernel or the allocator would end it.

use std::path::Path;

use anyhow::{Result, ensure};
use procfs::Current;
use procfs::process::Process;
use rustix::process::{Resource, getrlimit};

use crate::text::size;

/// A replay may fill this share of its memory. The rest is for a table that grows at one stroke.
const USABLE: f64 = 0.75;

/// The memory that a replay may have, in bytes.
pub struct MemoryLimit {
    /// What the machine has available, or its cgroup allows.
    resident: Option<u64>,
    /// What `ulimit -v` allows.
    mapped: Option<u64>,
    /// What `ulimit -d` allows.
    data: Option<u64>,
}

impl MemoryLimit {
    pub fn of_this_process() -> Self {
        let available = procfs::Meminfo::current().ok().and_then(|info| info.mem_available);
        Self {
            resident: available.into_iter().chain(cgroup_limit()).min(),
            mapped: getrlimit(Resource::As).current,
            data: getrlimit(Resource::Data).current,
        }
    }

    pub fn check(&self, files: u64) -> Result<()> {
        let Ok(used) = Process::myself().and_then(|own| own.status()) else { return Ok(()) };
        let limits =
            [(used.vmrss, self.resident), (used.vmsize, self.mapped), (used.vmdata, self.data)];
        for (kib, limit) in limits {
            let (Some(kib), Some(limit)) = (kib, limit) else { continue };
            ensure!(
                (kib * 1024) as f64 <= USABLE * limit as f64,
                "out of memory after {files} distinct files, with {} to use; \
                 replay a part of the trace, or with fewer predictors and studies",
                size(limit)
            );
        }
        Ok(())
    }
}

/// The lowest `memory.max` of our cgroup and those above it.
fn cgroup_limit() -> Option<u64> {
    let cgroups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = cgroups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit = |folder: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(folder).join("memory.max");
        std::fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    Path::new(own).ancestors().filter_map(limit).min()
}
