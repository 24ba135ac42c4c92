//! `fpd try`: what fpd would do for one command, on this disk.

mod outcome;
mod progress;
mod verdict;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::ready::{self, ReadyArgs};
use super::run_as::RunAs;
use crate::daemon::config::{Config, Level};
use crate::daemon::output::logging;
use crate::daemon::trial::{self, Round, Trial};
use crate::engine::Policy;
use crate::launcher::{Ready, sudo};
use outcome::Outcome;
use progress::Progress;

/// Time a command cold, with prefetching, and warm
#[derive(clap::Args)]
#[command(after_help = "Start it without sudo: it gets root through sudo, and runs CMD as you. \
    CMD runs twice to be learned and three times per round, with no input. Its output is shown only \
    if it fails, and all of its processes are ended after each run. Only the files that it used \
    are evicted from the page cache.")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How often each case is timed; the median counts
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    #[command(flatten)]
    ready: ReadyArgs,
    #[command(flatten)]
    run_as: RunAs,
    /// What to prefetch [default: lookahead]
    #[arg(long, value_enum)]
    policy: Option<Policy>,
    /// The configuration [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The command. If it does not end by itself, give a --ready option
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.run_as.needs_sudo() {
        return sudo::rerun();
    }
    let outcome = match measure(&args) {
        Ok(outcome) => outcome,
        Err(error) => return ready::give_up(error),
    };
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&outcome)?)?;
    } else {
        outcome.print(&mut io::stdout().lock())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn measure(args: &Args) -> Result<Outcome> {
    let identity = args.run_as.identity()?;
    let mut config = Config::load(args.config.as_deref())?;
    config.policy = args.policy.unwrap_or(config.policy);
    let runs = trial::runs(args.rounds);
    args.run_as.announce(&identity, &args.command, &format!("{runs} times"));
    config.unresolved_users().iter().for_each(|warning| eprintln!("fpd: warning: {warning}"));
    logging::start(Level::Warn);

    let awaits_exit = args.ready.sign() == Ready::Exits;
    let launcher = args.ready.launcher(identity, &args.command)?;
    let daemon_runs = config.socket.exists();
    let mut trial = Trial::start(config, launcher)?;
    if daemon_runs {
        eprintln!(
            "fpd: warning: a running daemon also prefetches for the cold launches; stop it for true figures"
        );
    }
    let mut progress = Progress::start(runs, awaits_exit)?;
    trial.learn(&mut |case| progress.next_run(case))?;
    let rounds = (0..args.rounds).map(|_| trial.round(&mut |case| progress.next_run(case)));
    let rounds = rounds.collect::<Result<Vec<Round>>>()?;
    drop(progress);
    args.ready.warn(trial.read_on);
    Ok(Outcome::of(&trial, &rounds))
}
