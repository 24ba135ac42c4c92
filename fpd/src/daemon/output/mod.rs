//! What the daemon tells of its work: the status, metrics, the lines of `tail`, the log and traces.

pub mod containers;
pub mod logging;
pub mod metrics;
pub mod recorder;
pub mod report;
pub mod status;
pub mod subscribers;
