//! Writes the daemon's events to a trace, on a thread of its own: a slow disk costs the trace some
//! events, and the daemon nothing.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::trace::{Event, Op, Writer};

/// The most events that wait to be written.
const MAX_WAITING: usize = 65_536;
/// A `kill -9` loses the events of at most this long.
pub const FLUSH_EVERY: Duration = Duration::from_millis(250);
/// How long a shutdown waits for a trace that is stuck.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Recorder {
    queue: Sender<Vec<Event>>,
    shared: Arc<Shared>,
    done: Receiver<()>,
    lost: u64,
}

#[derive(Default)]
struct Shared {
    waiting: AtomicUsize,
    failure: OnceLock<String>,
}

impl Recorder {
    pub fn start(path: &Path) -> Result<Self> {
        let writer = Writer::create(path)?;
        let name = path.display().to_string();
        let ((queue, batches), (finished, done)) = (mpsc::channel(), mpsc::channel());
        let recorder = Self { queue, shared: Arc::default(), done, lost: 0 };
        let shared = recorder.shared.clone();
        let run = move || {
            if let Err(error) = write(writer, &batches, &shared) {
                let failure = format!(
                    "the recording has stopped, and keeps what was written: cannot write {name}: {error}"
                );
                tracing::error!("{}", shared.failure.get_or_init(|| failure));
            }
            drop(finished);
        };
        std::thread::Builder::new()
            .name("fpd-recorder".into())
            .spawn(run)
            .context("cannot start a thread")?;
        Ok(recorder)
    }

    pub fn record(&mut self, events: &[Event]) {
        let Some(first) = events.first().filter(|_| self.failure().is_none()) else { return };
        if self.shared.waiting.load(Ordering::Relaxed) + events.len() > MAX_WAITING {
            self.lost += events.len() as u64;
            return tracing::warn!("the recording cannot keep up, and loses events");
        }
        let count = std::mem::take(&mut self.lost);
        let gap = (count > 0).then(|| Event::system(first.ts, Op::Lost { count }));
        let batch: Vec<Event> = gap.into_iter().chain(events.iter().cloned()).collect();
        self.shared.waiting.fetch_add(batch.len(), Ordering::Relaxed);
        let _ = self.queue.send(batch);
    }

    pub fn failure(&self) -> Option<&String> {
        self.shared.failure.get()
    }

    pub fn finish(self) {
        drop(self.queue);
        let _ = self.done.recv_timeout(PATIENCE);
    }
}

fn write(
    mut writer: Writer,
    batches: &Receiver<Vec<Event>>,
    shared: &Shared,
) -> std::io::Result<()> {
    while let Ok(mut batch) = batches.recv() {
        let flush_at = Instant::now() + FLUSH_EVERY;
        loop {
            batch.iter().try_for_each(|event| writer.write(event))?;
            shared.waiting.fetch_sub(batch.len(), Ordering::Relaxed);
            let left =
                flush_at.checked_duration_since(Instant::now()).ok_or(RecvTimeoutError::Timeout);
            let Ok(next) = left.and_then(|left| batches.recv_timeout(left)) else { break };
            batch = next;
        }
        writer.flush()?;
    }
    writer.finish()
}
