//! The state folder: one owner at a time, and a model that is replaced only by a whole one.

use std::ffi::OsString;
use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::daemon::state::disks;
use crate::daemon::state::model_file::{self, Newer, Source};
use crate::engine::{Engine, SavedJob, Savings, Settings};
use crate::prefetch::DiskRecord;
use crate::text::escape_path;
use crate::text::read_saved;

const MODEL: &str = "model";
/// What has been measured of the disks.
const DISKS: &str = "disks";
/// Which models of `model_folders` the model has taken in.
const MERGED: &str = "merged";
/// Where the owner's socket is, so that a command which is given this folder can find it.
const OWNER: &str = "owner";

/// A state folder that nobody else may write to while this lives.
pub struct Store {
    folder: PathBuf,
    _lock: File,
}

pub enum Claim {
    Ours(Store),
    /// With the socket of the daemon that has it.
    Taken(PathBuf),
}

impl Store {
    pub fn claim(folder: &Path) -> Result<Claim> {
        create(folder)?;
        // A lock on the folder itself also works on a full or read-only disk.
        let lock = File::open(folder).map_err(|error| refusal(folder, error))?;
        match lock.try_lock() {
            Ok(()) => Ok(Claim::Ours(Self { folder: folder.into(), _lock: lock })),
            Err(TryLockError::WouldBlock) => {
                let socket = std::fs::read(folder.join(OWNER)).unwrap_or_default();
                Ok(Claim::Taken(OsString::from_vec(socket).into()))
            }
            Err(TryLockError::Error(error)) => Err(refusal(folder, error)),
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn announce(&self, socket: &Path) {
        let write = |file: &mut File| {
            io::Write::write_all(file, std::path::absolute(socket)?.as_os_str().as_bytes())
        };
        if let Err(error) = replace(&self.folder.join(OWNER), write) {
            tracing::debug!("cannot note the socket in the state folder: {error}");
        }
    }

    /// The saved model, or an empty one if there is none or it is damaged.
    pub fn load(&self, settings: &Settings) -> Result<Engine> {
        let path = self.folder.join(MODEL);
        let error = match read(&self.folder, settings) {
            Ok(engine) => return Ok(engine),
            Err(error) => error,
        };
        if error.is::<Newer>() {
            bail!("{error:#}; upgrade fpd, or move that file away to start afresh");
        }
        if is_refusal_by_the_system(&error) {
            bail!("{error:#}; the file may be sound, so it is left as it is");
        }
        let aside = path.with_extension("damaged");
        match std::fs::rename(&path, &aside) {
            Ok(()) => tracing::warn!(
                "{error:#}; it is set aside as {}, and fpd starts afresh",
                escape_path(&aside)
            ),
            Err(why) => {
                tracing::warn!("{error:#}; fpd starts afresh, and cannot set it aside: {why}")
            }
        }
        Ok(Engine::new(settings.clone()))
    }

    pub fn save(&self, jobs: impl Iterator<Item = SavedJob>, savings: Savings) -> Result<()> {
        write(&self.folder.join(MODEL), jobs, Some(savings))
    }

    /// The disks' records, or none if they cannot be read.
    pub fn load_disks(&self) -> Vec<(String, DiskRecord)> {
        let path = self.folder.join(DISKS);
        let Ok(file) = File::open(&path) else { return Vec::new() };
        let read = read_saved(file, disks::MAX_BYTES).and_then(|text| disks::parse(&text));
        read.unwrap_or_else(|error| {
            tracing::warn!(
                "cannot read {}: {error:#}; the disks are measured anew",
                escape_path(&path)
            );
            Vec::new()
        })
    }

    /// Saves them if they have changed. They can be measured again, so a failure is only logged.
    pub fn save_disks(&self, records: &[(String, DiskRecord)]) {
        let path = self.folder.join(DISKS);
        let save = || {
            let text = disks::text(records)?;
            if !records.is_empty() && !std::fs::read_to_string(&path).is_ok_and(|old| old == text) {
                replace(&path, |file| io::Write::write_all(file, text.as_bytes()))?;
            }
            anyhow::Ok(())
        };
        if let Err(error) = save() {
            tracing::debug!("cannot save {}: {error:#}", escape_path(&path));
        }
    }

    /// What was last noted, unless the model that took them in is gone.
    pub fn merged_models(&self) -> Option<Vec<u8>> {
        if !self.folder.join(MODEL).exists() {
            let _ = std::fs::remove_file(self.folder.join(MERGED));
            return None;
        }
        std::fs::read(self.folder.join(MERGED)).ok()
    }

    pub fn note_merged_models(&self, list: &[u8]) -> Result<()> {
        let path = self.folder.join(MERGED);
        replace(&path, |file| io::Write::write_all(file, list))
            .with_context(|| format!("cannot save {}", escape_path(&path)))
    }
}

pub(super) fn create(folder: &Path) -> Result<()> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    created.map_err(|error| refusal(folder, error))
}

/// The model as it was last saved. Needs no claim.
pub fn read(folder: &Path, settings: &Settings) -> Result<Engine> {
    let path = folder.join(MODEL);
    let mut engine = Engine::new(settings.clone());
    let loaded = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Savings::default()),
        opened => opened
            .map_err(Into::into)
            .and_then(Source::new)
            .and_then(|source| source.read(|job| engine.restore(job))),
    };
    let savings =
        loaded.with_context(|| format!("cannot read the model {}", escape_path(&path)))?;
    engine.restore_lifetime(savings);
    engine.retrain();
    Ok(engine)
}

/// The saved model's boots, which are its first jobs. Needs no claim. The checksum at the model's end
/// is not reached, so they are trusted no more than an import.
pub fn read_boots(folder: &Path) -> Result<Vec<SavedJob>> {
    let path = folder.join(MODEL);
    let file = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened,
    };
    let mut boots = Vec::new();
    let mut past_boots = false;
    let take = |job: SavedJob| {
        past_boots = !job.is_boot();
        anyhow::ensure!(!past_boots, "the rest is not wanted");
        boots.push(job);
        Ok(())
    };
    let read = file.map_err(Into::into).and_then(Source::new).and_then(|source| source.read(take));
    if !past_boots {
        read.with_context(|| format!("cannot read the model {}", escape_path(&path)))?;
    }
    Ok(boots)
}

/// A failing disk or a lack of memory says nothing of the file's content. The errors of a
/// decompressor have no number.
pub fn is_refusal_by_the_system(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.raw_os_error().is_some())
}

pub(super) fn write(
    path: &Path,
    jobs: impl Iterator<Item = SavedJob>,
    savings: Option<Savings>,
) -> Result<()> {
    replace(path, |file| model_file::write_packed(jobs, savings, file).map(drop))
        .with_context(|| format!("cannot save {}", escape_path(path)))
}

/// The draft has a fixed name, so that crashes leave at most one behind.
fn replace(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let draft = path.with_extension("new");
    let _ = std::fs::remove_file(&draft);
    let attempt = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        fill(&mut file)?;
        file.sync_all()?;
        std::fs::rename(&draft, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    attempt().inspect_err(|_| drop(std::fs::remove_file(&draft)))
}

pub(super) fn refusal(folder: &Path, error: io::Error) -> anyhow::Error {
    let remedy = if error.kind() == ErrorKind::PermissionDenied {
        "run this with sudo"
    } else {
        "choose another with --state-dir"
    };
    anyhow::anyhow!("cannot use the state folder {}: {error}; {remedy}", escape_path(folder))
}
