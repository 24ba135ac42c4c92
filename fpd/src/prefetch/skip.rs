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
    pub fn name(self) -> &'static str {
        match self {
            Self::Dropped => "dropped",
            Self::Paused => "paused",
            Self::BackedOff => "backed_off",
            Self::QueueFull => "queue_full",
            Self::Budget => "budget",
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
