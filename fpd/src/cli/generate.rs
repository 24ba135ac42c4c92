//! `fpd generate`, for packagers.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::install::manuals::{self, Manual};

/// Write the man pages and shell completions
#[derive(clap::Args)]
pub struct Args {
    /// The folder that stands for /usr/share
    share: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    for manual in manuals()? {
        let path = args.share.join(manual.path);
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&path, manual.text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn manuals() -> Result<Vec<Manual>> {
    manuals::generate(&super::Cli::command()).context("cannot render the man pages")
}
