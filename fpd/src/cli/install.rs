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
pub struct Args {}

pub fn run(Args {}: Args) -> Result<ExitCode> {
    let next = match install::install(&manuals()?)? {
        Start::Now => "The service is running: see `fpd status`.",
        Start::AtBoot => "systemd is not running, so the service starts at the next boot.",
    };
    eprintln!("Installed {BINARY}, with its settings in {CONFIG}.\n{next}");
    Ok(ExitCode::SUCCESS)
}
