//! What is asked of the kernel.

pub mod cache;
pub mod credentials;
pub mod disk;
pub mod leases;
pub mod mounts;
pub mod open;
