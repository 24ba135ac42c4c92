//! The readings of the machine that may be slow. They are taken while events flow on.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use parking_lot::Mutex;

use crate::clock::{self, Moment};
use crate::daemon::event_loop::EventLoop;
use crate::prefetch::{Activity, own_memory_limits};
use crate::text::size;

/// A shorter interval says little, since the kernel counts busy time in ticks.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(500);
/// So much must have been evicted before the daemon's own limit is suspected.
const NOTABLE_EVICTION: u64 = 1 << 20;
/// The limit is reported for this long after it last evicted something.
const REPORTED_FOR: Duration = Duration::from_secs(3600);

/// Finds the disks that untraced work keeps busy, such as a database or a backup. fpd shares those as
/// it does with a launch that waits.
#[derive(Default)]
pub struct DiskMonitor {
    activity: Activity,
    sampled: Option<Moment>,
}

impl DiskMonitor {
    pub fn sample(&mut self, event_loop: &Mutex<EventLoop>) {
        if self.sampled.is_some_and(|at| clock::now() - at < SHORTEST_SAMPLE) {
            return;
        }
        self.activity.sample();
        let now = clock::now();
        let since = self.sampled.replace(now).unwrap_or(now);
        let core = &mut event_loop.lock().core;
        let limit = core.config.guard.io_pressure_percent.0 / 100.0;
        for (_, disk) in core.prefetcher.disks().all() {
            let disk = &mut *disk.lock();
            // It stays below 1, so that a limit of 100 turns this off.
            let busy = self.activity.busiest(|name| disk.members.contains(name)).min(0.999);
            // While fpd or a launch is reading too, a busy disk tells nothing of the others.
            if busy < limit || disk.traffic.was_unused(since, now) {
                disk.traffic.has_other_work = busy >= limit;
            }
        }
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
