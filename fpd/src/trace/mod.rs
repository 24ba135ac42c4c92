//! Events, and the files that hold them.

mod event;

pub use event::{Comm, Event, File, Flags, MAX_PATH, Op, PAGE, Touch};
