//! `fpd run`: the daemon.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::daemon::{self, Options};
use crate::engine::Policy;
use crate::probe::Scope;

/// Run the daemon in the foreground
#[derive(clap::Args)]
#[command(
    after_help = "SIGTERM and SIGINT save and exit. SIGHUP reloads the configuration. SIGUSR1 saves."
)]
pub struct Args {
    /// The configuration; flags override it [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the model is kept [default: /var/lib/fpd]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Where to listen [default: /run/fpd/fpd.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Trace only this cgroup v2 folder and its descendants
    #[arg(long, value_name = "DIR")]
    cgroup: Option<PathBuf>,
    /// What to prefetch [default: lookahead]
    #[arg(long, value_enum)]
    policy: Option<Policy>,
    /// Learn and predict, but read nothing
    #[arg(long)]
    dry_run: bool,
    /// Also write a trace; a name ending in .jsonl gives JSON Lines
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// In a container: serve the host, whose / is mounted here. All other paths are then the host's
    #[arg(long, value_name = "DIR")]
    host_root: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let Args { config, state_dir, socket, cgroup, policy, dry_run, record, host_root } = args;
    let image_models = host_root.as_deref().map_or(Ok(None), daemon::host_root::enter)?;
    let scope = cgroup.map_or(Scope::System, Scope::Cgroup);
    daemon::run(&Options {
        config,
        state_dir,
        socket,
        policy,
        dry_run,
        scope,
        record,
        image_models,
    })?;
    Ok(ExitCode::SUCCESS)
}
