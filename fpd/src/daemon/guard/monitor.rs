//! The readings of the machine that may be slow. They are taken while events flow on.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::daemon::event_loop::EventLoop;
use crate::daemon::guard::IoReading;
use crate::daemon::guard::machine;
use crate::prefetch::{Activity, own_memory_limits};
use crate::probe::now;
use crate::text::size;

/// A shorter interval says little, since the kernel counts busy time in ticks.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(500);
/// So much must have been evicted before the daemon's own limit is suspected.
const NOTABLE_EVICTION: u64 = 1 << 20;
/// The limit is reported for this long after it last evicted something.
const REPORTED_FOR: Duration = Duration::from_secs(3600);

/// Feeds the I/O guard.
#[derive(Default)]
pub struct DiskMonitor {
    activity: Activity,
    /// By pid: what each cold launch had read at the last sample.
    launches: HashMap<u32, u64>,
    sampled: Option<Instant>,
}

impl DiskMonitor {
    pub fn sample(&mut self, event_loop: &Mutex<EventLoop>) {
        if self.sampled.is_some_and(|at| at.elapsed() < SHORTEST_SAMPLE) {
            return;
        }
        let pids = event_loop.lock().core.starts.cold_launches(now());
        let before = std::mem::take(&mut self.launches);
        let mut launch_bytes = 0;
        for (pid, total) in
            pids.into_iter().filter_map(|it| Some((it, machine::bytes_read_by(it)?)))
        {
            launch_bytes += total.saturating_sub(before.get(&pid).copied().unwrap_or(0));
            self.launches.insert(pid, total);
        }
        let load = self.activity.sample();
        let reading = IoReading { stall: machine::io_stall(), busy: load.busy, bytes: load.bytes };
        let at = *self.sampled.insert(Instant::now());

        let core = &mut event_loop.lock().core;
        core.guard.note_own_reads(launch_bytes);
        core.guard.judge_io(&core.config.guard, reading, at);
        core.check_guard();
    }
}

/// Notices when a memory limit on the daemon evicts what it has read. Pages are charged to whoever
/// reads them, so even a generous limit for the daemon's own memory does that.
#[derive(Default)]
pub struct OwnMemoryLimit {
    /// The ledger's count, and the kernel's count of hits, at the last look.
    evicted: u64,
    hits: u64,
    /// The limit, and when it was last to blame.
    blamed: Option<(u64, Instant)>,
}

impl OwnMemoryLimit {
    /// `evicted` is the running total of the bytes that were evicted before their use.
    pub fn check(&mut self, evicted: u64) -> Result<()> {
        let is_news = evicted >= self.evicted + NOTABLE_EVICTION;
        if is_news || self.blamed.is_some() {
            let limits = own_memory_limits();
            let hits = limits.iter().map(|limit| limit.hits).sum();
            let tightest = limits.iter().filter(|it| it.hits > 0).map(|it| it.bytes).min();
            if is_news {
                if hits != self.hits {
                    self.blamed = tightest.map(|bytes| (bytes, Instant::now()));
                }
                self.evicted = evicted;
                self.hits = hits;
            }
            let still_holds = |&(bytes, at): &(u64, Instant)| {
                tightest == Some(bytes) && at.elapsed() < REPORTED_FOR
            };
            self.blamed = self.blamed.filter(still_holds);
        }
        let Some((limit, _)) = self.blamed else { return Ok(()) };
        bail!(
            "the daemon's own memory limit of {} evicts prefetched pages before they are used; \
             remove MemoryMax= and MemoryHigh= from its unit and its slice",
            size(limit)
        )
    }
}
