//! `fpd model export --for-image`: the jobs that an image should carry.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::cli::table::count;
use crate::daemon::image_models;
use crate::daemon::state::model_file;
use crate::engine::{Engine, JobId, JobKind, SavedJob};

pub fn export(engine: &Engine, chosen: &[JobId], output: &Path) -> Result<()> {
    // `COPY` keeps the mode, and the model is read as whichever user the container runs as.
    let written = super::files::write(jobs(engine, chosen)?.into_iter(), output, 0o644)?;
    eprintln!("fpd: exported {} for an image", count(written, "job"));
    Ok(())
}

/// The chosen jobs that are launches in containers, without what is this machine's own.
/// The host's permissions say nothing of a container's paths, so none is left out.
fn jobs(engine: &Engine, chosen: &[JobId]) -> Result<Vec<SavedJob>> {
    // Nobody has this uid, so no job's files are worked out.
    let mut summaries = engine.explain(chosen, Some(u32::MAX)).jobs;
    summaries.retain(|job| job.container && job.kind == JobKind::Launch);
    let first = summaries
        .first()
        .context("that has not run in a container; `fpd explain` lists what has")?;
    // A program's name could pick up other tenants' jobs, and the image would publish their paths.
    let one_user = summaries.iter().all(|job| job.uid == first.uid);
    let one_container = first.unit.is_some() && summaries.iter().all(|job| job.unit == first.unit);
    ensure!(
        one_user || one_container,
        "that has run in several users' containers; name one container, as `fpd explain` shows it"
    );
    let saved = summaries.iter().filter_map(|job| engine.saved_job(job.job));
    let jobs: Vec<SavedJob> = saved.map(SavedJob::for_image).collect();
    let mut text = Vec::new();
    model_file::write(jobs.iter().cloned(), None, &mut text)?;
    image_models::check(&text).context("this is too much for an image; name fewer programs")?;
    Ok(jobs)
}
