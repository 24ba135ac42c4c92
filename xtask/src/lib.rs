//! What the tasks and the tests share: set-up, cgroups, disks and guests.

use std::path::Path;

pub mod bench;
pub mod boot;
pub mod command;
pub mod deny;
pub mod dist;
pub mod guest;
pub mod lab;
pub mod probes;
pub mod setup;
pub mod tasks;

/// The folder of the workspace's `Cargo.toml`.
pub fn workspace_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}
