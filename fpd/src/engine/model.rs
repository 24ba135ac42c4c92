//! Everything that has been learned, and how its memory is divided.

use super::files::Files;
use super::recording::Recording;
use super::run::{Run, RunKind, Usage};
use super::runs::{RunId, Runs};
use super::settings::Settings;

pub struct Model {
    pub files: Files,
    pub runs: Runs,
    pub settings: Settings,
    /// Moves whenever the runs change.
    pub revision: u64,
}

impl Model {
    pub fn new(settings: Settings) -> Self {
        Self { files: Files::default(), runs: Runs::default(), settings, revision: 0 }
    }

    /// For all paths and the stored runs.
    fn stored_bytes(&self) -> usize {
        self.settings.model_bytes / 24 * 13
    }

    /// For one predictor's tables.
    pub fn predictor_bytes(&self) -> usize {
        self.settings.model_bytes / 8 * 3 / self.settings.predictors.len().max(1)
    }

    /// For all recordings. About half of it is paths, which count as stored too.
    pub fn live_bytes(&self) -> usize {
        self.settings.model_bytes / 4
    }

    /// For one recording.
    pub fn recording_bytes(&self, kind: RunKind) -> usize {
        self.settings.model_bytes / if kind == RunKind::Episode { 32 } else { 8 }
    }

    /// Stores a recording that has ended. `guides` are runs whose pages were prefetched for it.
    pub fn commit(&mut self, mut recording: Recording, usage: Usage, guides: &[RunId]) {
        let saw_pages = recording.saw_pages();
        if recording.has_blind_spots() {
            let own = self.runs.of(recording.label.program).map(|(_, run)| run);
            let others = guides.iter().filter_map(|&id| self.runs.get(id));
            let program = recording.label.program;
            recording.inherit(own.chain(others.filter(|run| run.label.program != program)));
        }
        let run = recording.finish(usage, &self.files);
        let twin = self.runs.twin(&run);
        // A daemon that restarts during a boot has seen only the rest of it.
        let same_boot =
            |old: &Run| run.label.kind == RunKind::Boot && old.label.origin == run.label.origin;
        if run.steps.is_empty() || twin.and_then(|id| self.runs.get(id)).is_some_and(same_boot) {
            return run.release(&mut self.files);
        }
        let id = self.runs.learn(run, twin, saw_pages, &mut self.files);
        self.admit(id);
    }

    /// Counts a launch that was not recorded.
    pub fn confirm(&mut self, id: RunId, usage: &Usage) {
        self.revision += 1;
        self.runs.confirm(id, usage);
    }

    /// Makes room for a run that has just been stored.
    pub fn admit(&mut self, id: RunId) {
        self.revision += 1;
        self.runs.trim_siblings(id, self.stored_bytes() / 3, &mut self.files);
        self.fit();
    }

    pub fn fit(&mut self) {
        if self.runs.bytes() + self.files.bytes() > self.stored_bytes() {
            self.revision += 1;
            self.runs.shrink(self.stored_bytes() / 10 * 9, &mut self.files);
        }
    }
}
