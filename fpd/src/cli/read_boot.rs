//! `fpd read-boot`: what `fpd-boot.service` and the hook in an initramfs run.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

/// Read ahead what earlier boots have read
#[derive(clap::Args)]
pub struct Args {
    /// In an initramfs: the folder where the real root is mounted
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    crate::daemon::boot::read_ahead(args.root.as_deref())?;
    Ok(ExitCode::SUCCESS)
}
