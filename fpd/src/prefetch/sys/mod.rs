//! What is asked of the kernel.

pub mod activity;
pub mod backing;
pub mod cache;
pub mod cgroup;
pub mod credentials;
pub mod disk;
pub mod leases;
pub mod mountinfo;
pub mod mounts;
pub mod open;
pub mod thread;
