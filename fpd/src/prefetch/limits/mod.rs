//! Holds reading to the configured rate, and to the limits of the cgroups that it is done for.
//!
//! The kernel charges pages and I/O to whoever reads, which is the daemon. A helper inside the
//! launch's cgroup would count against its `pids.max` and keep it from being removed. So the daemon
//! reads the limits, and keeps to them itself.

mod memory;
mod rate;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::sys::cgroup::{CgroupLimits, Hierarchies, ReadLimit};
use super::sys::credentials::Credentials;
use super::sys::disk::Disk;
use super::{Requester, Skip};
use crate::engine::PageSet;
use crate::predict::FileId;
use memory::MemoryShares;
use rate::Rates;

/// A launch's cgroups are read again after this long: limits change, and processes are moved.
const REFRESH: Duration = Duration::from_millis(100);

/// The limits of one launch's cgroups. They are read only once it is found to need something.
pub struct LaunchLimits {
    /// 0 for work that belongs to no process.
    pid: u32,
    last_read: Mutex<Option<(Instant, Arc<CgroupLimits>)>>,
}

impl LaunchLimits {
    pub fn of(pid: u32) -> Self {
        Self { pid, last_read: Mutex::default() }
    }
}

pub enum Verdict {
    /// These pages may be read now. They are the first of those that were asked for.
    Read(PageSet),
    WaitUntil(Instant),
}

#[derive(Default)]
pub struct Limiter {
    hierarchies: OnceLock<Hierarchies>,
    accounts: Mutex<(Rates, MemoryShares)>,
}

impl Limiter {
    /// Charges what it allows to all limits, or else to none.
    pub fn admit(
        &self,
        requester: &Requester,
        disk: &Disk,
        file: FileId,
        pages: &PageSet,
        bytes_per_second: u64,
    ) -> Result<Verdict, Skip> {
        let limits = self.limits_of(&requester.limits);
        // Where the disk is not known, a limit on any disk may be meant for it.
        let applies =
            |limit: &&ReadLimit| disk.devices.is_empty() || disk.devices.contains(&limit.device);
        let reads: Vec<&ReadLimit> = limits.reads.iter().filter(applies).collect();
        let now = Instant::now();
        let (rates, shares) = &mut *self.accounts.lock();
        if let Some(debt) = rates.debt(bytes_per_second, &reads, now) {
            return Ok(Verdict::WaitUntil(now + debt.min(REFRESH)));
        }
        let pages = rate::affordable(pages, &reads, disk.chunk_pages);
        requester.budget.take(pages.bytes())?;
        if !shares.take(&limits.memory, requester.planned_bytes(), file, &pages, now) {
            requester.budget.give_back(pages.bytes());
            return Err(Skip::MemoryLimit);
        }
        rates.take(&reads, &pages, disk.chunk_pages);
        Ok(Verdict::Read(pages))
    }

    fn limits_of(&self, launch: &LaunchLimits) -> Arc<CgroupLimits> {
        let mut last_read = launch.last_read.lock();
        let known = last_read.as_ref().map(|(_, limits)| limits.clone());
        if launch.pid == 0 || last_read.as_ref().is_some_and(|(at, _)| at.elapsed() < REFRESH) {
            return known.unwrap_or_default();
        }
        // The worker has the user's credentials, and a cgroup's folder may be closed to them.
        let _ = Credentials::of(0, 0).assume();
        let found = self.hierarchies.get_or_init(Hierarchies::find).limits_of(launch.pid);
        // A launch can outlive its first process.
        let limits = found.map(Arc::new).or(known).unwrap_or_default();
        *last_read = Some((Instant::now(), limits.clone()));
        limits
    }
}
