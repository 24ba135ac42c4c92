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
    /// Remove only the hook for the initramfs
    #[arg(long, conflicts_with = "purge")]
    initramfs: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let rebuild = install::initramfs::rebuild_commands().join("` or `");
    let kept = if args.initramfs {
        install::initramfs::uninstall().map(|()| Vec::new())?
    } else {
        install::uninstall(&manuals()?, args.purge)?
    };
    if !rebuild.is_empty() {
        eprintln!("The copy of fpd in the initramfs now does nothing. `{rebuild}` drops it.");
    }
    if args.initramfs {
        return Ok(ExitCode::SUCCESS);
    }
    eprintln!("Removed what `fpd install` wrote.");
    if !kept.is_empty() {
        eprintln!("Kept {}, which you may delete.", kept.join(" and "));
    }
    Ok(ExitCode::SUCCESS)
}
