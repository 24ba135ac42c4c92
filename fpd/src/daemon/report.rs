//! The lines of `fpd tail --json`.

use serde::{Deserialize, Serialize};

/// One line. Names are escaped by [`crate::text::escape`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub ts: u64,
    pub pid: u32,
    pub uid: u32,
    pub program: String,
    pub comm: String,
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
    Prefetch { path: String, bytes: u64 },
    /// The reader was too slow, and missed this many lines.
    Dropped { lines: u64 },
}
