//! `fpd reader`: the daemon's own child for network and FUSE mounts.

use std::process::ExitCode;

use anyhow::Result;

/// Serve the daemon's requests from standard input
#[derive(clap::Args)]
pub struct Args {
    /// Read one file or folder, and pass on what it holds
    #[arg(long)]
    once: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.once { crate::prefetch::serve_once() } else { crate::prefetch::serve_isolated() }?;
    Ok(ExitCode::SUCCESS)
}
