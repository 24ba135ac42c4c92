//! Reads the runs of a version 1 model. Each run was one launch, and becomes a job of its own.

use anyhow::{Result, ensure};
use foldhash::HashMap;
use serde::Deserialize;

use super::entry::{ChildCommand, EntryKind, OnChange, Traits};
use super::job::{JobKind, Usage};
use super::pages::PageSet;
use super::paths::Stamp;
use super::recurrence::Recurrence;
use super::snapshot::{SavedEntry, SavedJob};

/// The limit of version 1.
const MAX_STEPS: usize = 8192;

#[derive(Deserialize)]
pub struct SavedRun {
    kind: JobKind,
    program: String,
    /// 0 on the host. In a container, the stamp of the executable.
    #[serde(default)]
    space: u32,
    uid: u32,
    comm: String,
    origin: u32,
    usage: Usage,
    steps: Vec<Step>,
}

#[derive(Deserialize)]
struct Step {
    kind: StepKind,
    path: String,
    #[serde(default)]
    space: u32,
    #[serde(default)]
    public: bool,
    #[serde(default)]
    mapped: bool,
    #[serde(default)]
    size: u32,
    #[serde(default)]
    stamp: Stamp,
    /// The origin of a child's run.
    #[serde(default)]
    link: u32,
    #[serde(default)]
    pages: PageSet,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StepKind {
    Start,
    Load,
    Open,
    List,
    Spawn,
    Lookup,
    /// A repeated open, and later pages, of a file that an earlier step opened.
    Again,
    More,
}

impl SavedRun {
    pub fn into_job(self) -> Result<SavedJob> {
        ensure!(self.steps.len() <= MAX_STEPS, "a run has more than {MAX_STEPS} steps");
        // Version 1 requested all that a run held, so all of it is expected here too.
        let repeated = self.usage.count > 1;
        let recurrence =
            if repeated { Recurrence::PROMISING.after(true) } else { Recurrence::PROMISING };
        let mut entries: Vec<SavedEntry> = Vec::new();
        let mut files: HashMap<(&str, bool), usize> = HashMap::default();
        let mut children: HashMap<&str, Vec<u32>> = HashMap::default();
        for (step, place) in self.steps.iter().zip(0..) {
            let mut entry = step.entry(place, recurrence);
            let name = (step.path.as_str(), step.space != 0);
            match (step.kind, files.get(&name)) {
                (StepKind::Spawn, _) => {
                    let links = children.entry(&step.path).or_default();
                    if let Some(nth) =
                        u8::try_from(links.len()).ok().filter(|_| !links.contains(&step.link))
                    {
                        links.push(step.link);
                        entry.child = Some(Box::new(ChildCommand {
                            nth,
                            origin: step.link,
                            ..Default::default()
                        }));
                        entries.push(entry);
                    }
                }
                (StepKind::Again, _) | (StepKind::More, None) => {}
                (_, Some(&at)) if entries[at].kind == EntryKind::Name => {
                    entries[at] = SavedEntry { place: entries[at].place, ..entry }
                }
                (_, Some(&at)) => entries[at].extents.append(&mut entry.extents),
                (_, None) => {
                    files.insert(name, entries.len());
                    entries.push(entry);
                }
            }
        }
        let executable = entries.iter().find(|entry| entry.kind == EntryKind::Program);
        Ok(SavedJob {
            kind: self.kind,
            stamp: executable.map_or(Stamp::default(), |entry| entry.stamp),
            program: self.program,
            uid: self.uid,
            comm: self.comm,
            foreign: self.space != 0
                || entries.iter().all(|it| it.traits.contains(Traits::FOREIGN)),
            origin: self.origin,
            usage: self.usage,
            entries,
            ..SavedJob::default()
        })
    }
}

impl Step {
    fn entry(&self, place: u32, recurrence: Recurrence) -> SavedEntry {
        let mut traits = Traits::empty();
        traits.set(Traits::FOREIGN, self.space != 0);
        traits.set(Traits::PUBLIC, self.public && !matches!(self.kind, StepKind::Lookup));
        traits.set(Traits::MAPPED, self.mapped);
        let ranges = self.pages.ranges().iter();
        SavedEntry {
            kind: match self.kind {
                StepKind::Start => EntryKind::Program,
                StepKind::Load => EntryKind::Loader,
                StepKind::Open | StepKind::Again | StepKind::More => EntryKind::File,
                StepKind::List => EntryKind::Folder,
                StepKind::Spawn => EntryKind::Child,
                StepKind::Lookup => EntryKind::Name,
            },
            path: self.path.clone(),
            place,
            recurrence,
            traits,
            argument: None,
            size: self.size,
            stamp: self.stamp,
            on_change: OnChange::Unknown,
            extents: ranges.map(|range| (range.start, range.end, place, recurrence)).collect(),
            child: None,
        }
    }
}
