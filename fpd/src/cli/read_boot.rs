//! `fpd read-boot`: what `fpd-boot.service` runs.

use std::process::ExitCode;

use anyhow::Result;

/// Read ahead what earlier boots have read
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<ExitCode> {
    crate::daemon::boot::read_ahead()?;
    Ok(ExitCode::SUCCESS)
}
