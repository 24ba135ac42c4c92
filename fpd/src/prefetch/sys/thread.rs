//! The calling thread's use of the disks, and its waiting for a processor.

use nix::sys::resource::{UsageWho, getrusage};
use procfs::{Current, LoadAverage};
use std::sync::LazyLock;
use std::time::Duration;

const SECTOR: u64 = 512;
/// No filesystem reads its metadata in smaller blocks.
const SMALLEST_BLOCK: u64 = 1024;

/// Running totals.
#[derive(Clone, Copy, Default)]
pub struct DiskUsage {
    read_bytes: u64,
    sleeps: u64,
}

impl DiskUsage {
    pub fn now() -> Self {
        getrusage(UsageWho::RUSAGE_THREAD).map_or(Self::default(), |usage| Self {
            read_bytes: usage.block_reads() as u64 * SECTOR,
            sleeps: usage.voluntary_context_switches() as u64,
        })
    }

    /// The bytes that the thread has read from disks since, and how often it waited for them.
    pub fn reads_since(self) -> (u64, u32) {
        let now = Self::now();
        let bytes = now.read_bytes.saturating_sub(self.read_bytes);
        let waits = now.sleeps.saturating_sub(self.sleeps).min(bytes / SMALLEST_BLOCK);
        (bytes, waits as u32)
    }
}

/// The running total of the time for which the thread was ready, but had no processor.
pub fn run_delay() -> Duration {
    let stat = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    Duration::from_nanos(stat.split(' ').nth(1).and_then(|it| it.parse().ok()).unwrap_or(0))
}

/// Whether so many threads wait for a processor that another would only wait too.
pub fn processors_are_overloaded() -> bool {
    static PROCESSORS: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    LoadAverage::current().is_ok_and(|load| load.cur as usize > 4 * *PROCESSORS + 8)
}

/// Sets the calling thread's I/O priority to the idle class, or back to the default.
pub fn set_idle_priority(idle: bool) {
    const WHO_PROCESS: libc::c_int = 1;
    const CLASS_IDLE: libc::c_int = 3 << 13;
    // SAFETY: the call takes only integers.
    unsafe {
        libc::syscall(libc::SYS_ioprio_set, WHO_PROCESS, 0, if idle { CLASS_IDLE } else { 0 })
    };
}
