//! Events, and the files that hold them.
//!
//! Each format has a file or folder of its own. A text format also has a line in the table of
//! `formats.rs`.

mod bare_paths;
mod dfstrace;
mod event;
mod fatrace;
mod fatrace_json;
mod folders;
mod formats;
mod input;
mod json_values;
mod jsonl;
mod lasr;
mod lines;
pub(crate) mod native;
mod opensnoop;
mod reader;
mod scan;
mod strace;
#[cfg(test)]
mod tests;
mod writer;

pub use event::{
    Cause, Comm, Command, Event, File, Flags, MAX_ARGUMENTS, MAX_PATH, MAX_UNIT, Op, PAGE,
    Prefetch, Touch, Wait,
};
pub use input::{Input, Meter};
pub use reader::Reader;
pub use writer::Writer;
