//! Apparatus for the tests and the benchmark: cgroups, disks, a daemon and a program to trace.
//!
//! All of it needs root, and all of it leaves the rest of the machine alone. Each piece undoes
//! itself when dropped. If our process is killed instead, mounts end with their private namespace,
//! loop devices detach themselves, and a reaper process empties each cgroup.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::path::{Path, PathBuf};

use anyhow::Result;

pub mod cache;
mod cgroup;
mod daemon;
mod disk;
pub mod fuse_file;
pub mod lazy_layer;
mod mount;
mod podman;
mod process;
mod rotating_file;
mod slow_file;
mod switch;
mod wait;
pub mod workload;

pub use cgroup::Cgroup;
pub use daemon::{Daemon, Fpd, Status};
pub use disk::{Disk, Reads, format};
pub use mount::{Mount, Root, Scratch};
pub use podman::Podman;
pub use process::{Background, Confine};
pub use rotating_file::RotatingFile;
pub use slow_file::{SlowFile, Speed};
pub use switch::Switch;
pub use wait::{wait_for, wait_until};

/// Like [`crate::setup::cached`], but made anew whenever `recipe` changes.
pub fn cached(
    name: &str,
    recipe: impl Hash,
    fill: impl FnOnce(&Path) -> Result<()>,
) -> Result<PathBuf> {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(recipe);
    crate::setup::cached(&format!("{name}-{hash:016x}"), fill)
}
