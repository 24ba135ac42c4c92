//! fpd, a file prefetch daemon for Linux.
//!
//! The product is the `fpd` binary. Its commands, JSON and socket are the stable interface;
//! this library only holds its code.

mod cli;
mod daemon;
mod engine;
mod install;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod predict;
mod prefetch;
mod probe;
mod replay;
mod text;
mod trace;

/// Runs the command line, and returns the exit status.
#[doc(hidden)]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
