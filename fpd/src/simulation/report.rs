//! The results of a simulation. The field names are those of the JSON.

use foldhash::HashSet;
use serde::Serialize;

use super::DiskModel;
use super::files::NodeId;
use super::script::{ASSUMED_GAP, ASSUMED_HEAD, ASSUMED_SIZE};
use crate::text::size;

#[derive(Serialize)]
pub struct Simulation {
    pub disk: DiskModel,
    pub warm_seconds: f64,
    pub cold_seconds: f64,
    pub cold_read_bytes: u64,
    pub cold_requests: u64,
    pub policies: Vec<PolicyResult>,
    /// Only with a given model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<ModelResult>,
    pub assumptions: Vec<String>,
    /// The same trace at other latencies.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sweep: Vec<SweepPoint>,
}

#[derive(Serialize)]
pub struct PolicyResult {
    pub name: String,
    pub seconds: f64,
    /// The share of the time by which the cold run exceeds the warm one. None if it does not.
    pub share_removed: Option<f64>,
    /// All that the disk read, whoever asked.
    pub read_bytes: u64,
    pub requests: u64,
    pub prefetched_bytes: u64,
    /// What the daemon's CPU time grows with.
    pub worker_turns: u64,
    pub events: u64,
    pub votes: u64,
    pub awake_seconds: f64,
}

#[derive(Serialize)]
pub struct SweepPoint {
    pub latency_seconds: f64,
    pub cold_seconds: f64,
    pub policies: Vec<PolicyResult>,
}

/// What the processes still had to read themselves.
#[derive(Serialize)]
pub struct ModelResult {
    pub jobs: usize,
    pub missed_files: usize,
    pub waited_seconds: f64,
    /// The files that were waited for the longest.
    pub misses: Vec<MissedFile>,
}

#[derive(Serialize)]
pub struct MissedFile {
    pub path: String,
    pub waited_seconds: f64,
    pub reason: MissReason,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MissReason {
    NotInModel,
    NotPlanned,
    OtherPages,
    TooLate,
}

impl MissReason {
    pub fn describe(self) -> &'static str {
        match self {
            Self::NotInModel => "not in the model",
            Self::NotPlanned => "not planned for this launch",
            Self::OtherPages => "other pages were planned",
            Self::TooLate => "planned, but not read in time",
        }
    }
}

/// What the trace does not tell.
#[derive(Default)]
pub struct Assumptions {
    pub lacks_times: bool,
    pub lacks_waits: bool,
    pub has_gaps: bool,
    pub unsized_files: HashSet<NodeId>,
    pub untouched_files: HashSet<NodeId>,
    pub processes_without_exec: usize,
}

impl Assumptions {
    pub fn sentences(&self) -> Vec<String> {
        let (sizes, touches) = (self.unsized_files.len(), self.untouched_files.len());
        let execs = self.processes_without_exec;
        #[rustfmt::skip]
        let all = [
            (self.lacks_times, format!("The trace has no times. Each event is taken to follow the last by {ASSUMED_GAP:?}.")),
            (self.lacks_waits && !self.lacks_times, "The trace has no waits. It is taken to be of a warm run, whose gaps are all CPU time.".into()),
            (self.has_gaps, "Events were lost, or the probes slept. What is missing is taken to need no disk.".into()),
            (sizes > 0, format!("Files with no size in the trace ({sizes}) are taken to have {} each.", size(ASSUMED_SIZE))),
            (touches > 0, format!("Files whose used pages the trace does not show ({touches}) are taken to be read in order when opened, up to {}.", size(ASSUMED_HEAD))),
            (execs > 0, format!("Processes with no exec in the trace ({execs}) are taken to start at their first open, as a program that has their name.")),
        ];
        all.into_iter().filter_map(|(holds, sentence)| holds.then_some(sentence)).collect()
    }
}
