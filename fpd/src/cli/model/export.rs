//! `fpd model export`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::files;
use super::mapping::MapArgs;
use super::privacy::Privacy;
use crate::cli::names;
use crate::cli::table::count;
use crate::daemon::config::Config;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::daemon::state::store::{self, Claim, Store};
use crate::engine::{Engine, JobId, SavedJob, Selection};
use crate::text::escape_path;

/// Write the model to a portable file
#[derive(clap::Args)]
pub struct Args {
    /// Where to write, or - for standard output; a name ending in .zst is compressed
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Export only this program, script or service, with what it starts; may be repeated
    #[arg(long)]
    program: Vec<OsString>,
    /// Export those of their jobs that ran in containers, for their image's own /usr/share/fpd/models.d
    #[arg(long, requires = "program", conflicts_with = "rules")]
    for_image: bool,
    /// Also export other users' home folders, and all else that only they may read
    #[arg(long)]
    all_homes: bool,
    #[command(flatten)]
    map: MapArgs,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let folder = &config.state_dir;
    ensure!(
        folder.exists(),
        "there is no model in {}; run the daemon first, or name its --state-dir",
        escape_path(folder)
    );
    if let Claim::Taken(socket) = Store::claim(folder)?
        && let Err(error) = client::ask::<()>(&socket, &Request::Save)
    {
        eprintln!("fpd: warning: exporting the model as it was last saved: {error:#}");
    }
    let engine = store::read(folder, &config.settings().unbounded())?;
    ensure!(
        engine.size().jobs > 0,
        "the model in {} is empty; launch some programs while the daemon runs",
        escape_path(folder)
    );
    if args.for_image {
        return super::image::export(&engine, &chosen(&engine, &args.program)?, &args.output);
    }
    let privacy = Privacy::of_this_machine();
    let is_private = |path: &[u8]| !args.all_homes && privacy.is_private(path);
    let ids = chosen(&engine, &args.program)?;
    let saved = |ids: Vec<JobId>| ids.into_iter().filter_map(|id| engine.saved_job(id));
    for program in &args.program {
        check_survives(program, saved(jobs_of(&engine, program)), is_private)?;
    }

    // A first pass finds what is wrong before anything is written. Jobs are large while unpacked.
    let mut mapping = args.map.mapping()?;
    let (mut jobs, mut all_files, mut kept_files) = (0, 0, 0);
    for job in saved(ids.clone()) {
        all_files += job.references();
        if let Some(job) = job.without(is_private) {
            kept_files += mapping.apply(job)?.references();
            jobs += 1;
        }
    }
    ensure!(jobs > 0, "there is nothing to export: every job is left out; {PRIVACY_ADVICE}");
    mapping.check_all_used()?;

    let public = saved(ids.clone()).filter_map(|job| job.without(is_private));
    let written = files::write(
        public.filter_map(|job| mapping.apply(job).ok()),
        &args.output,
        files::PRIVATE,
    )?;
    eprintln!("fpd: exported {}", count(written, "job"));
    if kept_files < all_files {
        eprintln!(
            "fpd: left out {} and {} in all, which are private to other users; --all-homes keeps them",
            count(ids.len() - jobs, "job"),
            count(all_files - kept_files, "file")
        );
    }
    Ok(())
}

const PRIVACY_ADVICE: &str = "an export omits other users' homes, and whatever not everyone may \
    read; train in a folder that all may read, or keep everything with --all-homes";

/// An interpreter survives the loss of the application that it runs, so the files count too.
fn check_survives(
    program: &OsString,
    jobs: impl Iterator<Item = SavedJob>,
    is_private: impl Fn(&[u8]) -> bool,
) -> Result<()> {
    let keeps_most = |job: SavedJob| {
        let before = job.references();
        job.without(&is_private).is_some_and(|kept| 2 * kept.references() >= before)
    };
    // Launches come first. Without them, a program's later episodes are of little use.
    let mut jobs = jobs.peekable();
    let has_launch = jobs.peek().is_some_and(SavedJob::is_launch);
    ensure!(
        jobs.filter(|job| job.is_launch() == has_launch).any(keeps_most),
        "{} is private to another user, or most of its files are; {PRIVACY_ADVICE}",
        names::shown(program)
    );
    Ok(())
}

fn jobs_of(engine: &Engine, program: &OsString) -> Vec<JobId> {
    engine.select(&Selection { programs: names::program(program), uid: None })
}

/// The jobs of these programs, or all jobs if none is named.
fn chosen(engine: &Engine, programs: &[OsString]) -> Result<Vec<JobId>> {
    if programs.is_empty() {
        return Ok(engine.job_ids());
    }
    let mut ids = Vec::new();
    for program in programs {
        let found = jobs_of(engine, program);
        ensure!(!found.is_empty(), names::unknown(program));
        ids.extend(found);
    }
    Ok(engine.with_children(&ids))
}
