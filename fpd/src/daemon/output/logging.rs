//! Logs to the journal under systemd, and else to standard error.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::daemon::config::Level;
use crate::daemon::output::report::What;
use crate::daemon::output::subscribers::Feed;

/// One place in the code may warn this often in this time.
const REPEATS: u32 = 3;
const PERIOD: Duration = Duration::from_secs(3600);

static LEVEL: AtomicU8 = AtomicU8::new(Level::Info as u8);

pub fn set_level(level: Level) {
    LEVEL.store(level as u8, Ordering::Relaxed);
}

pub fn start(level: Level) {
    set_level(level);
    let journal =
        stderr_is_journal().then(tracing_journald::layer).and_then(Result::ok).map(|layer| {
            // By default `info` would be a notice, and `debug` mere information.
            let mut priorities = tracing_journald::PriorityMappings::new();
            (priorities.info, priorities.debug) =
                (tracing_journald::Priority::Informational, tracing_journald::Priority::Debug);
            layer.with_priority_mappings(priorities).with_field_prefix(Some("FPD".into()))
        });
    let text = || {
        tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false)
    };
    let terminal = std::io::stderr().is_terminal();
    let text = journal
        .is_none()
        .then(|| if terminal { text().without_time().boxed() } else { text().boxed() });
    let _ =
        tracing_subscriber::registry().with(Limit::default()).with(journal).with(text).try_init();
}

/// The variable alone would also be true of a shell that some service started.
fn stderr_is_journal() -> bool {
    let ours =
        rustix::fs::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM").is_ok_and(|journal| journal == ours))
}

/// Applies the level, and limits repeated warnings.
#[derive(Default)]
struct Limit(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl<S: Subscriber> Layer<S> for Limit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let level = match *event.metadata().level() {
            tracing::Level::ERROR => Level::Error,
            tracing::Level::WARN => Level::Warn,
            tracing::Level::INFO => Level::Info,
            _ => Level::Debug,
        };
        if level != Level::Warn {
            return level as u8 <= LEVEL.load(Ordering::Relaxed);
        }
        let mut said = self.0.lock();
        let now = Instant::now();
        let (since, count) = said.entry(event.metadata().callsite()).or_insert((now, 0));
        if now - *since >= PERIOD {
            (*since, *count) = (now, 0);
        }
        *count = count.saturating_add(1);
        *count <= REPEATS && level as u8 <= LEVEL.load(Ordering::Relaxed)
    }
}

pub async fn log_predictions(mut feed: Feed) {
    while let reports @ [_, ..] = feed.next().await.as_slice() {
        for report in reports {
            let pid = report.pid;
            let uid = report.uid;
            let program = &report.program;
            let comm = &report.comm;
            match &report.what {
                What::Prediction { trigger, path, predictor, weight, .. } => {
                    tracing::info!(pid, uid, %program, %trigger, %predictor, weight, "{comm}: {predictor} predicts {path}");
                }
                What::Plan { trigger, requests, bytes, .. } => {
                    tracing::info!(pid, uid, %program, %trigger, requests, bytes, "{comm}: planned {}", crate::text::size(*bytes));
                }
                What::Dropped { lines } => {
                    tracing::warn!(lines, "the log cannot keep up, and lacks some predictions")
                }
                What::Outcome { .. } | What::Prefetch { .. } | What::Launch(_) => {}
            }
        }
        tokio::task::yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    struct Count(Arc<AtomicU8>);

    impl<S: Subscriber> Layer<S> for Count {
        fn on_event(&self, _: &Event<'_>, _: Context<'_, S>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[test]
    fn a_repeated_warning_is_limited_and_silences_no_other() {
        let count = Arc::new(AtomicU8::new(0));
        tracing::subscriber::with_default(
            tracing_subscriber::registry().with(Limit::default()).with(Count(count.clone())),
            || {
                (0..100).for_each(|round| tracing::warn!("again {round}"));
                tracing::warn!("something else");
                tracing::debug!("below the level");
            },
        );
        assert_eq!(count.load(Ordering::Relaxed), 4);
    }
}
