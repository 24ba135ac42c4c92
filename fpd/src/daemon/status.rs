//! The daemon's account of itself: what `fpd status --json` prints.

use serde::{Deserialize, Serialize};

/// Counters run from the daemon's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    pub policy: String,
    pub dry_run: bool,
    /// `system`, or the cgroup's folder.
    pub scope: String,
    /// `fentry` or `tracepoints`.
    pub open_hook: String,
    /// `touches` or `misses`.
    pub page_hook: String,
    /// `awake` or `asleep`: whether the hooks on opens, lookups and touches are attached.
    pub probes: String,
    pub awake_seconds: f64,
    /// From 0 to 1.
    pub awake_share: f64,
    pub probe_wakings: u64,
    pub events: u64,
    pub lost_events: u64,
    pub predictions: u64,
    pub correct_predictions: u64,
    pub predictors: Vec<PredictorStatus>,
    /// Bytes that were not cached until fpd asked for them. Those that are neither useful nor
    /// wasted yet still wait for their launch.
    pub prefetched_bytes: u64,
    pub useful_bytes: u64,
    pub wasted_bytes: u64,
    /// The part of `prefetched_bytes` that was read at boot, in idle time or by `fpd warm`.
    pub warmed_bytes: u64,
    /// Requests that wait for a worker or are being served.
    pub queued: u64,
    /// Requests that were not served, by reason.
    pub skipped: std::collections::BTreeMap<String, u64>,
    /// Why nothing is being read, if so.
    pub paused: Option<String>,
    /// Why reading is slowed down, if so.
    pub yielding: Option<String>,
    /// What idle warming is doing or waiting for.
    pub idle: String,
    /// Why the last reload, save or recording failed, until one succeeds.
    pub problems: Vec<String>,
    /// The programs with the most prefetched bytes. Users other than root see only their own.
    pub programs: Vec<ProgramStatus>,
    pub model: ModelStatus,
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PredictorStatus {
    pub spec: String,
    pub predictions: u64,
    pub correct: u64,
    /// How often it won the vote.
    pub wins: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProgramStatus {
    pub program: String,
    pub uid: u32,
    pub prefetched_bytes: u64,
    pub useful_bytes: u64,
    pub wasted_bytes: u64,
    /// Its prefetches were mostly wasted, so its next launches get none.
    pub backed_off: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ModelStatus {
    pub programs: u64,
    pub runs: u64,
    pub files: u64,
    pub bytes: u64,
    /// Live processes that are being followed.
    pub processes: u64,
    pub saves: u64,
}
