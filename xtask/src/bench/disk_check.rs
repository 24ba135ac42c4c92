//! What a disk really delivers.
//!
//! The slow disks are served by threads of ours. If those took requests one at a time, or ran out
//! of processor, the benchmark would measure them and not fpd.

use std::fs::OpenOptions;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;

use crate::lab::Disk;

pub const PARALLEL_READERS: u64 = 64;
const PAGE: usize = 4096;
const LARGE_READ: usize = 512 << 10;
/// The reads stay within this much of the disk's start.
const SPAN: u64 = 1 << 30;
const DURATION: Duration = Duration::from_millis(700);

#[derive(Serialize)]
pub struct DiskCheck {
    /// Of a page that is read alone.
    pub latency_milliseconds: f64,
    /// Of a page each, from [`PARALLEL_READERS`].
    pub requests_per_second: f64,
    /// In large reads, from as many.
    pub bytes_per_second: f64,
    /// How much of a core our serving threads used, in whichever of those two cost them more.
    pub server_cores: f64,
}

pub fn measure(disk: &Disk) -> Result<DiskCheck> {
    let latency = latency(disk)?;
    let small = load(disk, PARALLEL_READERS, PAGE)?;
    let large = load(disk, PARALLEL_READERS, LARGE_READ)?;
    Ok(DiskCheck {
        latency_milliseconds: latency.as_secs_f64() * 1e3,
        requests_per_second: small.requests_per_second,
        bytes_per_second: large.requests_per_second * LARGE_READ as f64,
        server_cores: small.server_cores.max(large.server_cores),
    })
}

/// Of a page that is read alone, with what our own serving adds.
pub fn latency(disk: &Disk) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(1.0 / load(disk, 1, PAGE)?.requests_per_second)?)
}

struct Load {
    requests_per_second: f64,
    server_cores: f64,
}

/// Has `readers` threads read `bytes` at a time, past the page cache.
fn load(disk: &Disk, readers: u64, bytes: usize) -> Result<Load> {
    let device = OpenOptions::new().read(true).custom_flags(libc::O_DIRECT).open(disk.device())?;
    let cpu_before = cpu_time(ClockId::ProcessCPUTime)?;
    let start = Instant::now();
    let read = |reader: u64| -> Result<(u64, Duration)> {
        let mut memory = vec![0; bytes + PAGE];
        let aligned = memory.as_ptr().align_offset(PAGE);
        let mut requests = 0;
        while start.elapsed() < DURATION {
            // With gaps, so that the kernel merges no two requests.
            let offset = (requests * readers + reader) * 2 * bytes as u64 % SPAN;
            device.read_exact_at(&mut memory[aligned..aligned + bytes], offset)?;
            requests += 1;
        }
        Ok((requests, cpu_time(ClockId::ThreadCPUTime)?))
    };
    let results = thread::scope(|scope| {
        let threads: Vec<_> = (0..readers).map(|it| scope.spawn(move || read(it))).collect();
        let results = threads.into_iter().map(|it| it.join().expect("a reader panicked"));
        results.collect::<Result<Vec<_>>>()
    })?;
    let elapsed = start.elapsed();
    let requests: u64 = results.iter().map(|(requests, _)| requests).sum();
    let readers_cpu: Duration = results.iter().map(|(_, cpu)| cpu).sum();
    let server_cpu = cpu_time(ClockId::ProcessCPUTime)?.saturating_sub(cpu_before + readers_cpu);
    Ok(Load {
        requests_per_second: requests as f64 / elapsed.as_secs_f64(),
        server_cores: server_cpu.div_duration_f64(elapsed),
    })
}

fn cpu_time(clock: ClockId) -> Result<Duration> {
    Ok(clock_gettime(clock).try_into()?)
}
