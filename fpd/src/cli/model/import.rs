//! `fpd model import`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::files;
use super::mapping::{MapArgs, Mapping};
use crate::cli::table::count;
use crate::cli::{names, reading};
use crate::clock::Date;
use crate::daemon::config::{Config, Level};
use crate::daemon::output::logging;
use crate::daemon::socket::client::{self, Refusal};
use crate::daemon::socket::protocol::Request;
use crate::daemon::state::drafts::Turn;
use crate::daemon::state::store::{Claim, Store};
use crate::engine::{Engine, Imported, JobSet, Settings};
use crate::text::escape_path;
use crate::trace::{Op, Reader};

/// How long an import waits for those before it. One takes seconds.
const TURN_PATIENCE: Duration = Duration::from_secs(600);
/// How long it then waits for a daemon that is starting or stopping.
const DAEMON_PATIENCE: Duration = Duration::from_secs(60);
const RETRY_EVERY: Duration = Duration::from_millis(200);

/// Add a model's jobs and update those that are known, or learn from a trace
#[derive(clap::Args)]
pub struct Args {
    /// An exported model, any trace that `fpd replay` reads, or - for standard input
    file: PathBuf,
    /// What its jobs show as their model; a later import of this name is its next edition [default: the file's path]
    #[arg(long)]
    name: Option<OsString>,
    #[command(flatten)]
    map: MapArgs,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let failed = || format!("cannot import {}", files::name(&args.file));
    let name = match &args.name {
        Some(name) if name.is_empty() => bail!("--name is empty; give a name, or leave it out"),
        Some(name) => Some(names::shown(name)),
        None if args.file == *"-" => None,
        None => Some(escape_path(&std::path::absolute(&args.file).with_context(failed)?)),
    };
    let mut mapping = args.map.mapping()?;
    let theirs = read(&args.file, &config.settings(), &mut mapping).with_context(failed)?;
    mapping.check_all_used()?;
    args.map.warn_of_symlinks();
    let (jobs, programs) = (count(theirs.len(), "job"), count(theirs.programs(), "program"));
    let Imported { new, updated, known, dropped } =
        deliver(theirs, name, config).with_context(failed)?;
    eprintln!("fpd: imported {jobs} of {programs}: {new} new, {updated} updated, {known} known");
    if dropped > 0 {
        let dropped = count(dropped, "job");
        eprintln!("fpd: warning: {dropped} did not stay, for lack of room; see budget.model");
    }
    Ok(())
}

/// Gives the jobs to the daemon, or writes them to its model while none runs.
fn deliver(theirs: JobSet, name: Option<String>, config: &Config) -> Result<Imported> {
    let folder = &config.state_dir;
    let turn = Turn::wait(folder, Instant::now() + TURN_PATIENCE)?;
    let deadline = Instant::now() + DAEMON_PATIENCE;
    let mut was_taken = false;
    loop {
        let socket = match Store::claim(folder)? {
            Claim::Taken(socket) => socket,
            Claim::Ours(store) => {
                logging::start(Level::Warn);
                let mut engine = store.load(&config.settings().unbounded())?;
                let imported = engine.import(theirs, name.as_deref(), Date::now());
                return store.save(engine.saved_jobs(), engine.lifetime()).map(|()| imported);
            }
        };
        let mut error = anyhow::anyhow!("another fpd is using {}", escape_path(folder));
        if socket.exists() {
            let draft = turn.offer(&theirs)?;
            let answer = client::ask(&socket, &Request::ImportDraft { draft, name: name.clone() });
            was_taken |= !turn.withdraw(draft);
            match answer {
                Err(unanswered) if !unanswered.is::<Refusal>() => error = unanswered,
                answer => return answer,
            }
        }
        // The daemon may have stopped before or after the import. A second one does no harm.
        if Instant::now() >= deadline {
            let unsure = "the daemon took the model, but has not said what came of it; try again";
            return Err(if was_taken { error.context(unsure) } else { error });
        }
        std::thread::sleep(RETRY_EVERY);
    }
}

fn read(path: &Path, settings: &Settings, mapping: &mut Mapping) -> Result<JobSet> {
    let trace = if path.is_dir() {
        reading::open(path)?
    } else {
        let mut source = files::open(path)?;
        if source.is_model()? {
            let jobs = source.load_with(settings, |job| mapping.apply(job))?.whole()?;
            ensure!(!jobs.is_empty(), "it has no jobs; export it again after a launch");
            return Ok(jobs);
        }
        let name = if path == "-" { "standard input".into() } else { path.to_string_lossy() };
        Reader::new(&name, source.input)
            .context("it is no exported model, so it must be a trace")?
    };
    let mut mapped = Engine::new(settings.clone().unbounded());
    for job in learn(trace, settings)?.saved_jobs() {
        mapped.restore(mapping.apply(job)?)?;
    }
    Ok(mapped.into_jobs())
}

fn learn(mut trace: Reader, settings: &Settings) -> Result<JobSet> {
    let mut engine = Engine::new(settings.clone());
    let mut actions = Vec::new();
    let (mut opens, mut programs) = (0u64, 0u64);
    for event in &mut trace {
        let event = event?;
        opens += u64::from(matches!(event.op, Op::Open(_)));
        programs += u64::from(matches!(event.op, Op::Exec(_) | Op::Running(_)));
        engine.handle(&event, &mut actions);
        actions.clear();
    }
    engine.finish(&mut actions);
    ensure!(opens + programs > 0, trace.explain_emptiness());
    reading::warn(&trace);
    let jobs = engine.into_jobs();
    let record = "record with `fpd record -o FILE -- CMD`, or with \
                  `strace -f -y -e trace=%file,%process,fchdir -o FILE CMD`";
    if programs == 0 {
        bail!(
            "this trace ({}) has {} but no exec, and a job is what a program reads from its exec \
             on; {record}",
            trace.format(),
            count(opens, "open")
        );
    }
    ensure!(
        !jobs.is_empty(),
        "its launches teach nothing: the configuration excludes their programs, users or files, \
         or they read no file by its absolute path; {record}"
    );
    if opens == 0 {
        eprintln!(
            "fpd: warning: the trace has execs but no opens, so there is little to read ahead"
        );
    }
    Ok(jobs)
}
