//! The daemon's start during a boot.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::StreamExt;
use parking_lot::Mutex;
use procfs::{CurrentSI, KernelStats};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook_tokio::Signals;
use tokio::time::timeout;

use crate::clock::{self, Date};
use crate::daemon::config::Config;
use crate::daemon::event_loop::EventLoop;
use crate::daemon::guard::machine;
use crate::daemon::main_loop;
use crate::daemon::server::Socket;
use crate::prefetch::cached;
use crate::probe::{self, Scope};
use crate::trace::{Event, Op};

/// A CPU is free when the machine's idle time, summed over its CPUs, is this share of a sample.
const FREE_SHARE: f64 = 0.75;
/// Longer than one wait for a slow disk, after which the boot needs the CPU again.
const SAMPLE: Duration = Duration::from_millis(300);
/// Well within the unit's `WatchdogSec=`.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// The event that starts the boot's prefetching and learning, if the boot is still going on.
pub fn event(config: &Config, scope: &Scope) -> Option<Event> {
    let (uptime, id) =
        machine::boot().filter(|_| config.boot.enabled && *scope == Scope::System)?;
    let start = probe::now().saturating_sub(uptime.as_nanos() as u64);
    (uptime < config.boot.window).then(|| Event::system(start, Op::Boot { id }))
}

/// Puts off the rest of the start while the boot needs every CPU, but not once a client or a signal
/// has come. Returns whether a CPU was free from the first.
pub async fn wait_for_free_cpu(socket: &Socket) -> Result<bool> {
    // The daemon's own handler gets each of these as well, and acts on it later.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1])?;
    // systemd would otherwise count this wait as a part of the boot.
    main_loop::notify(&[NotifyState::Ready]);
    let idle = || {
        let times = KernelStats::current().ok()?.total;
        Some(times.idle_duration() + times.iowait_duration().unwrap_or_default())
    };
    let start = Instant::now();
    let mut at_once = true;
    while start.elapsed() < LONGEST_WAIT && !socket.has_client() {
        let before = idle();
        let sampled = Instant::now();
        let signalled = timeout(SAMPLE, signals.next()).await.is_ok();
        let Some((before, after)) = before.zip(idle()).filter(|_| !signalled) else { break };
        if after.saturating_sub(before) >= sampled.elapsed().mul_f64(FREE_SHARE) {
            break;
        }
        at_once = false;
    }
    main_loop::notify(&[NotifyState::Watchdog]);
    Ok(at_once)
}

/// Tells the engine what is cached, as evidence of what the boot read before the probes were there.
/// Unless it is `early` in the boot, that includes much else.
pub fn note_cached_files(
    event_loop: &Mutex<EventLoop>,
    config: &Config,
    boot: &Event,
    early: bool,
) {
    let since = i64::try_from(Date::of(boot.at(), clock::drift()).0).unwrap_or(i64::MAX);
    let files = cached::files(&config.limits().mounts, &config.settings().paths.exclude, since);
    tracing::debug!(files = files.len(), early, "looked for what the boot has read so far");
    event_loop.lock().core.engine.note_cached_files(files, early);
}
