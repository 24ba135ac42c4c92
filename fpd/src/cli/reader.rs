//! `fpd reader`: the daemon's own child for network and FUSE mounts.

use std::process::ExitCode;

use anyhow::Result;

/// Serve the daemon's requests from standard input
#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<ExitCode> {
    crate::prefetch::serve_isolated()?;
    Ok(ExitCode::SUCCESS)
}
