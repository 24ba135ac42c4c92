//! `cargo xtask`: builds, tests, packages and measures fpd.

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use xtask::probes;

/// Builds, tests, packages and measures fpd. Each task installs what it needs.
#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Measure cold starts and overhead, beside other tools
    Bench(xtask::bench::Options),
    /// Rebuild the embedded eBPF object
    BuildEbpf {
        /// Lint the probes instead
        #[arg(long)]
        clippy: bool,
    },
}

impl Task {
    fn run(self) -> Result<()> {
        match self {
            Self::Bench(options) => xtask::bench::run(&options),
            Self::BuildEbpf { clippy: false } => probes::build(),
            Self::BuildEbpf { clippy: true } => probes::clippy(),
        }
    }
}

fn main() -> ExitCode {
    match Task::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}
