//! Finds the models that packages, image layers and volumes leave in folders such as
//! `/usr/share/fpd/models.d`.
//!
//! Each is imported once, so that what `fpd forget` or retention has dropped stays dropped. A model
//! is known by its content, since a mounted volume gives its files new times at each start.
//!
//! The folders are polled. inotify would miss a folder that is mounted later, a symlink whose
//! target is replaced, and a change that another machine makes to a network volume.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{Cursor, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};

use crate::daemon::state::model_file::Source;
use crate::daemon::state::store::{Store, is_refusal_by_the_system};
use crate::engine::{JobSet, Settings};
use crate::text::{escape_path, size};

pub const SHIPPED: &str = "/usr/share/fpd/models.d";

const MAX_FILES: usize = 256;
const MAX_FILE_BYTES: u64 = 256 << 20;
const VERSION: u32 = 1;

/// The length and CRC-32 of a file.
type Fingerprint = (u64, u32);

/// The state folder's file `merged`, as JSON.
#[derive(Serialize, Deserialize)]
struct Merged {
    version: u32,
    models: Vec<Fingerprint>,
}

pub struct Folder {
    pub path: PathBuf,
    /// What people call it, where `path` is only the daemon's way there.
    pub name: PathBuf,
}

pub struct ModelFolders {
    imported: Vec<Fingerprint>,
    /// What the latest scan found, by path.
    files: BTreeMap<PathBuf, Examined>,
}

struct Examined {
    /// The file is read again when this changes.
    version: FileVersion,
    /// Its fingerprint, or what is wrong with it.
    outcome: Result<Fingerprint, String>,
}

/// The device, inode, length, and time of the last change in seconds and nanoseconds.
type FileVersion = (u64, u64, u64, i64, i64);

/// What one look at the folders has found.
#[derive(Default)]
pub struct Scan {
    pub imported_any: bool,
    /// One for each file or folder that cannot be used.
    pub problems: Vec<String>,
}

impl ModelFolders {
    pub fn new(store: &Store) -> Self {
        let imported = store.merged_models().map(|bytes| parse(&bytes)).unwrap_or_default();
        Self { imported, files: BTreeMap::new() }
    }

    /// Hands each new model to `import`, with its escaped path.
    pub fn scan(
        &mut self,
        folders: &[Folder],
        settings: &Settings,
        mut import: impl FnMut(&str, JobSet),
    ) -> Scan {
        let mut scan = Scan::default();
        let mut before = std::mem::take(&mut self.files);
        for folder in folders {
            let paths = list(&folder.path).unwrap_or_else(|error| {
                scan.problems.push(problem(&escape_path(&folder.name), &error));
                Vec::new()
            });
            for path in paths {
                let name = escape_path(&folder.name.join(path.file_name().unwrap_or_default()));
                let import = |jobs| {
                    scan.imported_any = true;
                    import(&name, jobs);
                };
                match self.examine(&path, &name, before.remove(&path), settings, import) {
                    Ok(None) => {}
                    Ok(Some(examined)) => {
                        scan.problems.extend(examined.outcome.clone().err());
                        self.files.insert(path, examined);
                    }
                    Err(error) => scan.problems.push(problem(&name, &error)),
                }
            }
        }
        if scan.imported_any {
            // A model that has been replaced must take effect again if it comes back in a rollback.
            self.imported = self.files.values().filter_map(|it| it.outcome.clone().ok()).collect();
        }
        scan
    }

    /// `None` for a folder, such as `lost+found`. An error may pass, so the next scan tries again.
    fn examine(
        &mut self,
        path: &Path,
        name: &str,
        before: Option<Examined>,
        settings: &Settings,
        import: impl FnOnce(JobSet),
    ) -> Result<Option<Examined>> {
        // Looked at before it is opened, since opening a device or a FIFO has effects.
        let found = path.metadata()?;
        let version = (found.dev(), found.ino(), found.len(), found.ctime(), found.ctime_nsec());
        if found.is_dir() {
            return Ok(None);
        } else if before.as_ref().is_some_and(|before| before.version == version) {
            return Ok(before);
        }
        let outcome = read(path, &found).and_then(|bytes| {
            let fingerprint = (bytes.len() as u64, crc32fast::hash(&bytes));
            if !self.imported.contains(&fingerprint) {
                let loaded = Source::new(Cursor::new(bytes))?.load(settings)?;
                ensure!(loaded.left_out > 0 || !loaded.jobs.is_empty(), "it has no jobs");
                ensure!(!loaded.jobs.is_empty(), "none of its jobs fits; raise budget.model");
                if let jobs @ 1.. = loaded.left_out {
                    tracing::warn!(jobs, "part of the model {name} does not fit in budget.model");
                }
                import(loaded.jobs);
                self.imported.push(fingerprint);
            }
            Ok(fingerprint)
        });
        match outcome {
            Err(error) if is_refusal_by_the_system(&error) => Err(error),
            _ => Ok(Some(Examined { version, outcome: outcome.map_err(|it| problem(name, &it)) })),
        }
    }

    /// Call it once the model is saved, so that the list never names what a crash has lost.
    pub fn save_list(&self, store: &Store) -> Result<()> {
        let list = Merged { version: VERSION, models: self.imported.clone() };
        store.note_merged_models(&serde_json::to_vec(&list)?)
    }
}

fn problem(name: &str, error: &anyhow::Error) -> String {
    format!("cannot import {name}: {error:#}")
}

/// A list that cannot be read only has its models imported again.
fn parse(bytes: &[u8]) -> Vec<Fingerprint> {
    let merged = serde_json::from_slice::<Merged>(bytes).ok();
    merged.filter(|it| it.version == VERSION).map(|it| it.models).unwrap_or_default()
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

fn read(path: &Path, found: &Metadata) -> Result<Vec<u8>> {
    ensure!(found.is_file(), "it is not a regular file");
    ensure!(found.len() > 0, "it is empty");
    ensure!(found.len() <= MAX_FILE_BYTES, "it is larger than {}", size(MAX_FILE_BYTES));
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let opened = rustix::fs::open(path, flags, Mode::empty()).map_err(std::io::Error::from);
    let mut bytes = Vec::new();
    File::from(opened?).take(found.len()).read_to_end(&mut bytes).context("cannot read it")?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_list_of_version_1_is_read() {
        let fixture = include_bytes!("../../../tests/fixtures/merged-v1.json");
        assert_eq!(super::parse(fixture), [(18_211, 3_735_928_559), (950, 7)]);
    }
}
