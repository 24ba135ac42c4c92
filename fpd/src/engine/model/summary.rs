//! A job as `fpd explain` and `fpd model show` present it.

use serde::{Deserialize, Serialize};

use super::{Job, JobId, JobKind};
use crate::container_names::ContainerNames;
use crate::text::escape;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct JobSummary {
    pub job: JobId,
    pub name: String,
    /// The deepest folder that holds most of its files. Empty if there is none, or it may not be told.
    pub mostly_in: String,
    pub program: String,
    pub comm: String,
    pub uid: u32,
    pub kind: JobKind,
    pub container: bool,
    /// The container or service that it last ran in.
    pub unit: Option<String>,
    /// What its runtime calls that container. The running daemon adds it, for root.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<ContainerNames>,
    /// It has rights that its user lacks, so only root is shown its files.
    pub privileged: bool,
    pub count: u32,
    /// Seconds since the epoch.
    pub last_seen: u64,
    pub files: usize,
    /// The model that it was imported from.
    pub model: Option<String>,
}

pub fn summarise(job: &Job, with_folder: bool) -> JobSummary {
    let identity = &job.identity;
    JobSummary {
        job: job.id,
        name: escape(&job.summary.name),
        mostly_in: if with_folder { escape(&job.summary.mostly_in) } else { String::new() },
        program: escape(&identity.program),
        comm: escape(identity.comm.as_bytes()),
        uid: identity.uid,
        kind: identity.kind,
        container: identity.foreign,
        unit: (!identity.unit.is_empty()).then(|| escape(&identity.unit)),
        names: None,
        privileged: identity.privileged,
        count: job.usage.count,
        last_seen: job.usage.last.0,
        files: job.summary.references as usize,
        model: job.provenance.as_ref().map(|it| it.model.clone()),
    }
}
