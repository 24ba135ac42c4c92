//! `fpd try`: what fpd would do for one command, on this disk.

mod outcome;
mod progress;
mod verdict;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::builder::NonEmptyStringValueParser;

use super::run_as::RunAs;
use crate::daemon::config::{Config, Level};
use crate::daemon::output::logging;
use crate::daemon::trial::{self, Round, Trial};
use crate::engine::Policy;
use crate::launcher::{Failure, Interrupted, Launcher, Ready, sudo};
use outcome::Outcome;
use progress::Progress;

/// How long a run may take to get ready, unless `--timeout` says otherwise.
const READY_TIMEOUT: Duration = Duration::from_secs(300);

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
    /// The launch is over when CMD prints this text
    #[arg(long, value_name = "TEXT", group = "sign", value_parser = NonEmptyStringValueParser::new())]
    ready: Option<String>,
    /// The launch is over when CMD listens on this TCP port
    #[arg(long, value_name = "N", group = "sign", value_parser = clap::value_parser!(u16).range(1..))]
    ready_port: Option<u16>,
    /// The launch is over at CMD's last read before a second without any
    #[arg(long, group = "sign")]
    ready_quiet: bool,
    /// Fail if a run takes longer [default: 5m with a --ready option, else no limit]
    #[arg(long, value_name = "TIME", value_parser = super::record::duration)]
    timeout: Option<Duration>,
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

impl Args {
    fn ready(&self) -> Ready {
        match (&self.ready, self.ready_port) {
            (Some(text), _) => Ready::Prints(text.clone()),
            (_, Some(port)) => Ready::Listens(port),
            _ if self.ready_quiet => Ready::StopsReading,
            _ => Ready::Exits,
        }
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.run_as.needs_sudo() {
        return sudo::rerun();
    }
    let outcome = match measure(&args) {
        Ok(outcome) => outcome,
        Err(error) => {
            if let Some(Interrupted(signal)) = error.downcast_ref() {
                return Ok((128 + signal.as_raw() as u8).into());
            }
            let output = error.downcast_ref::<Failure>().map(|failure| &failure.output);
            output.into_iter().flatten().for_each(|line| eprintln!("{line}"));
            return Err(error);
        }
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

    let ready = args.ready();
    let awaits_exit = ready == Ready::Exits;
    let timeout = args.timeout.or((!awaits_exit).then_some(READY_TIMEOUT));
    let launcher = Launcher::new(identity, args.command.clone(), ready, timeout)?;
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
    Ok(Outcome::of(&trial, &rounds))
}
