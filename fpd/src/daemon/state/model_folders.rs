//! Merges the models that packages, image layers and volumes leave in folders such as
//! `/usr/share/fpd/models.d`.
//!
//! Each is merged once, so that what `fpd forget` or retention has dropped stays dropped. A model is
//! known by its content, since a mounted volume gives its files new times at each start.

use std::fs::{self, File};
use std::io::{Cursor, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

use crate::daemon::state::model_file::Source;
use crate::daemon::state::store::Store;
use crate::engine::{Engine, Settings};
use crate::probe::now;
use crate::text::{escape_path, size};

pub const SHIPPED: &str = "/usr/share/fpd/models.d";

const MAX_FILES: usize = 256;
const MAX_FILE_BYTES: u64 = 256 << 20;
/// The daemon starts without the rest after this long, be it a hung volume or a huge file.
const PATIENCE: Duration = Duration::from_secs(20);
/// So many of the latest models are remembered, in case one comes back.
const REMEMBERED: usize = 4 * MAX_FILES;
const VERSION: u32 = 1;

/// The length and CRC-32 of a file.
type Fingerprint = (u64, u32);

/// The state folder's file `merged`, as JSON.
#[derive(Serialize, Deserialize)]
struct Merged {
    version: u32,
    models: Vec<Fingerprint>,
}

/// A model that has been read whole, into an engine of its own that bounds it.
struct CarriedModel {
    path: PathBuf,
    fingerprint: Fingerprint,
    engine: Engine,
}

/// Merges the new models in `folders`, and saves the result. Whatever fails is only warned of.
pub fn merge(folders: Vec<PathBuf>, settings: &Settings, store: &Store, engine: &mut Engine) {
    let mut merged = store.merged_models().map(|bytes| parse(&bytes)).unwrap_or_default();
    let before = merged.len();
    let (sender, found) = mpsc::sync_channel(0);
    let known = merged.clone();
    let settings = settings.clone();
    let reader = std::thread::Builder::new().name("fpd-models".into());
    if let Err(error) = reader.spawn(move || read_all(&folders, known, &settings, &sender)) {
        return tracing::warn!("cannot look for models to merge: {error}");
    }
    let deadline = Instant::now() + PATIENCE;
    loop {
        match found.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(CarriedModel { path, fingerprint, engine: theirs }) => {
                let outcomes = theirs.saved_jobs().map(|job| engine.merge(job, now()));
                let new_jobs = outcomes.filter(|outcome| matches!(outcome, Ok(true))).count();
                tracing::info!(new_jobs, "merged the model {}", escape_path(&path));
                merged.push(fingerprint);
            }
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                tracing::warn!(
                    "model_folders take over {PATIENCE:?} to read; fpd goes without the rest"
                );
                break;
            }
        }
    }
    if merged.len() > before {
        engine.retrain();
        merged.drain(..merged.len().saturating_sub(REMEMBERED));
        if let Err(error) = save(store, engine, merged) {
            tracing::warn!("{error:#}; the next start merges these models again");
        }
    }
}

/// A list that cannot be read only has its models merged again.
fn parse(bytes: &[u8]) -> Vec<Fingerprint> {
    let merged = serde_json::from_slice::<Merged>(bytes).ok();
    merged.filter(|it| it.version == VERSION).map(|it| it.models).unwrap_or_default()
}

fn save(store: &Store, engine: &Engine, models: Vec<Fingerprint>) -> Result<()> {
    // The model first, so that the list never names what a crash has lost.
    store.save(engine.saved_jobs(), engine.lifetime())?;
    store.note_merged_models(&serde_json::to_vec(&Merged { version: VERSION, models })?)
}

fn read_all(
    folders: &[PathBuf],
    mut known: Vec<Fingerprint>,
    settings: &Settings,
    sender: &SyncSender<CarriedModel>,
) {
    let files = folders.iter().flat_map(|folder| {
        list(folder).inspect_err(|error| warn(folder, error)).unwrap_or_default()
    });
    for path in files {
        match read(&path, &known, settings) {
            Ok(None) => {}
            Ok(Some(found)) => {
                known.push(found.fingerprint);
                if sender.send(found).is_err() {
                    return;
                }
            }
            Err(error) => warn(&path, &error),
        }
    }
}

fn warn(path: &Path, error: &anyhow::Error) {
    tracing::warn!("cannot merge {}: {error:#}", escape_path(path));
}

/// By name. Hidden names are left out, such as those behind a Kubernetes volume's symlinks.
fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let visible = entries.flatten().filter(|it| !it.file_name().as_bytes().starts_with(b"."));
    let mut paths: Vec<PathBuf> = visible.map(|entry| entry.path()).take(MAX_FILES + 1).collect();
    ensure!(paths.len() <= MAX_FILES, "it holds more than {MAX_FILES} files");
    paths.sort();
    Ok(paths)
}

/// `None` for a folder, such as `lost+found`, and for a model that is known.
fn read(path: &Path, known: &[Fingerprint], settings: &Settings) -> Result<Option<CarriedModel>> {
    // Looked at before it is opened, since opening a device or a FIFO has effects.
    let found = path.metadata()?;
    if found.is_dir() {
        return Ok(None);
    }
    ensure!(found.is_file(), "it is not a regular file");
    ensure!(found.len() <= MAX_FILE_BYTES, "it is larger than {}", size(MAX_FILE_BYTES));
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let mut bytes = Vec::new();
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    file.take(found.len()).read_to_end(&mut bytes).context("cannot read it")?;
    let fingerprint = (bytes.len() as u64, crc32fast::hash(&bytes));
    if known.contains(&fingerprint) {
        return Ok(None);
    }
    let mut engine = Engine::new(settings.clone());
    Source::new(Cursor::new(bytes))?.read(|job| engine.restore(job))?;
    Ok(Some(CarriedModel { path: path.into(), fingerprint, engine }))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_list_of_version_1_is_read() {
        let fixture = include_bytes!("../../../tests/fixtures/merged-v1.json");
        assert_eq!(super::parse(fixture), [(18_211, 3_735_928_559), (950, 7)]);
    }
}
