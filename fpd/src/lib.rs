//! fpd, a file prefetch daemon for Linux.
//!
//! The product is the `fpd` binary. Its commands, JSON and socket are the stable interface;
//! this library only holds its code.

// Nothing that input can reach may panic, and an `expect` says why its case cannot occur.
#![cfg_attr(
    not(test),
    deny(
        clippy::panic,
        clippy::todo,
        clippy::unchecked_time_subtraction,
        clippy::unimplemented,
        clippy::unwrap_used
    )
)]

mod accounts;
mod cli;
mod clock;
mod container_names;
mod daemon;
mod engine;
mod guess;
mod install;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod launcher;
mod predict;
mod prefetch;
mod probe;
mod replay;
mod simulation;
mod sudo_caller;
mod text;
mod trace;
mod tuning;

/// Runs the command line, and returns the exit status.
#[doc(hidden)]
pub fn main() -> std::process::ExitCode {
    cli::main()
}

/// The configuration of every property test: the same few cases each time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases: 128,
        max_shrink_time: 5000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
