//! The daemon's account of itself: what `fpd status --json` prints.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::container_names::ContainerNames;
use crate::engine;
use crate::prefetch::{DiskRecord, Tally, Times};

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
    #[serde(flatten)]
    pub savings: Savings,
    /// The same over the life of the model.
    pub lifetime: Savings,
    #[serde(flatten)]
    pub waiting: Waiting,
    /// How many launches waited and were not helped, by the reason.
    pub unhelped: BTreeMap<String, u64>,
    #[serde(flatten)]
    pub bytes: Bytes,
    /// The same bytes, by what asked for them.
    pub sources: Vec<SourceStatus>,
    /// The disks that have been measured and are in use. Network and FUSE mounts are left out.
    pub disks: Vec<DiskStatus>,
    /// The part of `wasted_bytes` that was evicted before its use.
    pub evicted_bytes: u64,
    /// The part of `prefetched_bytes` that was read at boot, in idle time or by `fpd warm`.
    pub warmed_bytes: u64,
    /// Requests that wait for a worker or are being served.
    pub queued: u64,
    /// Requests that were not served, by reason.
    pub skipped: BTreeMap<String, u64>,
    /// Why nothing is being read, if so.
    pub paused: Option<String>,
    /// Why reading on some disk is slowed down, if so.
    pub yielding: Option<String>,
    /// What idle warming is doing or waiting for.
    pub idle: String,
    /// Why the last reload, save or recording failed, until one succeeds.
    pub problems: Vec<String>,
    /// Network and FUSE mounts on which prefetching has stopped. Only root is told their paths.
    pub stopped_mounts: Vec<StoppedMount>,
    /// The jobs with the most time saved, and those that are backed off. Users other than root see only their own.
    pub jobs: Vec<JobStatus>,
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
    #[serde(flatten)]
    pub bytes: Bytes,
    /// Whether any of its jobs is.
    pub backed_off: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Savings {
    pub launches_helped: u64,
    /// An estimate.
    pub saved_seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Waiting {
    /// Measured, for the launches that got help or needed it.
    pub waited_seconds: f64,
    /// An estimate of how much longer than without fpd some of them waited.
    pub lost_seconds: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceStatus {
    pub source: String,
    #[serde(flatten)]
    pub bytes: Bytes,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskStatus {
    /// The kernel's name, such as `vda`. The disks of a RAID set or a logical volume are joined by `+`.
    pub disk: String,
    #[serde(flatten)]
    pub record: DiskRecord,
    /// Work that is not traced keeps it busy.
    pub has_other_work: bool,
}

/// What was read ahead, and what became of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Bytes {
    /// Not cached until fpd asked for them. Those that are none of the next three still wait for
    /// their launch.
    #[serde(rename = "prefetched_bytes")]
    pub prefetched: u64,
    #[serde(rename = "useful_bytes")]
    pub useful: u64,
    #[serde(rename = "wasted_bytes")]
    pub wasted: u64,
    /// Their files were opened, but what was read of them could not be seen.
    #[serde(rename = "unobserved_bytes")]
    pub unobserved: u64,
}

/// Counts a launch once its account has closed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct JobStatus {
    pub job: String,
    /// The container or service of its latest launch in this run of the daemon.
    pub unit: Option<String>,
    /// What its runtime calls that container. Only root is told.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<ContainerNames>,
    pub uid: u32,
    #[serde(flatten)]
    pub savings: Savings,
    pub lifetime: Savings,
    #[serde(flatten)]
    pub waiting: Waiting,
    #[serde(flatten)]
    pub bytes: Bytes,
    /// Its prefetches were mostly wasted, so its next launches get none.
    pub backed_off: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StoppedMount {
    pub mount: Option<String>,
    pub reason: String,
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
    /// The files and folders of `model_folders` that cannot be imported, or have no jobs.
    pub bad_models: u64,
}

impl From<engine::Savings> for Savings {
    fn from(savings: engine::Savings) -> Self {
        Self { launches_helped: savings.launches, saved_seconds: savings.seconds }
    }
}

impl From<Times> for Savings {
    fn from(times: Times) -> Self {
        Self { launches_helped: times.launches_helped, saved_seconds: times.saved.as_secs_f64() }
    }
}

impl From<Times> for Waiting {
    fn from(times: Times) -> Self {
        Self { waited_seconds: times.waited.as_secs_f64(), lost_seconds: times.lost.as_secs_f64() }
    }
}

impl From<Tally> for Bytes {
    fn from(Tally { prefetched, useful, wasted, unobserved }: Tally) -> Self {
        Self { prefetched, useful, wasted, unobserved }
    }
}
