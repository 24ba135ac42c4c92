//! `fpd why`: where one launch's time went.

mod advice;
mod launches;
mod report;
#[cfg(test)]
mod tests;
mod timeline;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use self::launches::{Launch, MAX_ITEMS, Sorter};
use self::report::Report;
use super::capture::Capture;
use super::ready::{self, ReadyArgs};
use super::run_as::RunAs;
use super::table::count;
use super::{names, reading, record};
use crate::daemon::config::{Config, Level};
use crate::daemon::output::logging;
use crate::launcher::sudo;
use crate::probe::{Probes, Scope};
use crate::text::{base_name, escape, escape_path};
use crate::trace::{Event, Op, Writer};

/// Show where a launch's time went, by file and cause
#[derive(clap::Args)]
#[command(after_help = "With CMD, start it without sudo: it gets root through sudo, and runs CMD \
    once, as you. Nothing is evicted, so run it when the launch is slow. CMD's output goes to \
    standard error. With a --ready option, CMD is ended once it is ready.")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write the waits and fpd's reads to this file, for Perfetto; - for standard output alone
    #[arg(long, value_name = "FILE")]
    timeline: Option<PathBuf>,
    /// Of the launches in TRACE, choose among those of this program, by name or path
    #[arg(long, value_name = "PROGRAM", conflicts_with = "command")]
    program: Option<OsString>,
    #[command(flatten)]
    ready: ReadyArgs,
    #[command(flatten)]
    run_as: RunAs,
    /// The configuration, of which only the hooks count [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE", requires = "command")]
    config: Option<PathBuf>,
    /// A recording by fpd, or - for standard input. Its launch that waited longest is shown
    #[arg(required_unless_present = "command", conflicts_with_all = ["command", "sign", "timeout", "user", "config"])]
    trace: Option<PathBuf>,
    /// Run this once, and exit with its status
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// The launch to explain.
struct Subject {
    launch: Launch,
    cpu: Option<Duration>,
    exit_code: u8,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let timeline_alone = args.timeline.as_deref() == Some(Path::new("-"));
    if timeline_alone && args.json {
        return Ok(reading::wrong_usage(
            "--timeline - takes standard output, so it cannot go with --json",
        ));
    }
    let cannot_write = |path: &Path| format!("cannot write {}", escape_path(path));
    if let Some(path) = args.timeline.as_deref().filter(|_| !timeline_alone) {
        // Before the command runs, since a second run would be warm.
        record::check_writable(path).with_context(|| cannot_write(path))?;
        args.trace.iter().try_for_each(|trace| reading::refuse_to_overwrite(trace, path))?;
    }
    let subject = match &args.trace {
        Some(trace) => from_recording(trace, &args),
        None if args.run_as.needs_sudo() => return sudo::rerun(),
        None => from_command(&args),
    };
    let Subject { launch, cpu, exit_code } = match subject {
        Ok(subject) => subject,
        Err(error) => return ready::give_up(error),
    };
    // If the timeline cannot be written, the report is still printed.
    let written = args.timeline.as_deref().map_or(Ok(()), |path| {
        let write = |file| timeline::write(&launch, &mut BufWriter::new(file));
        Writer::destination(path).and_then(write).with_context(|| cannot_write(path))
    });
    let report = Report::of(&launch, cpu);
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    } else if !timeline_alone {
        report.print(&mut io::stdout().lock())?;
    }
    written.map(|()| exit_code.into())
}

fn from_command(args: &Args) -> Result<Subject> {
    let identity = args.run_as.identity()?;
    let config = Config::load(args.config.as_deref())?;
    args.run_as.announce(&identity, &args.command, "once");
    logging::start(Level::Warn);
    let probes = Probes::start(&Scope::Tree, config.open_hook, config.page_hook)?;
    let mut sorter = Sorter::new(|_: &[u8]| true);
    let Args { command, ready, .. } = args;
    let capture = Capture { identity, words: command, ready, needs_stdout: true, duration: None };
    let ending = capture.run(probes, &mut |batch: &[Event]| {
        batch.iter().for_each(|event| sorter.add(event));
        Ok(())
    })?;
    let launch = finish(sorter).into_iter().next();
    let mut launch =
        launch.context("the probes did not see the command start; run `fpd doctor`")?;
    let exit = launch.processes.first().and_then(|process| process.end);
    launch.cut(ending.ready_at.or(exit).unwrap_or(launch.end));
    Ok(Subject { launch, cpu: Some(ending.cpu), exit_code: ending.exit_code })
}

fn from_recording(trace: &Path, args: &Args) -> Result<Subject> {
    if trace != "-" && !trace.exists() {
        bail!("there is no recording {}; to run a command, put -- before it", escape_path(trace));
    }
    let mut reader = reading::open(trace)?;
    let wanted = args.program.as_deref().map(names::program);
    let mut sorter = Sorter::new(|path: &[u8]| {
        let is_named = |names: &Vec<String>| {
            names.contains(&escape(path)) || names.contains(&escape(base_name(path)))
        };
        wanted.as_ref().is_none_or(is_named)
    });
    let (mut has_waits, mut cpu) = (false, None);
    for event in &mut reader {
        let event = event?;
        has_waits |= matches!(event.op, Op::Wait(_));
        if let Op::Cpu { nanos } = event.op {
            cpu = Some(Duration::from_nanos(nanos));
        }
        sorter.add(&event);
    }
    reading::warn(&reader);
    let name = reader.shown_name();
    let mut launches = finish(sorter);
    let found = launches.len();
    launches.iter_mut().for_each(|launch| launch.cut(launch.end));
    let waited = |launch: Launch| (launch.shares().iter().sum::<f64>(), launch);
    let Some((_, launch)) = launches.into_iter().map(waited).max_by(|a, b| a.0.total_cmp(&b.0))
    else {
        let of = args.program.as_deref().map(|it| format!(" of {}", names::shown(it)));
        bail!("{name} holds no launch{}", of.unwrap_or_default());
    };
    if !has_waits {
        eprintln!(
            "fpd: warning: {name} holds no waits: all was cached, or it is from another tool or an older fpd"
        );
    }
    if launch.partly_unseen {
        eprintln!("fpd: warning: the probes slept during the launch, so waits may be missing");
    }
    if found > 1 {
        let advice = if wanted.is_none() { "; --program chooses another" } else { "" };
        eprintln!("fpd: of {found} launches, this one waited longest{advice}");
    }
    // The time is that of the whole recording.
    let cpu = cpu.filter(|_| found == 1 && wanted.is_none());
    Ok(Subject { launch, cpu, exit_code: 0 })
}

/// Warns of what is missing.
fn finish(sorter: Sorter<impl Fn(&[u8]) -> bool>) -> Vec<Launch> {
    if sorter.lost_events > 0 {
        let lost = count(sorter.lost_events, "event");
        eprintln!("fpd: warning: {lost} went missing, so it may have waited longer");
    }
    if sorter.is_full() {
        eprintln!(
            "fpd: warning: only the first {MAX_ITEMS} processes, files and waits are counted"
        );
    }
    sorter.finish()
}
