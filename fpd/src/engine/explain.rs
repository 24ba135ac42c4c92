//! What is known of some runs, and what their launches would read.

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::Engine;
use super::action::Need;
use super::pages::PageSet;
use super::plan::Plan;
use super::run::{Run, RunKind};
use super::runs::RunId;
use super::tracker::Tracker;
use crate::predict::FileId;
use crate::text::escape;

/// Events wait while this is worked out. So only the first runs are listed, and fewer still are
/// planned, until there are this many files.
const LISTED_RUNS: usize = 256;
const PLANNED_RUNS: usize = 32;
const MAX_FILES: usize = 16_384;

/// What `fpd explain --json` prints.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Explanation {
    pub runs: Vec<RunSummary>,
    /// All that any of the runs reads, its children included, earliest need first.
    pub files: Vec<FileSummary>,
    pub bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RunSummary {
    pub program: String,
    pub comm: String,
    pub uid: u32,
    pub kind: RunKind,
    pub container: bool,
    pub count: u32,
    /// Seconds since the epoch.
    pub last_seen: u64,
    pub files: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct FileSummary {
    pub path: String,
    /// `read`, `list` or `lookup`.
    pub need: String,
    pub bytes: u64,
    pub pages: PageSet,
    /// Requested at the exec already, and not only once the run has revealed itself.
    pub at_exec: bool,
    /// The path is one inside a container or chroot.
    pub container: bool,
}

impl Engine {
    /// With `reader`, only the files that this user's own runs name are shown.
    pub fn explain(&self, ids: &[RunId], reader: Option<u32>) -> Explanation {
        let runs = || ids.iter().filter_map(|&id| Some((id, self.model.runs.get(id)?)));
        let own: Option<HashSet<FileId>> = reader.map(|uid| {
            let runs = self.model.runs.iter().filter(|(_, run)| run.label.uid == uid);
            runs.flat_map(|(_, run)| &run.steps).map(|step| step.file).collect()
        });
        let mut files: Vec<FileSummary> = Vec::new();
        let mut places: HashMap<FileId, usize> = HashMap::default();
        for (id, run) in runs().take(PLANNED_RUNS) {
            let (label, container) = (run.label, self.actor_of(run).foreign);
            let requests = |tracker| {
                Plan::new(label.uid, container, self.model.settings.launch_bytes)
                    .extend(&self.model, &tracker)
            };
            let start = Tracker::at_exec(
                &self.model.runs,
                label.program,
                label.uid,
                Some(label.comm),
                label.origin,
            );
            let at_exec: HashSet<FileId> =
                requests(start).iter().map(|request| request.file).collect();
            for request in requests(Tracker::certain(id)) {
                let full = files.len() >= MAX_FILES && !places.contains_key(&request.file);
                if full || own.as_ref().is_some_and(|own| !own.contains(&request.file)) {
                    continue;
                }
                let place = *places.entry(request.file).or_insert_with(|| {
                    let (path, need, pages) =
                        (escape(&request.path), "lookup".into(), PageSet::default());
                    files.push(FileSummary {
                        path,
                        need,
                        bytes: 0,
                        pages,
                        at_exec: false,
                        container,
                    });
                    files.len() - 1
                });
                files[place].add(&request.need, at_exec.contains(&request.file));
            }
        }
        Explanation {
            runs: runs().take(LISTED_RUNS).map(|(_, run)| self.summarise(run)).collect(),
            bytes: files.iter().map(|file| file.bytes).sum(),
            files,
        }
    }

    fn summarise(&self, run: &Run) -> RunSummary {
        let actor = self.actor_of(run);
        RunSummary {
            program: escape(&actor.program),
            comm: escape(actor.comm.as_bytes()),
            uid: actor.uid,
            kind: run.label.kind,
            container: actor.foreign,
            count: run.usage.count,
            last_seen: run.usage.last,
            files: run.referenced().count(),
        }
    }
}

impl FileSummary {
    fn add(&mut self, need: &Need, at_exec: bool) {
        self.at_exec |= at_exec;
        match need {
            Need::Lookup => {}
            Need::List => self.need = "list".into(),
            Need::Pages { pages, .. } => {
                self.pages.add(pages);
                (self.need, self.bytes) = ("read".into(), self.pages.bytes());
            }
        }
    }
}
