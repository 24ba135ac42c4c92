//! Runs as they are stored and exported: by path, with no id, device or inode in them.

use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Engine;
use super::action::Stamp;
use super::files::{Files, Space};
use super::pages::{PageRange, PageSet};
use super::run::{Label, MAX_RANGES, MAX_STEPS, Run, RunKind, Step, StepKind, Usage};
use super::runs::RunId;
use crate::predict::ProgramId;
use crate::text::{base_name, escape, unescape};
use crate::trace::{Comm, MAX_PATH};

/// Names are escaped by [`escape`]. The fields are those of [`Label`] and [`Step`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedRun {
    kind: RunKind,
    program: String,
    #[serde(default, skip_serializing_if = "is_default")]
    space: u32,
    uid: u32,
    comm: String,
    origin: u32,
    usage: Usage,
    steps: Vec<SavedStep>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedStep {
    kind: StepKind,
    path: String,
    #[serde(default, skip_serializing_if = "is_default")]
    space: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    public: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    mapped: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    size: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    stamp: Stamp,
    #[serde(default, skip_serializing_if = "is_default")]
    link: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pages: PageSet,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl SavedRun {
    /// The run without the paths that `unwanted` picks, or nothing if that picks its program or
    /// the script that it is named after.
    pub fn without(mut self, unwanted: impl Fn(&[u8]) -> bool) -> Option<Self> {
        let (program, comm) = (unescape(&self.program), Comm::new(&unescape(&self.comm)));
        let gone: Vec<SavedStep> =
            self.steps.extract_if(.., |step| unwanted(&unescape(&step.path))).collect();
        let names_it = |step: &SavedStep| {
            step.kind == StepKind::Open && Comm::new(base_name(&unescape(&step.path))) == comm
        };
        (!self.steps.is_empty() && !unwanted(&program) && !gone.iter().any(names_it))
            .then_some(self)
    }

    fn of(run: &Run, files: &Files) -> Option<Self> {
        // A trace can hold names that no file has. One of them must not make the model unreadable.
        let known =
            |id| files.get(id).filter(|entry| !entry.path.is_empty() && !entry.path.contains(&0));
        let save = |step: &Step| {
            let entry = known(step.file)?;
            let Step { kind, mapped, size, stamp, link, .. } = *step;
            let (path, pages) = (escape(&entry.path), step.pages.clone());
            Some(SavedStep {
                kind,
                path,
                space: entry.space.0,
                public: entry.public,
                mapped,
                size,
                stamp,
                link,
                pages,
            })
        };
        let Label { kind, program, uid, comm, origin } = run.label;
        let program = known(program.0)?;
        Some(Self {
            kind,
            program: escape(&program.path),
            space: program.space.0,
            uid,
            comm: escape(comm.as_bytes()),
            origin,
            usage: run.usage.clone(),
            steps: run.steps.iter().filter_map(save).collect(),
        })
    }

    fn check(&self) -> Result<()> {
        ensure!(self.steps.len() <= MAX_STEPS, "a run has more than {MAX_STEPS} steps");
        let ranges: usize = self.steps.iter().map(|step| step.pages.ranges().len()).sum();
        ensure!(ranges <= MAX_RANGES + MAX_STEPS, "a run has more than {MAX_RANGES} page ranges");
        for path in self.steps.iter().map(|step| &step.path).chain([&self.program]) {
            let bytes = unescape(path);
            ensure!(
                !bytes.is_empty() && bytes.len() <= MAX_PATH,
                "a path is empty or longer than {MAX_PATH} bytes"
            );
            ensure!(!bytes.contains(&0), "a path holds a zero byte");
        }
        Ok(())
    }

    fn into_run(self, files: &mut Files) -> Run {
        let mut restore = |saved: SavedStep| {
            let SavedStep { kind, mapped, size, stamp, link, mut pages, .. } = saved;
            let (file, entry) = files.intern(Space(saved.space), &Arc::from(unescape(&saved.path)));
            // What this machine has seen of a file's permissions outranks what a model claims.
            if !entry.was_opened() {
                entry.public = saved.public;
            }
            if kind != StepKind::Lookup {
                entry.opened_by(self.uid);
            }
            pages.remove(PageRange { start: size.max(1), end: u32::MAX });
            Step { file, kind, mapped, size, stamp, link, pages }
        };
        let steps = self.steps.into_iter().map(&mut restore).collect();
        let program =
            ProgramId(files.intern(Space(self.space), &Arc::from(unescape(&self.program))).0);
        let label = Label {
            kind: self.kind,
            program,
            uid: self.uid,
            comm: Comm::new(&unescape(&self.comm)),
            origin: self.origin,
        };
        let Usage { count, weight, last, mut after } = self.usage;
        after.truncate(4);
        after.shrink_to_fit();
        let weight =
            if weight.is_finite() { weight.clamp(0.0, super::runs::MAX_WEIGHT) } else { 1.0 };
        Run::new(label, Usage { count, weight, last, after }, steps, files)
    }
}

impl Engine {
    pub fn saved_runs(&self) -> impl Iterator<Item = SavedRun> {
        self.run_ids().into_iter().filter_map(|id| self.saved_run(id))
    }

    pub fn run_ids(&self) -> Vec<RunId> {
        self.model.runs.iter().map(|(id, _)| id).collect()
    }

    pub fn saved_run(&self, id: RunId) -> Option<SavedRun> {
        SavedRun::of(self.model.runs.get(id)?, &self.model.files)
    }

    /// Adds a run of our own saved model. Call [`Self::retrain`] after the last.
    pub fn restore(&mut self, saved: SavedRun) -> Result<()> {
        saved.check()?;
        let run = saved.into_run(&mut self.model.files);
        let id = self.model.runs.add(run, &mut self.model.files);
        self.model.admit(id);
        Ok(())
    }

    /// Adds another model's run unless we know the same one, and returns whether it was new. Call
    /// [`Self::retrain`] after the last.
    pub fn merge(&mut self, saved: SavedRun, now: u64) -> Result<bool> {
        saved.check()?;
        let mut run = saved.into_run(&mut self.model.files);
        // A time from the future would outlast everything that is learned here.
        run.usage.last = run.usage.last.min(now / super::SECOND);
        if self.model.runs.twin(&run).is_some() {
            run.release(&mut self.model.files);
            return Ok(false);
        }
        let id = self.model.runs.add(run, &mut self.model.files);
        self.model.admit(id);
        Ok(true)
    }
}
