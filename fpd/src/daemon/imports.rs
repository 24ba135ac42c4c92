//! The running daemon takes in models: from `fpd model import`, and from its folders of models.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

use super::service::Service;
use super::state::drafts;
use super::state::model_file::Source;
use super::state::model_folders::{Folder, ModelFolders, SHIPPED};
use super::state::store::Store;
use crate::clock::Date;
use crate::engine::{Import, Imported, JobSet};

/// A scan that takes longer is taken to hang on a volume. The daemon's start does not wait for it.
const PATIENCE: Duration = Duration::from_secs(20);

/// The folders of models, and what is wrong with them.
pub struct FolderWatch {
    /// Locked for the whole of a scan, and before anything else.
    folders: Mutex<ModelFolders>,
    /// The way to [`SHIPPED`] in the daemon's own image, if it has left that root.
    image_models: Option<PathBuf>,
    scanning_since: Mutex<Option<Instant>>,
    problems: Mutex<Vec<String>>,
}

impl FolderWatch {
    pub fn new(store: &Store, image_models: Option<PathBuf>) -> Self {
        Self {
            folders: ModelFolders::new(store).into(),
            image_models,
            scanning_since: Mutex::default(),
            problems: Mutex::default(),
        }
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems = self.problems.lock().clone();
        if self.scanning_since.lock().is_some_and(|since| since.elapsed() >= PATIENCE) {
            problems.push(format!("model_folders take over {PATIENCE:?} to read; does one hang?"));
        }
        problems
    }
}

/// The first scan, which the daemon waits for before it says that it is ready.
pub async fn scan_at_start(service: &Arc<Service>) {
    let service = service.clone();
    let scan = tokio::task::spawn_blocking(move || service.scan_model_folders());
    if tokio::time::timeout(PATIENCE, scan).await.is_err() {
        tracing::warn!("model_folders take over {PATIENCE:?} to read; fpd starts without the rest");
    }
}

impl Service {
    /// Imports a draft whole or not at all. It is on disk before the model in memory changes.
    pub(super) fn import_draft(&self, number: Option<u32>, name: Option<&str>) -> Result<Imported> {
        let settings = self.event_loop.lock().core.config.settings();
        let draft = Source::new(drafts::take(self.store.folder(), number)?)?;
        let jobs = draft.load(&settings)?.whole()?;
        let _no_other_import_or_save = self.saved.lock();
        let import = self.stage(jobs, name);
        let (ids, savings) = {
            let engine = &self.event_loop.lock().core.engine;
            (engine.job_ids(), engine.lifetime())
        };
        let own = |id| self.event_loop.lock().core.engine.saved_job(id);
        self.store.save(import.saved_jobs(ids, own), savings)?;
        Ok(self.event_loop.lock().core.engine.commit_import(import))
    }

    /// Events are held up for one job at a time.
    fn stage(&self, jobs: JobSet, name: Option<&str>) -> Import {
        let mut import = Import::new(jobs, name, Date::now());
        while self.event_loop.lock().core.engine.stage_import(&mut import) {}
        import
    }

    /// Imports what is new in the folders of models. It may wait for a device.
    pub fn scan_model_folders(&self) {
        let watch = &self.folder_watch;
        let Some(mut model_folders) = watch.folders.try_lock() else { return };
        let (configured, settings) = {
            let config = &self.event_loop.lock().core.config;
            (config.model_folders.clone(), config.settings())
        };
        let configured = configured.into_iter().map(|path| Folder { name: path.clone(), path });
        let in_image = watch.image_models.clone().map(|path| Folder { path, name: SHIPPED.into() });
        let folders: Vec<Folder> = configured.chain(in_image).collect();

        *watch.scanning_since.lock() = Some(Instant::now());
        let scan = model_folders.scan(&folders, &settings, |name, jobs| {
            let _no_other_import_or_save = self.saved.lock();
            let import = self.stage(jobs, Some(name));
            let Imported { new, updated, known, dropped } =
                self.event_loop.lock().core.engine.commit_import(import);
            tracing::info!(new, updated, known, dropped, "imported the model {name}");
        });
        *watch.scanning_since.lock() = None;

        let before = std::mem::replace(&mut *watch.problems.lock(), scan.problems.clone());
        for problem in scan.problems.iter().filter(|problem| !before.contains(problem)) {
            tracing::warn!("{problem}");
        }
        if scan.imported_any {
            if let Err(error) = self.save().and_then(|()| model_folders.save_list(&self.store)) {
                tracing::warn!("{error:#}; the next start imports these models again");
            }
            super::heap::trim();
        }
    }
}
