//! The text formats, and what a parser of one does.

use std::collections::VecDeque;

use super::{Event, File, MAX_PATH, jsonl};

/// Why a line was skipped, to follow the words "line 7".
pub type Skip = &'static str;

/// Turns lines into events.
pub trait Parser: Send {
    /// `line` is not blank, and has no line end.
    fn line(&mut self, line: &[u8], events: &mut VecDeque<Event>) -> Result<(), Skip>;

    /// Gives up whatever it has held back.
    fn finish(&mut self, _events: &mut VecDeque<Event>) {}
}

pub struct Format {
    pub name: &'static str,
    /// Whether a line can only be of this format.
    pub recognises: fn(&[u8]) -> bool,
    pub parser: fn() -> Box<dyn Parser>,
}

pub const FORMATS: &[Format] = &[jsonl::FORMAT];

/// A file of which only the path is known, if that is within the limit.
pub fn file(path: &[u8]) -> Result<File, Skip> {
    if path.len() > MAX_PATH {
        Err("has a path of more than 4095 bytes")
    } else {
        Ok(File::named(path))
    }
}
