//! Runs the user's command for `fpd try`, `fpd record` and `fpd why`, while fpd itself is root.
//!
//! `sudo` gets root for an ordinary user, and `identity` turns the command back into that user.
//! `timed` runs it until it is `ready`, keeps the end of its `output`, and ends its whole `tree`.
//! To tell when it is ready, `reading` watches it, or a `check` asks it.

mod check;
mod http;
mod identity;
mod output;
mod reading;
mod ready;
pub mod sudo;
mod timed;
mod tree;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use rustix::process::Signal;

pub use http::Url;
pub use identity::Identity;
pub use ready::Ready;
pub use timed::{Failure, Interrupted, Launcher, ReadOn, Timing};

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

/// The processor time of the children that we have reaped, and of those that they have.
pub fn cpu_of_children() -> Duration {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN);
    let micros = usage.map_or(0, |it| (it.user_time() + it.system_time()).num_microseconds());
    Duration::from_micros(micros.unsigned_abs())
}

/// An exit status as a shell reports it.
pub fn exit_code(status: std::process::ExitStatus) -> u8 {
    use std::os::unix::process::ExitStatusExt;
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
