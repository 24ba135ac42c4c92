//! `fpd model diff`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;

use super::files;
use super::mapping::MapArgs;
use crate::cli::table::count;
use crate::engine::{Difference, JobDifference, JobReport};
use crate::text::size;

/// How many added, removed and changed paths are shown for a job. `--json` has them all.
const SHOWN_PATHS: usize = 10;

/// Show the jobs and files in which two models differ; needs no root or daemon
#[derive(clap::Args)]
pub struct Args {
    /// The earlier model
    before: PathBuf,
    /// The later model
    after: PathBuf,
    /// Print JSON, with every path
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    map: MapArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let mut mapping = args.map.mapping()?;
    let before = files::read(&args.before, &mut mapping)?;
    let after = files::read(&args.after, &mut mapping)?;
    mapping.check_all_used()?;
    let difference = before.difference(&after);
    let mut out = BufWriter::new(io::stdout().lock());
    if args.json {
        writeln!(out, "{}", serde_json::to_string(&difference)?)?;
    } else {
        describe(&difference, &mut out)?;
    }
    Ok(out.flush()?)
}

fn describe(difference: &Difference, out: &mut impl Write) -> io::Result<()> {
    let Difference { added, removed, changed, unchanged } = difference;
    for (sign, jobs) in [('+', added), ('-', removed)] {
        for JobReport { job, bytes } in jobs {
            let files = count(job.files, "file");
            writeln!(out, "{sign} {} (uid {}): {files}, {}", job.name, job.uid, size(*bytes))?;
        }
    }
    changed.iter().try_for_each(|job| describe_job(job, out))?;
    writeln!(
        out,
        "{} added, {} removed, {} changed, {unchanged} unchanged",
        count(added.len(), "job"),
        removed.len(),
        changed.len()
    )
}

fn describe_job(difference: &JobDifference, out: &mut impl Write) -> io::Result<()> {
    let JobReport { job, bytes } = &difference.after;
    let (before, after) = (size(difference.bytes_before), size(*bytes));
    writeln!(out, "~ {} (uid {}): {before} before, {after} now", job.name, job.uid)?;
    for (sign, paths) in [
        ('+', &difference.added_files),
        ('-', &difference.removed_files),
        ('~', &difference.changed_files),
    ] {
        paths.iter().take(SHOWN_PATHS).try_for_each(|path| writeln!(out, "    {sign} {path}"))?;
        if paths.len() > SHOWN_PATHS {
            writeln!(out, "    {sign} and {} more", paths.len() - SHOWN_PATHS)?;
        }
    }
    Ok(())
}
