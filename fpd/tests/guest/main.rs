//! The real binary in emulated machines: on Debian's kernels, system-wide, and under systemd.
//!
//! Scripts run as root in the guest, with the functions of `helpers.sh`. A command that fails there
//! fails the test.

mod arm64;
mod boot;
mod clock;
mod filesystems;
mod guards;
mod install;
mod kernels;
mod limits;
mod machine;
mod package;
mod sandbox;
mod service;
mod sleep;
