//! `cargo xtask`: builds, tests, packages and measures fpd.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use xtask::guest::{Init, Kernel};
use xtask::{boot, probes, tasks};

/// Builds, tests, packages and measures fpd. Each task installs what it needs.
#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    /// Measure cold starts and overhead, beside other tools
    Bench(Box<xtask::bench::Options>),
    /// Measure a container's first start from a lazily loaded image
    BenchContainer(xtask::bench::container::Options),
    /// Turn off each of the policy's mechanisms in a simulation, and print what it is worth
    Price(xtask::bench::price::Options),
    /// Build and start the daemon, through sudo when not root
    #[command(disable_help_flag = true)]
    Run {
        /// Arguments of `fpd run`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Run every test, also those that need root and guests
    Test {
        /// Arguments of the test harness, such as a part of a test's name
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Install and fetch what the tests need, without running them (needs root)
    Prepare,
    /// Build the tarballs, packages and images in target/dist, and print their paths
    Dist(xtask::dist::Options),
    /// Check the Helm chart on an API server, and the image under a kubelet and Docker (needs root)
    CheckNode(xtask::dist::node::Options),
    /// Boot with the hook in an initramfs of initramfs-tools and of dracut (needs root)
    CheckBoot(boot::check::Options),
    /// Check that the crates build as they would be published
    CheckCrates,
    /// Check the licences, sources and duplicates of the dependencies
    Deny,
    /// Measure a fresh machine's boot on a lazy volume and on a fast disk (needs root)
    BenchBoot(boot::Options),
    /// Boot a guest, and run each line of standard input in it (needs root)
    Guest {
        #[arg(long, default_value = "6.1")]
        kernel: Kernel,
        #[arg(long, default_value = "systemd")]
        init: Init,
        /// Files to put in the guest's /opt
        files: Vec<PathBuf>,
    },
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
            Self::BenchContainer(options) => xtask::bench::container::run(&options),
            Self::Price(options) => xtask::bench::price::run(&options),
            Self::Run { args } => tasks::run(&args),
            Self::Test { args } => tasks::test(&args),
            Self::Prepare => tasks::prepare(),
            Self::Dist(options) => xtask::dist::run(&options),
            Self::CheckNode(options) => xtask::dist::node::run(&options),
            Self::CheckBoot(options) => boot::check::run(&options),
            Self::CheckCrates => tasks::check_crates(),
            Self::Deny => xtask::deny::check(),
            Self::BenchBoot(options) => boot::measure(&options),
            Self::Guest { kernel, init, files } => tasks::shell(kernel, init, files),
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
