//! `fpd config`: checks and shows the configuration file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use crate::daemon::config::{Config, DEFAULT_FILE};

/// Check the configuration, or print a commented one
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check a configuration file
    Check {
        /// The file [default: /etc/fpd/fpd.toml, if it exists]
        file: Option<PathBuf>,
        /// The same, spelt as for `fpd run`
        #[arg(long, value_name = "FILE", conflicts_with = "file")]
        config: Option<PathBuf>,
    },
    /// Print every key with its default
    Default,
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.command {
        Command::Check { file, config } => {
            writeln!(io::stdout(), "{}", check(file.or(config).as_deref())?.1)?
        }
        Command::Default => io::stdout().write_all(include_bytes!("../../fpd.toml"))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The configuration, and a line that says where it comes from.
pub fn check(named: Option<&Path>) -> Result<(Config, String)> {
    let (config, path) = (Config::load(named)?, named.unwrap_or(Path::new(DEFAULT_FILE)));
    let verdict = if path.exists() { "is valid" } else { "does not exist, so the defaults apply" };
    Ok((config, format!("{} {verdict}", path.display())))
}
