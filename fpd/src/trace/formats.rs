//! The text formats, and what a parser of one does.

use std::collections::VecDeque;

use super::{
    Event, File, MAX_PATH, dfstrace, fatrace, fatrace_json, jsonl, lasr, opensnoop, strace,
};

/// The most processes that a parser remembers. Those idle for longest make room.
pub const MAX_PROCESSES: usize = 1 << 15;

/// Why a line was skipped, to follow the words "line 7".
pub type Skip = &'static str;

/// Turns lines into events.
pub trait Parser: Send {
    /// `line` is trimmed and not blank. It is not `whole` if the file ends without a line end.
    fn line(&mut self, line: &[u8], whole: bool, events: &mut VecDeque<Event>) -> Result<(), Skip>;

    /// Gives up whatever it has held back.
    fn finish(&mut self, _events: &mut VecDeque<Event>) {}

    /// What may be wrong with the lines so far, though it could use them.
    fn warning(&self) -> Option<String> {
        None
    }

    /// How to record opens with this tool, for a trace that turns out to have none.
    fn advice(&self) -> Option<&'static str> {
        None
    }
}

pub struct Format {
    pub name: &'static str,
    /// Whether a line can only be of this format.
    pub recognises: fn(&[u8]) -> bool,
    pub parser: fn() -> Box<dyn Parser>,
}

/// The first that recognises a line wins. strace takes any text before a call, so it comes after
/// the other formats that show calls.
pub const FORMATS: &[Format] = &[
    jsonl::FORMAT,
    fatrace_json::FORMAT,
    dfstrace::FORMAT,
    lasr::FORMAT,
    strace::perf::FORMAT,
    strace::FORMAT,
    fatrace::FORMAT,
    opensnoop::FORMAT,
];

/// A file of which only the path is known, if that is within the limit.
pub fn file(path: &[u8]) -> Result<File, Skip> {
    if path.len() > MAX_PATH {
        Err("has a path of more than 4095 bytes")
    } else {
        Ok(File::named(path))
    }
}
