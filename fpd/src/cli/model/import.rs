//! `fpd model import`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::cli::reading;
use crate::cli::table::count;
use crate::cli::target::Target;
use crate::daemon::config::Config;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::daemon::state::model_file::Source;
use crate::daemon::state::store;
use crate::engine::Engine;
use crate::probe::now;
use crate::trace::Reader;

/// Merge an exported model, or learn from a trace
#[derive(clap::Args)]
pub struct Args {
    /// An exported model, any trace that `fpd replay` reads, or - for standard input
    file: PathBuf,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    // Into an engine of its own, which bounds it. Ours changes only once the whole has passed.
    let mut theirs = Engine::new(config.settings());
    read(&args.file, &mut theirs)?;
    let jobs = theirs.size().jobs;
    ensure!(jobs > 0, "{} gives no launch to learn from", args.file.display());
    let added: u64 = match Target::of_state(&config.state_dir, config.clone())? {
        Target::Running(socket) => {
            store::offer_import(&config.state_dir, theirs.saved_jobs())?;
            client::ask(&socket, &Request::Import)?
        }
        Target::Stopped(store, mut core) => {
            let added = theirs
                .saved_jobs()
                .map(|job| core.engine.merge(job, now()).map(u64::from))
                .sum::<Result<u64>>()?;
            store.save(core.engine.saved_jobs(), core.engine.lifetime())?;
            added
        }
    };
    eprintln!(
        "fpd: imported {} of {}: {added} new",
        count(jobs, "job"),
        count(theirs.size().programs, "program")
    );
    Ok(())
}

fn read(path: &Path, engine: &mut Engine) -> Result<()> {
    if path.is_dir() {
        return learn(reading::open(path)?, engine);
    }
    let piped = path == "-";
    ensure!(
        !piped || !io::stdin().is_terminal(),
        "standard input is a terminal; pipe a model in, or name a file"
    );
    let name = if piped { "standard input".into() } else { path.display().to_string() };
    let failed = || format!("cannot import {name}");
    let mut source = if piped {
        Source::new(io::stdin())
    } else {
        Source::new(std::fs::File::open(path).with_context(failed)?)
    }
    .with_context(failed)?;
    if source.is_model().with_context(failed)? {
        let mut jobs = 0;
        source.read(|job| engine.restore(job).map(|()| jobs += 1)).with_context(failed)?;
        if let cut @ 1.. = jobs - engine.size().jobs {
            eprintln!(
                "fpd: warning: leaving out {} for lack of room; see budget.model",
                count(cut, "job")
            );
        }
        return Ok(());
    }
    learn(
        Reader::new(&name, source.input)
            .context("it is no exported model, so it must be a trace")?,
        engine,
    )
}

fn learn(mut trace: Reader, engine: &mut Engine) -> Result<()> {
    let mut actions = Vec::new();
    for event in &mut trace {
        engine.handle(&event?, &mut actions);
        actions.clear();
    }
    engine.finish(&mut actions);
    reading::warn(&trace);
    Ok(())
}
