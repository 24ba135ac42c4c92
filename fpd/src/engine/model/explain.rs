//! What is known of some jobs, and what their launches would read.

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::{Job, JobId, JobKind, Model, PageSet};
use crate::container_names::ContainerNames;
use crate::engine::plan::{Need, Request, preview};
use crate::predict::FileId;
use crate::text::escape;

/// Events wait while this is worked out. So only the first jobs are listed, and fewer still are
/// planned, until there are this many files.
const LISTED_JOBS: usize = 4096;
const PLANNED_JOBS: usize = 32;
const MAX_FILES: usize = 65_536;

/// What `fpd explain --json` prints.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Explanation {
    /// The key is from when each job was a single run.
    #[serde(rename = "runs")]
    pub jobs: Vec<JobSummary>,
    /// All that any of the jobs reads, its children included, earliest need first.
    pub files: Vec<FileSummary>,
    pub bytes: u64,
}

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

#[derive(Debug, Serialize, Deserialize)]
pub struct FileSummary {
    pub path: String,
    /// `read`, `list` or `lookup`.
    pub need: String,
    pub bytes: u64,
    pub pages: PageSet,
    /// Requested at the exec already, and not only once the launch has shown which job it is.
    pub at_exec: bool,
    /// The path is one inside a container or chroot.
    pub container: bool,
}

/// With `reader`, only the files that this user's own jobs opened with that user's rights are shown.
pub fn explain(model: &Model, ids: &[JobId], reader: Option<u32>) -> Explanation {
    let jobs = || ids.iter().filter_map(|&id| model.jobs.get(id));
    let may_see =
        |job: &Job| reader.is_none_or(|uid| uid == job.identity.uid && !job.identity.privileged);
    let mut files: Vec<FileSummary> = Vec::new();
    let mut positions: HashMap<FileId, usize> = HashMap::default();
    for job in jobs().filter(|job| may_see(job)).take(PLANNED_JOBS) {
        if files.len() >= MAX_FILES {
            break;
        }
        let (early, all) = preview(model, job, reader.is_some());
        let early: HashSet<FileId> = early.iter().map(|request| request.file).collect();
        for request in all {
            if files.len() < MAX_FILES || positions.contains_key(&request.file) {
                let position = *positions.entry(request.file).or_insert_with(|| {
                    files.push(FileSummary::new(&request, job.identity.foreign));
                    files.len() - 1
                });
                files[position].add(&request.need, early.contains(&request.file));
            }
        }
    }
    Explanation {
        jobs: jobs().take(LISTED_JOBS).map(|job| summarise(job, may_see(job))).collect(),
        bytes: files.iter().map(|file| file.bytes).sum(),
        files,
    }
}

pub(super) fn summarise(job: &Job, with_folder: bool) -> JobSummary {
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
        last_seen: job.usage.last,
        files: job.summary.references as usize,
        model: job.provenance.as_ref().map(|it| it.model.clone()),
    }
}

impl FileSummary {
    fn new(request: &Request, container: bool) -> Self {
        Self {
            path: escape(&request.path),
            need: "lookup".into(),
            bytes: 0,
            pages: PageSet::default(),
            at_exec: false,
            container,
        }
    }

    fn add(&mut self, need: &Need, at_exec: bool) {
        self.at_exec |= at_exec;
        match need {
            Need::Lookup | Need::Inspect(_) => {}
            Need::List => self.need = "list".into(),
            Need::Pages { pages, .. } => {
                self.pages.add(pages);
                self.need = "read".into();
                self.bytes = self.pages.bytes();
            }
        }
    }
}
