//! One queue, one pacer and one pool of workers for each disk, so that a stuck disk stalls no other.
//!
//! A request takes two steps. A worker first resolves its path and asks which pages are missing.
//! That mostly waits for folders and inodes, so many workers do it at once, far ahead of the launch.
//! The pages are then read at once if the pacer has room. Otherwise the request goes back into the
//! queue, with its file closed, and is read in the order of need.

mod audit;
mod backlog;
pub mod fetch;
mod guess_depth;
pub mod isolated;
mod lazy;
mod meter;
mod pacer;
mod pool;
mod queue;
mod recent;
pub mod router;
mod serving;
pub mod simulated;
mod units;
mod worker;
