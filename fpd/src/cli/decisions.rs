//! `fpd replay --decisions`: runs the daemon's own engine over a trace.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use super::reading;
use crate::daemon::config::Config;
use crate::daemon::output::report::Report;
use crate::daemon::state::store;
use crate::engine::{Action, Engine, Policy};

#[derive(clap::Args)]
#[group(id = "engine")]
#[command(next_help_heading = "The daemon's decisions")]
pub struct Args {
    /// Instead of scores, print what the daemon decides on this trace, as `fpd tail --json` does
    #[arg(long, group = "runs_engine", conflicts_with_all = ["predictors", "score", "alpha", "studies", "all", "csv", "html"])]
    pub decisions: bool,
    /// The daemon's policy; with --disk, the only one to simulate
    #[arg(long, value_enum, requires = "runs_engine")]
    pub policy: Option<Policy>,
    /// The daemon's configuration [default: none]
    #[arg(long, value_name = "FILE", requires = "runs_engine")]
    config: Option<PathBuf>,
    /// Start from the model in this folder, which is left as it is [default: an empty model, or with --disk one that is trained on the trace]
    #[arg(long, value_name = "DIR", requires = "runs_engine")]
    pub state_dir: Option<PathBuf>,
}

impl Args {
    pub fn config(&self) -> Result<Config> {
        let mut config = self
            .config
            .as_deref()
            .map_or(Ok(Config::default()), |file| Config::load(Some(file)))?;
        config.policy = self.policy.unwrap_or(config.policy);
        Ok(config)
    }
}

pub fn run(trace: &Path, args: &Args) -> Result<ExitCode> {
    let settings = args.config()?.settings();
    let mut engine = match &args.state_dir {
        Some(folder) => store::read(folder, &settings)?,
        None => Engine::new(settings),
    };
    let mut reader = reading::open(trace)?;
    let mut out = BufWriter::new(io::stdout().lock());
    let mut actions = Vec::new();
    for event in &mut reader {
        let event = event?;
        engine.handle(&event, &mut actions);
        for action in actions.drain(..) {
            if let Action::Tell(actor, decision) = action {
                writeln!(
                    out,
                    "{}",
                    serde_json::to_string(&Report::new(event.ts, &actor, decision.into()))?
                )?;
            }
        }
    }
    out.flush()?;
    reading::warn(&reader);
    Ok(ExitCode::SUCCESS)
}
