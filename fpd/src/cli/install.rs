//! `fpd install`.

use std::process::ExitCode;

use anyhow::Result;

use super::generate::manuals;
use crate::install::{self, BINARY, CONFIG, Start};

/// Install this binary as a systemd service, and start it
///
/// Copies the binary, man pages and completions to /usr/local, and writes
/// /etc/systemd/system/fpd.service and, unless it exists, /etc/fpd/fpd.toml. Run it again from a
/// newer binary to upgrade.
#[derive(clap::Args)]
pub struct Args {
    /// Only add a hook for initramfs-tools or dracut, which reads a slow boot's files sooner
    #[arg(long)]
    initramfs: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.initramfs {
        let rebuild = install::initramfs::install()?.join("` or `");
        eprintln!("Added the hook. It acts once you rebuild the initramfs with `{rebuild}`.");
        return Ok(ExitCode::SUCCESS);
    }
    let next = match install::install(&manuals()?)? {
        Start::Now => "The service is running: see `fpd status`.",
        Start::AtBoot => "systemd is not running, so the service starts at the next boot.",
    };
    eprintln!("Installed {BINARY}, with its settings in {CONFIG}.\n{next}");
    Ok(ExitCode::SUCCESS)
}
