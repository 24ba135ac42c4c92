//! `fpd model export`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::privacy::Privacy;
use crate::cli::names;
use crate::cli::table::count;
use crate::daemon::config::Config;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::daemon::state::model_file;
use crate::daemon::state::store::{self, Claim, Store};
use crate::engine::{Engine, JobId, SavedJob, Selection};
use crate::launcher::sudo::give_to_caller;

/// Write the model to a portable file
#[derive(clap::Args)]
pub struct Args {
    /// Where to write, or - for standard output; a name ending in .zst is compressed
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Export only this program, script or service, with what it starts; may be repeated
    #[arg(long)]
    program: Vec<OsString>,
    /// Export what that ran in containers, for their image's own /usr/share/fpd/models.d
    #[arg(long, requires = "program")]
    for_image: bool,
    /// Also export other users' home folders, and all else that only they may read
    #[arg(long)]
    all_homes: bool,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let folder = &config.state_dir;
    ensure!(
        folder.exists(),
        "there is no model in {}; run the daemon first, or name its --state-dir",
        folder.display()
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
        folder.display()
    );
    if args.for_image {
        return super::image::export(&engine, &chosen(&engine, &args.program)?, &args.output);
    }
    let privacy = Privacy::of_this_machine();
    let jobs = chosen(&engine, &args.program)?
        .into_iter()
        .filter_map(|id| engine.saved_job(id))
        .filter_map(|job| job.without(|path| !args.all_homes && privacy.is_private(path)));
    let written = write(jobs, &args.output, 0o600)
        .with_context(|| format!("cannot write {}", args.output.display()))?;
    let left_out = if args.all_homes { "" } else { ", without other users' private files" };
    eprintln!("fpd: exported {}{left_out}", count(written, "job"));
    Ok(())
}

/// The jobs of these programs, or all jobs if none is named.
fn chosen(engine: &Engine, programs: &[OsString]) -> Result<Vec<JobId>> {
    if programs.is_empty() {
        return Ok(engine.job_ids());
    }
    let mut ids = Vec::new();
    for program in programs {
        let found = engine.select(&Selection { programs: names::program(program), uid: None });
        ensure!(!found.is_empty(), names::unknown(program));
        ids.extend(found);
    }
    Ok(engine.with_children(&ids))
}

pub(super) fn write(
    jobs: impl Iterator<Item = SavedJob>,
    path: &Path,
    mode: u32,
) -> io::Result<u64> {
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
        return fill(&mut std::fs::File::create(path)?);
    }
    // An older export stays whole until this one is.
    let mut draft =
        tempfile::NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))?;
    let written = fill(&mut draft)?;
    draft.as_file().set_permissions(PermissionsExt::from_mode(mode))?;
    give_to_caller(&draft.persist(path)?, path);
    Ok(written)
}
