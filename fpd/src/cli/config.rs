//! `fpd config`: checks and shows the configuration file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;

use super::table::count;
use crate::daemon::config::{Config, DEFAULT_FILE, keys};
use crate::text::escape_path;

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
            let (_, verdict) = check(file.or(config).as_deref())?;
            writeln!(io::stdout(), "{verdict}")?
        }
        Command::Default => io::stdout().write_all(keys::SHIPPED.as_bytes())?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The configuration, and a line that says where it comes from. Prints its warnings.
pub fn check(named: Option<&Path>) -> Result<(Config, String)> {
    let config = Config::load(named)?;
    let path = named.unwrap_or(Path::new(DEFAULT_FILE));
    let warnings = config.warnings();
    warnings.iter().for_each(|warning| eprintln!("fpd: warning: {warning}"));
    let verdict = match warnings.len() {
        0 if path.exists() => "is valid".into(),
        0 => "does not exist, so the defaults apply".into(),
        warnings => format!("is valid, with {}", count(warnings, "warning")),
    };
    Ok((config, format!("{} {verdict}", escape_path(path))))
}
