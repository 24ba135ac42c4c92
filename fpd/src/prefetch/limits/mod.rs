//! Holds reading to the configured rate, and to the limits of the cgroups that it is done for.
//!
//! The kernel charges pages and I/O to whoever reads, which is the daemon. A helper inside the
//! launch's cgroup would count against its `pids.max` and keep it from being removed. So the daemon
//! reads the limits, and keeps to them itself.

mod memory;
mod rate;
mod window;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::admission::JobOfUser;
use super::sys::cgroup::{CgroupId, CgroupLimits, Hierarchies, ReadLimit, membership_of};
use super::sys::credentials::Credentials;
use super::sys::disk::Disk;
use super::{Requester, Skip};
use crate::clock::Moment;
use crate::engine::{PageRange, PageSet};
use crate::predict::FileId;
use memory::MemoryShares;
use rate::Rates;
use window::WindowPieces;
pub use window::{Refused, WindowPiece};

/// A launch's cgroups are read again after this long: limits change, and processes are moved.
const REFRESH: Duration = Duration::from_millis(100);

const LAUNCHERS: usize = 256;

/// What is known of one launch's cgroups. Work that belongs to no process has none.
#[derive(Default)]
pub struct LaunchLimits {
    /// The cgroups that it was in at its first batch.
    first_membership: OnceLock<Option<Vec<u8>>>,
    /// They are read only once the launch is found to need something.
    last_read: Mutex<Option<(Moment, Arc<CgroupLimits>)>>,
    /// Its latest use of pages, from when a memory limit first refused it some.
    pub in_use: Mutex<Option<(FileId, PageRange)>>,
}

impl LaunchLimits {
    /// Its cgroups whose memory cannot hold so many bytes, as of the latest reading.
    pub fn too_small_for(&self, bytes: u64) -> Vec<CgroupId> {
        let last_read = self.last_read.lock();
        let limits = last_read.iter().flat_map(|(_, limits)| &limits.memory);
        limits.filter(|limit| bytes > limit.room).map(|limit| limit.cgroup).collect()
    }

    /// All that have a memory limit.
    pub fn with_memory_limits(&self) -> Vec<CgroupId> {
        self.too_small_for(u64::MAX)
    }
}

pub enum Verdict {
    /// These pages may be read now. They are the first of those that were asked for.
    Read(PageSet),
    WaitUntil(Moment),
}

pub struct Limiter {
    hierarchies: OnceLock<Hierarchies>,
    accounts: Mutex<(Rates, MemoryShares)>,
    pub window: Mutex<WindowPieces>,
    /// For each job that starts programs in other cgroups than its own, their latest limits.
    launchers: Mutex<LruCache<JobOfUser, CgroupLimits>>,
}

impl Default for Limiter {
    fn default() -> Self {
        Self {
            hierarchies: OnceLock::new(),
            accounts: Mutex::default(),
            window: Mutex::default(),
            launchers: Mutex::new(LruCache::new(LAUNCHERS)),
        }
    }
}

impl Limiter {
    /// A plan takes in the programs that its launch will start. A launcher such as `systemd-run
    /// --scope` confines those only later, so its next plans are held to their limits too.
    pub fn note_launch(&self, requester: &Requester) {
        let first_membership = &requester.limits.first_membership;
        if requester.actor.pid == 0 || first_membership.get().is_some() {
            return;
        }
        let Some(own) = first_membership.get_or_init(|| membership_of(requester.actor.pid)) else {
            return;
        };
        for launcher in requester.launchers.iter().filter_map(Weak::upgrade) {
            if matches!(launcher.limits.first_membership.get(), Some(Some(theirs)) if theirs != own)
            {
                let limits = self.hierarchies().limits_of(own);
                self.launchers.lock().insert((&launcher.actor).into(), limits);
            }
        }
    }

    /// Charges what it allows to all limits, or else to none.
    pub fn admit(
        &self,
        requester: &Requester,
        disk: &Disk,
        file: FileId,
        pages: &PageSet,
        bytes_per_second: u64,
        now: Moment,
    ) -> Result<Verdict, Skip> {
        let limits = self.limits_of(requester, now);
        // Where the disk is not known, a limit on any disk may be meant for it.
        let applies =
            |limit: &&ReadLimit| disk.devices.is_empty() || disk.devices.contains(&limit.device);
        let reads: Vec<&ReadLimit> = limits.reads.iter().filter(applies).collect();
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

    /// These pages of the piece have left the cache, and no longer count against its cgroups.
    pub fn release(&self, piece: &WindowPiece, gone: &PageSet) {
        self.accounts.lock().1.release(&piece.cgroups, piece.file, gone);
    }

    fn limits_of(&self, requester: &Requester, now: Moment) -> Arc<CgroupLimits> {
        let LaunchLimits { first_membership, last_read, .. } = &requester.limits;
        let Some(Some(first_membership)) = first_membership.get() else { return Arc::default() };
        let mut last_read = last_read.lock();
        if let Some((_, limits)) = last_read.as_ref().filter(|(at, _)| now - *at < REFRESH) {
            return limits.clone();
        }
        // The worker has the user's credentials, and a cgroup's folder may be closed to them.
        let _ = Credentials::of(0, 0).assume();
        // A launch can outlive its first process.
        let membership = membership_of(requester.actor.pid);
        let mut limits =
            self.hierarchies().limits_of(membership.as_ref().unwrap_or(first_membership));
        if let Some(of_children) = self.launchers.lock().get(&(&requester.actor).into()) {
            limits.add(of_children);
        }
        last_read.insert((now, Arc::new(limits))).1.clone()
    }

    fn hierarchies(&self) -> &Hierarchies {
        self.hierarchies.get_or_init(Hierarchies::find)
    }
}
