//! Shows which run is going on.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

/// A first run that lasts this long may well be a server's.
const LONG_RUN: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: ProgressBar,
    /// Dropped when the first run is over.
    first_run: Option<Sender<()>>,
}

impl Progress {
    pub fn start(runs: u64, awaits_exit: bool) -> Result<Self> {
        let style =
            ProgressStyle::with_template("{spinner} run {pos} of {len}: {msg} ({elapsed})")?;
        let bar = ProgressBar::new(runs).with_style(style);
        bar.enable_steady_tick(Duration::from_millis(250));
        let (first_run, ended) = mpsc::channel();
        let shared = bar.clone();
        std::thread::spawn(move || {
            if awaits_exit && ended.recv_timeout(LONG_RUN) == Err(RecvTimeoutError::Timeout) {
                shared.suspend(|| {
                    eprintln!(
                        "fpd: still waiting for the command to exit. If it never does, press Ctrl-C\n\
                         and add --ready-http URL, --ready-cmd CHECK, --ready TEXT or --ready-quiet"
                    );
                });
            }
        });
        Ok(Self { bar, first_run: Some(first_run) })
    }

    pub fn next_run(&mut self, case: &'static str) {
        self.first_run.take_if(|_| self.bar.position() > 0);
        self.bar.set_message(case);
        self.bar.inc(1);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
