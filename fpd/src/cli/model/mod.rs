//! `fpd model`: moves a model between machines.

mod diff;
mod export;
pub(super) mod files;
mod image;
mod import;
mod mapping;
mod merge;
mod privacy;
mod show;
mod tree;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::daemon::config::Config;

/// Move a model between machines, and look into one
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Where the model is kept; its daemon may be running or stopped [default: /var/lib/fpd]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The daemon's configuration [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    Export(export::Args),
    Import(import::Args),
    Show(show::Args),
    Diff(diff::Args),
    Merge(merge::Args),
}

pub fn run(args: Args) -> Result<ExitCode> {
    let config = || -> Result<Config> {
        let mut config = Config::load(args.config.as_deref())?;
        config.state_dir = args.state_dir.clone().unwrap_or(config.state_dir);
        Ok(config)
    };
    match &args.command {
        Command::Export(args) => export::run(args, &config()?)?,
        Command::Import(args) => import::run(args, &config()?)?,
        Command::Show(args) => show::run(args)?,
        Command::Diff(args) => diff::run(args)?,
        Command::Merge(args) => merge::run(args)?,
    }
    Ok(ExitCode::SUCCESS)
}
