//! `fpd try`: what fpd would do for one command, on this disk.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::table::count;
use crate::daemon::config::{Config, Level, User};
use crate::daemon::logging;
use crate::daemon::trial::{Round, Trial};
use crate::engine::Policy;
use crate::text::{escape, size};

/// A smaller penalty than both of these is lost in the noise.
const LEAST_PENALTY_MS: f64 = 2.0;
const LEAST_PENALTY_SHARE: f64 = 0.03;
const SHOWN_FILES: usize = 5;

/// Time a command cold, with prefetching, and warm
#[derive(clap::Args)]
#[command(
    after_help = "CMD runs twice to be learned and three times per round, with no input and its output discarded. \
    Only the files that it used are evicted from the page cache."
)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How often each case is timed; the median counts
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Run CMD as this user, by name or uid
    #[arg(long)]
    user: Option<User>,
    /// What to prefetch [default: lookahead]
    #[arg(long, value_enum)]
    policy: Option<Policy>,
    /// The configuration [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The command. It must end by itself
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

#[derive(Serialize)]
struct Outcome {
    cold_ms: f64,
    prefetched_ms: f64,
    warm_ms: f64,
    /// (cold - prefetched) / (cold - warm), or none if cold is hardly slower than warm.
    penalty_removed: Option<f64>,
    rounds: usize,
    files: usize,
    used_bytes: u64,
    prefetched_bytes: u64,
    not_evicted: Vec<Stayed>,
}

#[derive(Serialize)]
struct Stayed {
    path: String,
    bytes: u64,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut config = Config::load(args.config.as_deref())?;
    config.policy = args.policy.unwrap_or(config.policy);
    logging::start(Level::Warn);
    let service = config.socket.exists();
    let mut trial = Trial::start(config, command(&args)?)?;
    if service {
        eprintln!(
            "fpd: warning: a running daemon also prefetches for the cold launches; stop it for true figures"
        );
    }
    trial.learn()?;
    let style = ProgressStyle::with_template("timing {wide_bar} round {pos} of {len}")?;
    let bar = ProgressBar::new(args.rounds.into())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    bar.tick();
    let rounds =
        bar.wrap_iter(0..args.rounds).map(|_| trial.round()).collect::<Result<Vec<Round>>>()?;
    let outcome = Outcome::of(&trial, &rounds);
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&outcome)?)?;
    } else {
        outcome.print(&mut io::stdout().lock())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn command(args: &Args) -> Result<Command> {
    let (program, rest) = args.command.split_first().context("name a command")?;
    let mut command = Command::new(program);
    command.args(rest);
    if let Some(User(uid)) = args.user {
        let account = nix::unistd::User::from_uid(uid.into()).ok().flatten();
        command.uid(uid).gid(account.as_ref().map_or(uid, |account| account.gid.as_raw()));
        if let Some(account) = account {
            command
                .env("HOME", account.dir)
                .env("USER", &account.name)
                .env("LOGNAME", account.name);
        }
    }
    Ok(command)
}

fn median<T: Ord + Copy + Default>(values: impl Iterator<Item = T>) -> T {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or_default()
}

impl Outcome {
    fn of(trial: &Trial, rounds: &[Round]) -> Self {
        let millis = |pick: fn(&Round) -> Duration| {
            median(rounds.iter().map(pick)).as_micros() as f64 / 1000.0
        };
        let (cold_ms, prefetched_ms, warm_ms) = (
            millis(|round| round.cold),
            millis(|round| round.prefetched),
            millis(|round| round.warm),
        );
        let penalty = cold_ms - warm_ms;
        let stayed = rounds.last().into_iter().flat_map(|round| &round.stayed);
        let mut not_evicted: Vec<Stayed> =
            stayed.map(|(path, bytes)| Stayed { path: escape(path), bytes: *bytes }).collect();
        not_evicted.sort_by_key(|file| std::cmp::Reverse(file.bytes));
        Self {
            cold_ms,
            prefetched_ms,
            warm_ms,
            penalty_removed: (penalty >= LEAST_PENALTY_MS.max(LEAST_PENALTY_SHARE * warm_ms))
                .then(|| (cold_ms - prefetched_ms) / penalty),
            rounds: rounds.len(),
            files: trial.files.len(),
            used_bytes: trial.files.iter().map(|(_, pages)| pages.bytes()).sum(),
            prefetched_bytes: median(rounds.iter().map(|round| round.prefetched_bytes)),
            not_evicted,
        }
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let times =
            [("cold", self.cold_ms), ("prefetched", self.prefetched_ms), ("warm", self.warm_ms)];
        let longest = times.iter().map(|&(_, millis)| millis).fold(0.001, f64::max);
        for (name, millis) in times {
            writeln!(
                out,
                "{name:<10} {millis:>9.1} ms  {}",
                "█".repeat((40.0 * millis / longest).ceil() as usize)
            )?;
        }
        match self.penalty_removed {
            Some(share) => writeln!(
                out,
                "\nPenalty removed: {:.0}% (medians of {}).",
                100.0 * share,
                count(self.rounds, "round")
            )?,
            None => writeln!(
                out,
                "\nNo penalty to remove: on this disk it starts about as fast cold as warm."
            )?,
        }
        writeln!(
            out,
            "It uses {} of {}, and fpd read {} ahead.",
            size(self.used_bytes),
            count(self.files, "file"),
            size(self.prefetched_bytes)
        )?;
        if !self.not_evicted.is_empty() {
            let bytes = size(self.not_evicted.iter().map(|file| file.bytes).sum());
            let files = count(self.not_evicted.len(), "file");
            writeln!(
                out,
                "Could not evict {bytes} of {files}, which are mapped by running programs, in a container or not on a local disk:"
            )?;
            self.not_evicted
                .iter()
                .take(SHOWN_FILES)
                .try_for_each(|file| writeln!(out, "{:>12}  {}", size(file.bytes), file.path))?;
        }
        if self.not_evicted.len() > SHOWN_FILES {
            writeln!(
                out,
                "              and {} more, which --json lists",
                self.not_evicted.len() - SHOWN_FILES
            )?;
        }
        Ok(())
    }
}
