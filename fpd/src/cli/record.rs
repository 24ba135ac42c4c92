//! `fpd record`: writes a trace, and prefetches nothing.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use signal_hook::consts::SIGXFSZ;

use super::capture::{Capture, follow};
use super::ready::{self, ReadyArgs};
use super::run_as::RunAs;
use super::table::count;
use crate::clock;
use crate::daemon::config::{Config, Level};
use crate::daemon::output::logging;
use crate::daemon::output::recorder::FLUSH_EVERY;
use crate::launcher::{StopSignals, sudo};
use crate::probe::{Probes, Scope, now};
use crate::text::escape_path;
use crate::trace::{Event, Op, Writer};

/// Record a trace of a command, a cgroup or the whole system
#[derive(clap::Args)]
#[command(
    after_help = "With CMD, start it without sudo: it gets root through sudo, and runs CMD as you. With a --ready option, the trace ends when CMD is ready, and CMD is then ended. A trace that is made through sudo belongs to the caller."
)]
pub struct Args {
    /// Where to write, or - for standard output; a name ending in .jsonl gives JSON Lines
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Trace only this cgroup v2 folder and its descendants
    #[arg(long, value_name = "DIR", conflicts_with = "command")]
    cgroup: Option<PathBuf>,
    /// Stop recording after this long, such as 30s or 5m
    #[arg(long, value_name = "TIME", conflicts_with_all = ["sign", "timeout"], value_parser = duration)]
    duration: Option<Duration>,
    /// The configuration, of which only the hooks count [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    ready: ReadyArgs,
    #[command(flatten)]
    run_as: RunAs,
    /// Run this, trace only its process tree, and exit with its status
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    humantime::parse_duration(text)
        .ok()
        .or_else(seconds)
        .ok_or("it must be a time, such as 30s or 5m")
}

pub fn run(args: Args) -> Result<ExitCode> {
    let to_stdout = args.output == *"-";
    ensure!(
        !to_stdout || !io::stdout().is_terminal(),
        "a native trace is binary; redirect standard output, or name a file"
    );
    let has_command = !args.command.is_empty();
    if has_command && args.run_as.needs_sudo() {
        if !to_stdout {
            check_writable(&args.output)
                .with_context(|| format!("cannot write {}", escape_path(&args.output)))?;
        }
        return sudo::rerun();
    }
    let identity = args.run_as.identity()?;
    let config = Config::load(args.config.as_deref())?;
    args.run_as.announce(&identity, &args.command, "once");
    logging::start(Level::Warn);
    let scope = if args.command.is_empty() {
        args.cgroup.clone().map_or(Scope::System, Scope::Cgroup)
    } else {
        Scope::Tree
    };
    let signals = (!has_command).then(StopSignals::catch).transpose()?;
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let probes = Probes::start(&scope, config.open_hook, config.page_hook)?;
    let mut trace = Trace::create(&args.output)?;
    let sink = &mut |batch: &[Event]| trace.write(batch);
    let Args { ready, command, duration, .. } = &args;
    let outcome = if let Some(signals) = signals {
        eprintln!("fpd: recording by {}; Ctrl-C stops it", probes.hooks.open);
        let started = Instant::now();
        let is_due = || duration.is_some_and(|limit| started.elapsed() >= limit);
        follow(probes, sink, || (signals.take().is_some() || is_due()).then(now)).map(|()| 0)
    } else {
        let capture = Capture {
            identity,
            words: command,
            ready,
            needs_stdout: to_stdout,
            duration: *duration,
        };
        capture.run(probes, sink).and_then(|ending| {
            // A command that outlasts the duration has used more than the trace shows.
            let cpu = duration.is_none().then(|| Op::Cpu { nanos: clock::nanos(ending.cpu) });
            let at = ending.ready_at.unwrap_or_else(now);
            sink(cpu.map(|op| Event::system(at, op)).as_slice())?;
            Ok(ending.exit_code)
        })
    };
    // The trace of a launch that failed is kept too.
    let summary = trace.finish();
    match outcome {
        Ok(exit_code) => {
            eprintln!("fpd: {}", summary?);
            Ok(exit_code.into())
        }
        Err(error) => ready::give_up(error),
    }
}

/// Root must not write for the user where the user may not.
pub fn check_writable(path: &Path) -> io::Result<()> {
    let absolute = std::path::absolute(path)?;
    let is_new = absolute.symlink_metadata().is_err();
    let target = absolute.parent().filter(|_| is_new).unwrap_or(&absolute);
    Ok(rustix::fs::access(target, rustix::fs::Access::WRITE_OK)?)
}

/// The file that is being written.
struct Trace<'a> {
    path: &'a Path,
    writer: Writer,
    flushed: Instant,
    events: u64,
    lost: u64,
}

impl<'a> Trace<'a> {
    fn create(path: &'a Path) -> Result<Self> {
        Ok(Self {
            path,
            writer: Writer::create(path)?,
            flushed: Instant::now(),
            events: 0,
            lost: 0,
        })
    }

    fn write(&mut self, batch: &[Event]) -> Result<()> {
        for event in batch {
            self.lost += if let Op::Lost { count } = event.op { count } else { 0 };
            self.writer.write(event).map_err(|error| write_error(self.path, &error))?;
        }
        self.events += batch.len() as u64;
        if self.flushed.elapsed() >= FLUSH_EVERY {
            self.flushed = Instant::now();
            self.writer.flush().map_err(|error| write_error(self.path, &error))?;
        }
        Ok(())
    }

    /// Returns what to tell the user.
    fn finish(self) -> Result<String> {
        let Self { path, writer, events, lost, .. } = self;
        writer.finish().map_err(|error| write_error(path, &error))?;
        let losses = if lost > 0 { format!(", and lost {lost}") } else { String::new() };
        Ok(format!("recorded {}{losses}", count(events, "event")))
    }
}

fn write_error(path: &Path, error: &io::Error) -> anyhow::Error {
    anyhow!("cannot write {}: {error}; it keeps what was written", escape_path(path))
}
