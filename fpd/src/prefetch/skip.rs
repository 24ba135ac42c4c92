//! The reasons for which a request is not served.

use serde::{Deserialize, Serialize};

/// Why a request was not served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Skip {
    /// The launch diverged, or the process is gone.
    Dropped,
    Paused,
    BackedOff,
    QueueFull,
    /// Changed files cost more than was planned.
    Budget,
    /// It has to wait for `budget.per_second`, or for a cgroup's limit on reads. It is served later.
    RateLimit,
    /// The launch's cgroup has no memory to spare for it.
    MemoryLimit,
    /// What is read ahead on its mount is lost before the launch can use it.
    NoGain,
    /// Excluded, not opted in, or holding no stored data.
    Filesystem,
    DiskAsleep,
    Missing,
    /// The user may not read it.
    Denied,
    /// A symlink, FIFO, device or socket.
    NotAFile,
    Leased,
    Failed,
}

impl Skip {
    /// Whether a launch may have to wait for pages that were refused for this reason.
    pub fn leaves_pages_unread(self) -> bool {
        !matches!(self, Self::Dropped | Self::Missing | Self::NotAFile)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Dropped => "dropped",
            Self::Paused => "paused",
            Self::BackedOff => "backed_off",
            Self::QueueFull => "queue_full",
            Self::Budget => "budget",
            Self::RateLimit => "rate_limit",
            Self::MemoryLimit => "memory_limit",
            Self::NoGain => "no_gain",
            Self::Filesystem => "filesystem",
            Self::DiskAsleep => "disk_asleep",
            Self::Missing => "missing",
            Self::Denied => "denied",
            Self::NotAFile => "not_a_file",
            Self::Leased => "leased",
            Self::Failed => "failed",
        }
    }
}
