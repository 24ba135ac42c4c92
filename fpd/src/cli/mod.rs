//! The command line: one file per command, which parses and prints.

mod capture;
mod config;
mod convert;
mod decisions;
mod doctor;
mod explain;
mod exporter;
mod forget;
mod generate;
mod install;
mod model;
mod names;
mod policy;
mod read_boot;
mod reader;
mod reading;
mod ready;
mod record;
mod replay;
mod run;
mod run_as;
mod simulate;
mod status;
mod table;
mod tail;
mod target;
mod trial;
mod uninstall;
mod warm;
mod why;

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
    Try(trial::Args),
    Why(why::Args),
    Run(run::Args),
    Status(status::Args),
    Exporter(exporter::Args),
    Tail(tail::Args),
    Explain(explain::Args),
    Warm(warm::Args),
    Forget(forget::Args),
    Model(model::Args),
    Record(record::Args),
    Replay(replay::Args),
    Convert(convert::Args),
    Doctor(doctor::Args),
    Config(config::Args),
    Install(install::Args),
    Uninstall(uninstall::Args),
    #[command(hide = true)]
    Generate(generate::Args),
    #[command(hide = true)]
    Reader(reader::Args),
    #[command(hide = true)]
    ReadBoot(read_boot::Args),
}

impl Command {
    fn run(self) -> Result<ExitCode> {
        match self {
            Self::Try(args) => trial::run(args),
            Self::Why(args) => why::run(args),
            Self::Run(args) => run::run(args),
            Self::Status(args) => status::run(args),
            Self::Exporter(args) => exporter::run(args),
            Self::Tail(args) => tail::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Warm(args) => warm::run(args),
            Self::Forget(args) => forget::run(args),
            Self::Model(args) => model::run(args),
            Self::Record(args) => record::run(args),
            Self::Replay(args) => replay::run(args),
            Self::Convert(args) => convert::run(args),
            Self::Doctor(args) => doctor::run(args),
            Self::Config(args) => config::run(args),
            Self::Install(args) => install::run(args),
            Self::Uninstall(args) => uninstall::run(args),
            Self::Generate(args) => generate::run(args),
            Self::Reader(args) => reader::run(args),
            Self::ReadBoot(args) => read_boot::run(args),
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
