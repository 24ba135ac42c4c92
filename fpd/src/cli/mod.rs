//! The command line: one file per command, which parses and prints.

mod convert;
mod generate;
mod install;
mod reading;
mod replay;
mod uninstall;

use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Learns what programs read, and has the kernel read it ahead.
#[derive(Parser)]
#[command(name = "fpd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Replay(replay::Args),
    Convert(convert::Args),
    Install(install::Args),
    Uninstall(uninstall::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Command {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Replay(args) => replay::run(args),
            Self::Convert(args) => convert::run(args),
            Self::Install(args) => install::run(args),
            Self::Uninstall(args) => uninstall::run(args),
            Self::Generate(args) => generate::run(args),
        }
    }
}

pub fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(status) => status,
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("fpd: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// `fpd … | head` is no failure.
fn reader_left(error: &anyhow::Error) -> bool {
    error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
        .any(|cause| cause.kind() == ErrorKind::BrokenPipe)
}
