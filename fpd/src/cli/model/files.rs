//! Reads and writes the model files that the commands are given.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::mapping::Mapping;
use crate::daemon::config::Config;
use crate::daemon::state::model_file::{self, Source};
use crate::engine::{JobSet, SavedJob, Settings};
use crate::sudo_caller::give_to_caller;
use crate::text::{escape_path, size};

/// The mode of a model file. It tells what everyone has launched.
pub const PRIVATE: u32 = 0o600;
/// The `budget.model` of the commands that need no daemon. It is far above any daemon's.
const MAX_MEMORY: usize = 2 << 30;

pub fn name(path: &Path) -> String {
    if path == "-" { "standard input".into() } else { escape_path(path) }
}

pub fn open(path: &Path) -> Result<Source> {
    if path != "-" {
        return Source::new(File::open(path)?);
    }
    ensure!(!io::stdin().is_terminal(), "it is a terminal; pipe a model in, or name a file");
    Source::new(io::stdin())
}

/// Reads a whole model. That takes no configuration, so it works alike on any machine.
pub fn read(path: &Path, mapping: &mut Mapping) -> Result<JobSet> {
    let settings = Settings { model_bytes: MAX_MEMORY, ..Config::default().settings() };
    let mut read = || {
        let loaded = open(path)?.load_with(&settings, |job| mapping.apply(job))?;
        ensure!(loaded.left_out == 0, "it is too large for {}", size(MAX_MEMORY as u64));
        Ok(loaded.jobs)
    };
    read().with_context(|| format!("cannot read {}", name(path)))
}

/// Reads several, within the same limit for all of them.
pub fn read_all(paths: &[PathBuf], mapping: &mut Mapping) -> Result<Vec<JobSet>> {
    let mut bytes = 0;
    let read_next = |path: &Path| {
        let jobs = read(path, mapping)?;
        bytes += jobs.bytes();
        let limit = size(MAX_MEMORY as u64);
        ensure!(bytes <= MAX_MEMORY, "the models take over {limit}; merge them in several steps");
        Ok(jobs)
    };
    paths.iter().map(PathBuf::as_path).map(read_next).collect()
}

/// Returns how many jobs were written.
pub fn write(jobs: impl Iterator<Item = SavedJob>, path: &Path, mode: u32) -> Result<u64> {
    write_to(jobs, path, mode).with_context(|| format!("cannot write {}", escape_path(path)))
}

fn write_to(jobs: impl Iterator<Item = SavedJob>, path: &Path, mode: u32) -> io::Result<u64> {
    let fill = |file: &mut dyn Write| {
        let mut out = BufWriter::new(file);
        let packed = path.extension().is_some_and(|extension| extension == "zst");
        let written = if packed {
            model_file::write_packed(jobs, None, &mut out)
        } else {
            model_file::write(jobs, None, &mut out)
        }?;
        out.flush().map(|()| written)
    };
    if path == "-" {
        return fill(&mut io::stdout());
    }
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return fill(&mut File::create(path)?);
    }
    // An older export stays whole until this one is.
    let mut draft =
        tempfile::NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))?;
    let written = fill(&mut draft)?;
    draft.as_file().set_permissions(PermissionsExt::from_mode(mode))?;
    give_to_caller(&draft.persist(path)?, path);
    Ok(written)
}
