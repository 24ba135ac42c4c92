//! Runs the user's command for `fpd try` and `fpd record`, while fpd itself is root.
//!
//! `sudo` gets root for an ordinary user, and `identity` turns the command back into that user.
//! `timed` runs it until it is `ready`, keeps the end of its `output`, and ends its whole `tree`.

mod identity;
mod output;
mod ready;
pub mod sudo;
mod timed;
mod tree;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::Signal;

pub use identity::Identity;
pub use ready::Ready;
pub use timed::{Failure, Interrupted, Launcher, Timing};

/// Catches the signals that ask a program to stop, so that it can first put things in order.
pub struct StopSignals(Arc<AtomicUsize>);

impl StopSignals {
    pub fn catch() -> std::io::Result<Self> {
        let caught = Arc::new(AtomicUsize::new(0));
        for signal in [Signal::INT, Signal::TERM, Signal::HUP].map(Signal::as_raw) {
            signal_hook::flag::register_usize(signal, caught.clone(), signal as usize)?;
        }
        Ok(Self(caught))
    }

    /// The latest signal since the last call.
    pub fn take(&self) -> Option<Signal> {
        Signal::from_named_raw(self.0.swap(0, Ordering::Relaxed) as i32)
    }
}

/// An exit status as a shell reports it.
pub fn exit_code(status: std::process::ExitStatus) -> u8 {
    use std::os::unix::process::ExitStatusExt;
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
