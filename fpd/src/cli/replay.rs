//! `fpd replay`: scores predictors on a trace.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::reading::{self, Progress};
use super::{decisions, simulate};
use crate::predict::Spec;
use crate::replay::{self, Options, Report, Scoring, Study, output};
use crate::simulation;
use crate::sudo_caller::give_to_caller;
use crate::text::escape_path;

/// Score predictors on a trace, or time it on a modelled disk, offline and without root
#[derive(clap::Args)]
#[command(after_help = format!("Predictors:\n{}", Spec::help()))]
pub struct Args {
    /// A trace from fpd, strace, perf trace, fatrace, opensnoop, DFSTrace or LASR, a folder of `strace -ff`, or - for standard input
    trace: PathBuf,
    /// A predictor to score; repeat it for several
    #[arg(long = "predictor", value_name = "SPEC", value_delimiter = ',', default_values = replay::DEFAULT_PREDICTORS)]
    predictors: Vec<Spec>,
    /// Which prediction a reference is scored against
    #[arg(long, value_enum, default_value_t = Scoring::Process)]
    score: Scoring,
    /// What a wrong prediction costs, in misses; composite and context hold back as it grows
    #[arg(long, value_name = "A", default_value_t = 0.0, value_parser = alpha, allow_negative_numbers = true)]
    alpha: f64,
    /// Further measures; repeat it for several
    #[arg(long = "study", value_name = "NAME", value_enum, value_delimiter = ',')]
    studies: Vec<Study>,
    /// Every study
    #[arg(long, conflicts_with_all = ["studies", "csv"])]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV: the predictors' table, or that of one study
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also write a page with plots and every study to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    simulation: simulate::Args,
    #[command(flatten)]
    engine: decisions::Args,
}

fn alpha(text: &str) -> Result<f64, &'static str> {
    let alpha = text.parse().ok().filter(|alpha| (0.0..=100.0).contains(alpha));
    alpha.map(f64::abs).ok_or("it must be a number from 0 to 100, such as 0.5")
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.engine.decisions {
        return decisions::run(&args.trace, &args.engine);
    }
    let page_to_stdout = args.html.as_deref() == Some(Path::new("-"));
    if args.csv && args.studies.len() > 1 {
        return Ok(reading::wrong_usage("--csv prints one table, so it takes at most one --study"));
    }
    if page_to_stdout && (args.json || args.csv) {
        return Ok(reading::wrong_usage(
            "--html - takes standard output, so it cannot go with --json or --csv",
        ));
    }
    if let Some(page) = &args.html {
        reading::refuse_to_overwrite(&args.trace, page)?;
    }
    let printed = if args.all { Study::value_variants() } else { &args.studies };
    let studies = if args.html.is_some() { Study::value_variants() } else { printed };
    let options = Options {
        predictors: args.predictors,
        scoring: args.score,
        alpha: args.alpha,
        studies: studies.into(),
    };

    let simulated = args.simulation.options(&args.engine, args.html.is_some())?;
    let mut reader = reading::open(&args.trace)?;
    let progress = Progress::new(&reader);
    let mut events = Vec::new();
    let mut report = replay::run(
        &mut reader,
        &options,
        |reader, events| progress.show(reader, events),
        |event| simulated.as_ref().map_or(Ok(()), |_| simulate::keep(&mut events, event)),
    )?;
    drop(progress);
    reading::warn(&reader);
    report.simulation = simulated
        .map(|options| simulation::run(events, options))
        .transpose()
        .with_context(|| format!("cannot simulate {}", reader.shown_name()))?;

    let mut out = io::stdout().lock();
    if page_to_stdout {
        out.write_all(output::html(&report)?.as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    // If the page cannot be written, the results are still printed.
    let written = args.html.map_or(Ok(()), |page| write_page(&report, &page));
    report.keep(printed);
    if args.json {
        writeln!(out, "{}", serde_json::to_string(&report)?)?;
    } else if args.csv {
        output::csv(&report, printed.first().copied(), out)?;
    } else {
        output::text(&report, &mut out)?;
    }
    written.map(|()| ExitCode::SUCCESS)
}

fn write_page(report: &Report, path: &Path) -> Result<()> {
    let page = output::html(report)?;
    std::fs::File::create(path)
        .and_then(|mut file| {
            give_to_caller(&file, path);
            file.write_all(page.as_bytes())
        })
        .with_context(|| format!("cannot write {}", escape_path(path)))
}
