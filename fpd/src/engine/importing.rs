//! The engine's part in taking in another model.

use super::Engine;
use super::model::exchange::{Import, Imported, JobSet};
use crate::clock::Date;

impl Engine {
    /// Reading a model into an engine of its own checks it and holds it to `budget.model`. This
    /// gives what is left of it then.
    pub fn into_jobs(mut self) -> JobSet {
        JobSet::take_from(&mut self.model)
    }

    /// Adds the jobs that are new, and updates those that we know. `name` is the model's, escaped.
    pub fn import(&mut self, theirs: JobSet, name: Option<&str>, now: Date) -> Imported {
        self.commit_import(Import::new(theirs, name, now))
    }

    /// Works out one job of an import, and changes no job of ours. Returns false when all are done.
    pub fn stage_import(&mut self, import: &mut Import) -> bool {
        import.stage_next(&mut self.model)
    }

    pub fn commit_import(&mut self, import: Import) -> Imported {
        let imported = import.commit(&mut self.model);
        self.retrain();
        imported
    }
}
