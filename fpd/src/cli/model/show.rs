//! `fpd model show`.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::files;
use super::mapping::MapArgs;
use super::tree::TreeMatch;
use crate::cli::table::{count, table};
use crate::engine::{JobKind, JobReport};
use crate::text::size;

/// List a model's jobs, and check it against a tree; needs no root or daemon
#[derive(clap::Args)]
pub struct Args {
    /// An exported model, or - for standard input
    file: PathBuf,
    /// Look for the model's files with this folder as their `/`, and fail if too few match
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// The share of the files, and of the bytes, that must match
    // Training also sees files that no image holds, such as caches and its own scripts.
    #[arg(long, value_name = "PERCENT", default_value = "80", requires = "root", value_parser = percent)]
    min_match: f64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    map: MapArgs,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let number: Option<f64> = text.trim_end_matches('%').trim().parse().ok();
    match number {
        Some(share) if share > 0.0 && share < 1.0 => Err("it is in percent, such as 80"),
        Some(share @ 0.0..=100.0) => Ok(share),
        _ => Err("it takes a number from 0 to 100"),
    }
}

/// What `--json` prints.
#[derive(Serialize)]
struct Shown {
    jobs: Vec<JobReport>,
    /// What all the jobs read ahead, each file and page once.
    files: usize,
    bytes: u64,
    root: Option<TreeMatch>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut mapping = args.map.mapping()?;
    let model = files::read(&args.file, &mut mapping)?;
    mapping.check_all_used()?;
    let files = model.files();
    let shown = Shown {
        jobs: model.reports(),
        files: files.len(),
        bytes: files.iter().map(|(_, file)| file.pages.bytes()).sum(),
        root: args.root.as_deref().map(|root| TreeMatch::of(&files, root)).transpose()?,
    };
    let printed = print(&shown, args.json);
    // The verdict comes first, so that it is not lost with a reader that has left, as `head` does.
    if let Some(tree) = &shown.root {
        ensure!(!files.is_empty(), "the model has no file to read ahead");
        tree.require(args.min_match)?;
    }
    Ok(printed?)
}

fn print(shown: &Shown, json: bool) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    if json {
        writeln!(out, "{}", serde_json::to_string(shown)?)?;
        return out.flush();
    }
    if !shown.jobs.is_empty() {
        let header = ["Job", ">Uid", ">Launches", ">Files", ">Reads", "Mostly in"];
        writeln!(out, "{}\n", table(&header, shown.jobs.iter().map(row)))?;
    }
    let (jobs, files) = (count(shown.jobs.len(), "job"), count(shown.files, "file"));
    writeln!(out, "In all: {jobs}, and {} of {files} to read ahead.", size(shown.bytes))?;
    if let Some(tree) = &shown.root {
        writeln!(out, "\n{}", tree.table())?;
    }
    out.flush()
}

fn row(JobReport { job, bytes }: &JobReport) -> Vec<String> {
    let notes = [(job.kind == JobKind::Episode, " (later on)"), (job.container, " (container)")];
    let notes: String = notes.iter().filter(|(applies, _)| *applies).map(|(_, it)| *it).collect();
    vec![
        format!("{}{notes}", job.name),
        job.uid.to_string(),
        job.count.to_string(),
        job.files.to_string(),
        size(*bytes),
        job.mostly_in.clone(),
    ]
}
