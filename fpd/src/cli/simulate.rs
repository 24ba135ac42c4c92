//! `fpd replay --disk`: what the daemon would save on a disk that is only described.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::decisions;
use super::model::files;
use super::table::count;
use crate::daemon::config::Config;
use crate::daemon::state::store;
use crate::engine::SavedJob;
use crate::simulation::{DiskModel, MAX_EVENTS, Options};
use crate::trace::Event;
use crate::tuning::Tuning;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Simulation")]
pub struct Args {
    /// Also time the trace cold, warm and with each policy on a modelled disk, such as 5ms,250MB/s or 1ms,125MB/s,3000iops,ra=4MiB
    #[arg(long, value_name = "DISK", group = "runs_engine", conflicts_with = "csv")]
    disk: Option<DiskModel>,
    /// Start from this exported model, and show what it misses [default: one that is trained on the trace]
    #[arg(long, value_name = "FILE", requires = "disk", conflicts_with = "state_dir")]
    model: Option<PathBuf>,
    /// For developers: change one of the policy's numbers; repeat it for several. The keys may change with any release
    #[arg(long, value_name = "KEY=VALUE", requires = "disk", value_parser = setting)]
    tune: Vec<String>,
}

fn setting(text: &str) -> Result<String> {
    Tuning::default().set(text).map(|()| text.into())
}

impl Args {
    /// None without `--disk`.
    pub fn options(&self, daemon: &decisions::Args, sweep: bool) -> Result<Option<Options>> {
        let Some(disk) = self.disk else { return Ok(None) };
        let mut config = daemon.config()?;
        self.tune.iter().try_for_each(|setting| config.tuning.set(setting))?;
        let model = match (&self.model, &daemon.state_dir) {
            (Some(file), _) => Some(read_model(file, &config)?),
            (_, Some(folder)) => {
                Some(store::read(folder, &config.settings())?.saved_jobs().collect())
            }
            (None, None) => None,
        };
        Ok(Some(Options { disk, config, model, only: daemon.policy, sweep }))
    }
}

/// As far as the configured daemon has room for it.
fn read_model(file: &Path, config: &Config) -> Result<Vec<SavedJob>> {
    let loaded = files::open(file).and_then(|source| source.load(&config.settings()));
    let loaded = loaded.with_context(|| format!("cannot read the model {}", files::name(file)))?;
    if loaded.left_out > 0 {
        let jobs = count(loaded.left_out, "job");
        eprintln!("fpd: warning: leaving out {jobs} for lack of room; see budget.model");
    }
    Ok(loaded.jobs.saved_jobs().collect())
}

/// Keeps an event for the simulation, which needs them all at once.
pub fn keep(events: &mut Vec<Event>, event: Event) -> Result<()> {
    ensure!(
        events.len() < MAX_EVENTS,
        "the trace has over {MAX_EVENTS} events, which is the most that --disk takes; replay a part of it"
    );
    events.push(event);
    Ok(())
}
