//! What is asked of the kernel.

pub mod activity;
pub mod backing;
pub mod cache;
pub mod cgroup;
pub mod credentials;
pub mod disk;
mod layers;
pub mod leases;
pub mod mountinfo;
pub mod mounts;
pub mod open;
pub mod snapshotter;
pub mod thread;
