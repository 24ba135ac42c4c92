//! `fpd record`: writes a trace, and prefetches nothing.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::{Child, ExitCode};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::SIGXFSZ;

use super::names;
use super::run_as::RunAs;
use super::table::count;
use crate::daemon::config::{Config, Level};
use crate::daemon::output::logging;
use crate::daemon::output::recorder::FLUSH_EVERY;
use crate::launcher::{Identity, StopSignals, exit_code, sudo};
use crate::probe::{BATCH, Probes, Scope};
use crate::text::escape_path;
use crate::trace::{Event, Op, Writer};

/// Record a trace of a command, a cgroup or the whole system
#[derive(clap::Args)]
#[command(
    after_help = "With CMD, start it without sudo: it gets root through sudo, and runs CMD as you. A trace that is made through sudo belongs to the caller."
)]
pub struct Args {
    /// Where to write, or - for standard output; a name ending in .jsonl gives JSON Lines
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Trace only this cgroup v2 folder and its descendants
    #[arg(long, value_name = "DIR", conflicts_with = "command")]
    cgroup: Option<PathBuf>,
    /// Stop recording after this long, such as 30s or 5m
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// The configuration, of which only the hooks count [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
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
        args.cgroup.map_or(Scope::System, Scope::Cgroup)
    } else {
        Scope::Tree
    };
    let signals = StopSignals::catch()?;
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let probes = Probes::start(&scope, config.open_hook, config.page_hook)?;
    let writer = Writer::create(&args.output)?;
    let mut child = has_command.then(|| start(&identity, &args.command, to_stdout)).transpose()?;
    if child.is_none() {
        eprintln!("fpd: recording by {}; Ctrl-C stops it", probes.hooks.open);
    }
    let started = Instant::now();
    let is_over = || {
        let signal = signals.take();
        let ended = child.as_mut().map_or(signal.is_some(), |child| has_ended(child, signal));
        ended || args.duration.is_some_and(|limit| started.elapsed() >= limit)
    };
    let copied = copy(probes, writer, &args.output, is_over);
    // The command is not ours to kill, even when the trace has failed or is long enough.
    let exit = loop {
        let Some(child) = &mut child else { break None };
        if has_ended(child, signals.take()) {
            break Some(child.wait()?);
        }
        std::thread::sleep(Duration::from_millis(50));
    };
    copied?;
    Ok(exit.map_or(0, exit_code).into())
}

fn start(identity: &Identity, words: &[OsString], trace_to_stdout: bool) -> Result<Child> {
    let mut command = identity.command(words)?;
    if trace_to_stdout {
        command.stdout(io::stderr());
    }
    let program = names::shown(command.get_program());
    command.spawn().with_context(|| format!("cannot run {program}"))
}

/// Root must not write for the user where the user may not.
fn check_writable(path: &Path) -> io::Result<()> {
    let absolute = std::path::absolute(path)?;
    let is_new = absolute.symlink_metadata().is_err();
    let target = absolute.parent().filter(|_| is_new).unwrap_or(&absolute);
    Ok(rustix::fs::access(target, rustix::fs::Access::WRITE_OK)?)
}

/// Passes on a signal that we got, unless a terminal has sent it to the command too.
fn has_ended(child: &mut Child, signal: Option<Signal>) -> bool {
    let ended = !matches!(child.try_wait(), Ok(None));
    let from_terminal = |signal: &Signal| *signal == Signal::INT && io::stdin().is_terminal();
    if let Some(signal) = signal.filter(|signal| !ended && !from_terminal(signal)) {
        let _ = kill_process(Pid::from_child(child), signal);
    }
    ended
}

fn copy(
    mut probes: Probes,
    mut writer: Writer,
    path: &Path,
    mut is_over: impl FnMut() -> bool,
) -> Result<()> {
    let failed = |error: io::Error| {
        anyhow!("cannot write {}: {error}; it keeps what was written", escape_path(path))
    };
    let mut waiter = probes.waiter()?;
    let mut batch = Vec::new();
    let mut flushed = Instant::now();
    let mut events = 0u64;
    let mut lost = 0;
    let mut ended = None;
    let mut skipped = 0;
    loop {
        ended = ended.or_else(|| is_over().then(crate::probe::now));
        waiter.note(probes.drain(&mut batch));
        let drained =
            batch.len() < BATCH || batch.last().zip(ended).is_some_and(|(last, end)| last.ts > end);
        if drained {
            probes.check_losses(&mut batch);
            let count = probes.skipped().saturating_sub(skipped);
            skipped += count;
            batch.extend(
                (count > 0).then(|| Event::system(crate::probe::now(), Op::Lost { count })),
            );
        }
        for event in &batch {
            lost += if let Op::Lost { count } = event.op { count } else { 0 };
            writer.write(event).map_err(failed)?;
        }
        events += batch.len() as u64;
        if flushed.elapsed() >= FLUSH_EVERY {
            flushed = Instant::now();
            writer.flush().map_err(failed)?;
        }
        match (drained, ended) {
            (true, Some(_)) => break,
            (true, None) => waiter.wait(Duration::from_millis(50)),
            (false, _) => {}
        }
        batch.clear();
    }
    writer.finish().map_err(failed)?;
    let losses = if lost > 0 { format!(", and lost {lost}") } else { String::new() };
    eprintln!("fpd: recorded {}{losses}", count(events, "event"));
    Ok(())
}
