//! Which model a job was imported from.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    /// The model's path, or the name that it was given. It is escaped.
    pub model: String,
    /// Launches on this machine have taught the job too.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub learned_here: bool,
}

impl Provenance {
    pub fn after_launch(&self) -> Self {
        Self { learned_here: true, ..self.clone() }
    }
}
