//! Wires the probes, the engine and the prefetcher to a configuration, a socket and saved state.
//!
//! One thread runs the event loop. The main thread runs the socket, the timers and the signals.

pub mod boot;
mod boot_start;
pub mod config;
pub mod core;
pub mod event_loop;
mod guard;
mod guessing;
mod heap;
pub mod host_root;
mod idle;
pub mod image_models;
mod imports;
mod main_loop;
mod model_requests;
mod monitors;
pub mod output;
mod pending_users;
pub mod schedule;
mod server;
mod service;
pub mod sleep;
pub mod socket;
pub mod state;
mod status;
pub mod trial;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook_tokio::Signals;

use self::core::Core;
use crate::engine::Policy;
use crate::probe::{self, Probes, Scope};
use crate::text::{escape, escape_path};
use config::Config;
use event_loop::EventLoop;
use output::logging;
use output::recorder::Recorder;
use server::Socket;
use service::Service;
use state::drafts::Turn;
use state::store::{Claim, Store};

/// How long a starting daemon waits for an import. It is below systemd's usual limit for a start.
const IMPORT_PATIENCE: Duration = Duration::from_secs(60);

/// The flags of `fpd run`. They override the file, also after a reload.
pub struct Options {
    pub config: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub socket: Option<PathBuf>,
    pub policy: Option<Policy>,
    pub dry_run: bool,
    pub scope: Scope,
    pub record: Option<PathBuf>,
    /// A folder of models besides the configured ones.
    pub image_models: Option<PathBuf>,
}

impl Options {
    fn config(&self) -> Result<Config> {
        let mut config = Config::load(self.config.as_deref())?;
        config.state_dir = self.state_dir.clone().unwrap_or(config.state_dir);
        config.socket = self.socket.clone().unwrap_or(config.socket);
        config.policy = self.policy.unwrap_or(config.policy);
        config.dry_run |= self.dry_run;
        Ok(config)
    }
}

/// Runs the daemon until a signal stops it.
pub fn run(options: &Options) -> Result<()> {
    probe::check_privileges()?;
    let config = options.config()?;
    logging::start(config.log.level);
    config.log_warnings();
    heap::restrain();
    // A daemon that has lost a thread would look alive and do nothing. systemd restarts a dead one.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(8).build();
    let runtime = runtime.context("cannot start the event loop")?;
    let result = runtime.block_on(serve(options, config));
    runtime.shutdown_background();
    result
}

/// An import has the state folder while no daemon runs, and is waited for.
fn claim(folder: &Path) -> Result<Store> {
    if let Claim::Ours(store) = Store::claim(folder)? {
        return Ok(store);
    }
    let _turn = Turn::wait(folder, Instant::now() + IMPORT_PATIENCE)?;
    match Store::claim(folder)? {
        Claim::Ours(store) => Ok(store),
        Claim::Taken(_) => bail!(
            "another fpd is using {}; stop it, or give this one its own --state-dir",
            escape_path(folder)
        ),
    }
}

async fn serve(options: &Options, config: Config) -> Result<()> {
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1])?;
    // A file size limit then fails the write, as a full disk does.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let store = claim(&config.state_dir)?;
    let socket = Socket::bind(&config.socket)?;
    store.announce(&config.socket);
    let report = (options.scope == Scope::System).then(boot::Report::take).flatten();
    // The first boot is learned from as early as can be. Later ones need the CPU more than we do.
    let known = report.as_ref().is_some_and(|report| report.known);
    let early = !known || boot_start::wait_for_free_cpu(&socket).await?;
    let engine = store.load(&config.settings())?;
    let folder_watch = imports::FolderWatch::new(&store, options.image_models.clone());
    let saved = engine.revision();
    let programs = engine.size().programs;
    let mut core = Core::new(config.clone(), engine)?;
    // The boot's reads need not wait for the probes, which take a while to load.
    let mut boot = boot_start::event(&config, &options.scope);
    core.feed(boot.as_mut_slice());
    let probes = Probes::start(&options.scope, config.open_hook, config.page_hook)?;
    core.ledger.totals.warmed += report.as_ref().map_or(0, |report| report.read_bytes);
    core.recorder = options.record.as_deref().map(Recorder::start).transpose()?;
    core.recorder.iter_mut().for_each(|recorder| recorder.record(boot.as_slice()));
    let hooks = probes.hooks.clone();
    let scope = match &options.scope {
        Scope::Cgroup(folder) => escape(folder.as_os_str().as_encoded_bytes()),
        _ => "system".into(),
    };
    let event_loop = EventLoop::start(core, probes)?;
    if boot.is_some() {
        // The monotonic clock starts with the boot.
        event_loop.lock().sleep.hold_until(crate::clock::from_monotonic(0) + config.boot.window);
    }
    if let Some(boot) = boot.filter(|_| report.is_some()) {
        boot_start::note_cached_files(&event_loop, &config, &boot, early);
    }
    heap::trim();

    let open_hook = hooks.open;
    let page_hook = hooks.pages;
    let policy = config.policy.name();
    for refusal in hooks.fentry_refused.iter().chain(&hooks.touches_refused) {
        tracing::debug!("{refusal}");
    }
    tracing::info!(%scope, %policy, programs, "tracing opens by {open_hook} and pages by {page_hook}");
    let service = Arc::new(Service::new(event_loop, store, folder_watch, saved, scope));
    imports::scan_at_start(&service).await;
    main_loop::notify(&[NotifyState::Ready]);
    tokio::select! {
        biased;
        () = main_loop::run(&service, options, config, signals) => {}
        () = socket.serve(service.clone()) => {}
    }

    main_loop::notify(&[NotifyState::Stopping]);
    let recorder = {
        let mut event_loop = service.event_loop.lock();
        event_loop.stop();
        event_loop.core.prefetcher.set_paused(true);
        event_loop.core.recorder.take()
    };
    let saved = service.save();
    if let Some(recorder) = recorder {
        recorder.finish();
    }
    saved
}
