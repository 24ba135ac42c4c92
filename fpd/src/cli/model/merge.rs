//! `fpd model merge`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::files;
use super::mapping::MapArgs;
use crate::cli::table::count;
use crate::engine::JobSet;

/// Sum what several models have learned, in any order; needs no root or daemon
#[derive(clap::Args)]
pub struct Args {
    /// Exported models, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Where to write, or - for standard output; a name ending in .zst is compressed
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    map: MapArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let mut mapping = args.map.mapping()?;
    let models = files::read_all(&args.files, &mut mapping)?;
    for (path, _) in args.files.iter().zip(&models).filter(|(_, jobs)| jobs.is_empty()) {
        eprintln!("fpd: warning: {} has no jobs", files::name(path));
    }
    let jobs: usize = models.iter().map(JobSet::len).sum();
    ensure!(jobs > 0, "there is no job to merge, so nothing was written");
    mapping.check_all_used()?;
    let written = files::write(JobSet::sum(models).saved_jobs(), &args.output, files::PRIVATE)?;
    eprintln!(
        "fpd: merged {} of {} into {}",
        count(jobs, "job"),
        count(args.files.len(), "model"),
        count(written, "job")
    );
    Ok(())
}
