//! The lines of `fpd tail --json`.

use serde::{Deserialize, Serialize};

use super::status::Bytes;
use crate::container_names::ContainerNames;
use crate::engine::{Actor, Decision};
use crate::prefetch::Statement;
use crate::text::escape;

/// One line. Names are escaped by [`escape`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub ts: u64,
    pub pid: u32,
    pub uid: u32,
    pub program: String,
    pub comm: String,
    /// The container or service that the process runs in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// What that container's runtime calls it. Only root is told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub names: Option<ContainerNames>,
    #[serde(flatten)]
    pub what: What,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum What {
    /// After `trigger`, the vote went to `path`.
    Prediction { id: u64, trigger: String, path: String, predictor: String, weight: f32 },
    /// Whether the process's next reference was the one of prediction `id`.
    Outcome { id: u64, path: String, used: bool },
    /// After `trigger`, the planner looked this far ahead.
    Plan { trigger: String, predictor: String, weight: f32, requests: u64, bytes: u64 },
    /// These bytes of `path` were not cached, and the kernel was asked to read them.
    Prefetch {
        path: String,
        bytes: u64,
        #[serde(default)]
        source: String,
    },
    /// A launch that got help, or needed it, has ended.
    Launch(LaunchReport),
    /// The reader was too slow, and missed this many lines.
    Dropped { lines: u64 },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LaunchReport {
    pub job: String,
    pub seconds: f64,
    #[serde(flatten)]
    pub bytes: Bytes,
    /// Measured.
    pub waited_seconds: f64,
    /// Estimates, of which one is 0.
    pub saved_seconds: f64,
    pub lost_seconds: f64,
    /// It was spared a real share of its wait.
    pub helped: bool,
    /// Why it still waited, if it did.
    pub reason: Option<String>,
    /// Why some or all of its requests were refused.
    pub skipped: Option<String>,
}

impl From<&Statement> for What {
    fn from(statement: &Statement) -> Self {
        Self::Launch(LaunchReport {
            job: job_name(&statement.actor),
            seconds: statement.duration.as_secs_f64(),
            bytes: statement.tally.into(),
            saved_seconds: statement.saved.as_secs_f64(),
            waited_seconds: statement.waited.as_secs_f64(),
            lost_seconds: statement.lost.as_secs_f64(),
            helped: statement.helped,
            reason: statement.reason.map(|reason| reason.name().into()),
            skipped: statement.refusal.map(|reason| reason.name().into()),
        })
    }
}

/// A launch that resembles no job yet goes by the name of its process.
pub fn job_name(actor: &Actor) -> String {
    escape(if actor.job_name.is_empty() { actor.comm.as_bytes() } else { &actor.job_name })
}

pub fn unit(actor: &Actor) -> Option<String> {
    (!actor.unit.is_empty()).then(|| escape(&actor.unit))
}

impl Report {
    pub fn new(ts: u64, actor: &Actor, what: What) -> Self {
        let program = escape(&actor.program);
        let comm = escape(actor.comm.as_bytes());
        Self {
            ts,
            pid: actor.pid,
            uid: actor.uid,
            program,
            comm,
            unit: unit(actor),
            names: None,
            what,
        }
    }
}

impl From<Decision> for What {
    fn from(decision: Decision) -> Self {
        match decision {
            Decision::Prediction { id, trigger, path, predictor, weight, .. } => Self::Prediction {
                id,
                trigger: escape(&trigger),
                path: escape(&path),
                predictor: predictor.to_string(),
                weight,
            },
            Decision::Outcome { id, path, used, .. } => {
                Self::Outcome { id, path: escape(&path), used }
            }
            Decision::Plan { trigger, weight, requests, bytes } => Self::Plan {
                trigger: escape(&trigger),
                predictor: "planner".into(),
                weight,
                requests,
                bytes,
            },
        }
    }
}
