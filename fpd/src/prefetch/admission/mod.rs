//! Decides which requests go to the disks.

pub mod allowance;
