//! Queues requests by disk, and serves them.

pub mod fetch;
pub mod isolated;
mod pacer;
mod queue;
mod recent;
pub mod router;
