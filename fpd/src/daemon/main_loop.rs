//! The daemon's main loop: signals, and what is done from time to time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::StreamExt;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGUSR1};
use signal_hook_tokio::Signals;
use tokio::task::{JoinHandle, spawn_blocking};

use super::config::Config;
use super::output::{logging, metrics};
use super::service::{Maintenance, Service};
use super::{Options, heap, pending_users};
use crate::daemon::output::subscribers::Filter;

/// The machine is looked at this often, and more rarely while nothing happens on it.
const BUSY_TICK: Duration = Duration::from_secs(1);
const QUIET_TICK: Duration = Duration::from_secs(5);
/// On a warm machine little changes but the counts of launches. Those alone are saved this many times
/// less often, since each save writes the whole model.
const COUNTS_SAVED_EVERY: u32 = 12;
/// The folders of models are looked at on the first tick after this long, and cause no tick of their own.
const SCAN_EVERY: Duration = Duration::from_millis(1500);
const LOGGED_LINES: usize = 4096;

/// Work that may wait for a device. One that is stuck is not started again.
struct Periodic {
    last: Instant,
    task: Option<JoinHandle<()>>,
}

impl Periodic {
    /// Returns how long it is until the next time.
    fn poll(&mut self, every: Duration, work: impl FnOnce() + Send + 'static) -> Duration {
        if self.last.elapsed() >= every {
            self.last = Instant::now();
            self.start(work);
        }
        every.saturating_sub(self.last.elapsed())
    }

    fn start(&mut self, work: impl FnOnce() + Send + 'static) {
        if self.task.as_ref().is_none_or(JoinHandle::is_finished) {
            self.task = Some(spawn_blocking(work));
        }
    }
}

/// Returns when a signal asks the daemon to stop.
pub async fn run(
    service: &Arc<Service>,
    options: &Options,
    mut config: Config,
    mut signals: Signals,
) {
    let [mut saving, mut saving_counts, mut exporting, mut monitoring, mut idling, mut resolving] =
        std::array::from_fn(|_| Periodic { last: Instant::now(), task: None });
    let mut scanning = Periodic { last: Instant::now(), task: None };
    let mut logger = log_predictions(service, &config);
    let watchdog = sd_notify::watchdog_enabled();
    let mut events = 0;
    loop {
        // This takes the event loop's lock, so the watchdog also vouches for the event thread.
        service.event_loop.lock().core.collect();
        let [for_monitor, for_idle] = [service.clone(), service.clone()];
        monitoring.start(move || for_monitor.monitor());
        idling.start(move || for_idle.use_idle_time());
        if watchdog.is_some() {
            notify(&[NotifyState::Watchdog]);
        }
        let (seen, calm) = {
            let core = &service.event_loop.lock().core;
            (
                core.events,
                core.guard.paused().is_none()
                    && core.prefetcher.queued() == 0
                    && !core.ledger.is_settling(crate::clock::now()),
            )
        };
        let mut wait = if std::mem::replace(&mut events, seen) == seen && calm {
            QUIET_TICK
        } else {
            BUSY_TICK
        };
        if config.idle.enabled {
            wait = wait.min(config.idle.after.max(BUSY_TICK));
        }
        wait = wait.min(saving.poll(config.save_every, save(service, Service::has_learned)));
        let rarely = config.save_every.saturating_mul(COUNTS_SAVED_EVERY);
        wait = wait.min(saving_counts.poll(rarely, save(service, |_| true)));
        let for_scan = service.clone();
        scanning.poll(SCAN_EVERY, move || for_scan.scan_model_folders());
        if pending_users::exist(service) {
            let service = service.clone();
            let retry = move || pending_users::retry(&service);
            wait = wait.min(resolving.poll(pending_users::RETRY_EVERY, retry));
        }
        if config.metrics.textfile != *"" {
            let service = service.clone();
            let path = config.metrics.textfile.clone();
            let export = move || {
                service
                    .note(Maintenance::Metrics, &metrics::write_textfile(&path, &service.status(0)))
            };
            wait = wait.min(exporting.poll(config.metrics.every, export));
        }
        match tokio::time::timeout(wait.min(watchdog.unwrap_or(Duration::MAX) / 3), signals.next())
            .await
        {
            Err(_) => {}
            Ok(Some(SIGUSR1)) => drop(spawn_blocking(save(service, |_| true))),
            Ok(Some(SIGHUP)) => {
                let reloaded =
                    reload(service, options, &mut config).context("the old settings stay in force");
                service.note(Maintenance::Reload, &reloaded);
                logger.inspect(|task| task.abort());
                logger = log_predictions(service, &config);
            }
            Ok(_) => return,
        }
    }
}

fn save(service: &Arc<Service>, is_wanted: fn(&Service) -> bool) -> impl FnOnce() + use<> {
    let service = service.clone();
    move || {
        service.event_loop.lock().catch_up();
        if is_wanted(&service) {
            // A failure is logged, and shown in the status.
            let _ = service.save();
            heap::trim();
        }
    }
}

fn reload(service: &Service, options: &Options, config: &mut Config) -> Result<()> {
    let new = options.config()?;
    let fixed = |config: &Config| {
        (config.state_dir.clone(), config.socket.clone(), config.open_hook, config.page_hook)
    };
    if fixed(&new) != fixed(config) {
        tracing::warn!("state_dir, socket, open_hook and page_hook take effect at a restart");
    }
    logging::set_level(new.log.level);
    new.log_warnings();
    service.event_loop.lock().core.configure(new.clone());
    service.note(Maintenance::Metrics, &Ok(()));
    *config = new;
    tracing::info!("the configuration is reloaded");
    Ok(())
}

fn log_predictions(service: &Service, config: &Config) -> Option<JoinHandle<()>> {
    let feed = config.log.predictions.then(|| service.subscribe(Filter::default(), LOGGED_LINES));
    feed.map(|feed| tokio::spawn(logging::log_predictions(feed)))
}

/// Does nothing outside systemd.
pub fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot reach systemd: {error}");
    }
}
