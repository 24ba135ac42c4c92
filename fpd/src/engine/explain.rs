//! What is known of some jobs, and what their launches would read.

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::model::summary::{JobSummary, summarise};
use super::model::{Job, JobId, Model, PageSet};
use super::plan::{Need, Request, preview};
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
