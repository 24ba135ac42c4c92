//! `fpd uninstall`.

use std::process::ExitCode;

use anyhow::Result;

use super::generate::manuals;
use crate::install;

/// Stop the service, and remove what `fpd install` wrote
///
/// The model and an edited configuration stay, unless --purge is given.
#[derive(clap::Args)]
pub struct Args {
    /// Remove the model and the configuration too
    #[arg(long)]
    purge: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let kept = install::uninstall(&manuals()?, args.purge)?;
    eprintln!("Removed what `fpd install` wrote.");
    if !kept.is_empty() {
        eprintln!("Kept {}, which you may delete.", kept.join(" and "));
    }
    Ok(ExitCode::SUCCESS)
}
