//! Reads a text trace line by line, and keeps count of what it could not use.

use std::collections::VecDeque;
use std::io::{self, BufRead};

use anyhow::{Result, bail, ensure};

use super::formats::{FORMATS, Format, Parser, Skip};
use super::input::Input;
use super::scan::{logged_text, without_colours};
use super::{Event, fatrace_json, jsonl};

/// How to record a trace of strace that can be read.
pub const STRACE_ADVICE: &str =
    "record with `strace -f -y -e trace=%file,%process,fchdir -o FILE CMD`";

/// The longest line, in bytes.
const MAX_LINE: usize = 1 << 20;

/// The format must show within this many bytes.
const MAX_PREAMBLE: usize = 1 << 20;

/// The lines that could not be used.
#[derive(Clone, Default)]
pub struct Losses {
    skipped: u64,
    first_skipped: Option<String>,
    cut_off: bool,
}

impl Losses {
    /// Adds those of another file.
    pub fn add(&mut self, other: &Self, file: &str) {
        self.skipped += other.skipped;
        self.cut_off |= other.cut_off;
        if self.first_skipped.is_none() {
            self.first_skipped = other.first_skipped.as_ref().map(|line| format!("{file} {line}"));
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let skipped = self.first_skipped.iter().map(|first| match self.skipped {
            1 => format!("skipped 1 line, because {first}"),
            count => format!("skipped {count} lines, the first because {first}"),
        });
        let cut_off = self
            .cut_off
            .then(|| "the trace is cut off in its last line, which was not read".into());
        skipped.chain(cut_off).collect()
    }
}

/// The start of a text, as it can safely be shown.
pub fn excerpt(text: &[u8]) -> String {
    let shown =
        |c: char| if c == ' ' || c.is_ascii_graphic() || c.is_alphanumeric() { c } else { '?' };
    let start = String::from_utf8_lossy(&text[..text.len().min(60)]);
    start.chars().map(shown).chain((text.len() > 60).then_some('…')).collect()
}

/// The lines of one file that are not blank.
pub struct Lines {
    pub losses: Losses,
    /// Whether the current line had its line end.
    pub whole: bool,
    input: Input,
    line: Vec<u8>,
    number: u64,
}

impl Lines {
    pub fn new(input: Input) -> io::Result<Self> {
        Ok(Self {
            losses: Losses::default(),
            whole: true,
            input: input.into_text()?,
            line: Vec::new(),
            number: 0,
        })
    }

    /// Reads up to a line end (LF, CRLF or CR), or just past the limit. False at the end.
    fn read(&mut self) -> io::Result<bool> {
        if self.line.ends_with(b"\r") && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        self.number += u64::from(self.whole);
        self.line.clear();
        self.whole = false;
        while !self.whole && self.line.len() <= MAX_LINE {
            let buffer = self.input.fill_buf()?;
            let buffer = &buffer[..buffer.len().min(MAX_LINE + 1 - self.line.len())];
            if buffer.is_empty() {
                break;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.map_or(buffer.len(), |end| end + 1);
            self.line.extend(&buffer[..length]);
            self.input.consume(length);
            self.whole = end.is_some();
        }
        Ok(!self.line.is_empty())
    }

    /// Moves to the next line. False at the end.
    pub fn advance(&mut self) -> io::Result<bool> {
        while self.read()? {
            if self.line.len() > MAX_LINE && !self.whole {
                self.count("is longer than 1 MiB");
                while !self.whole && self.read()? {}
            } else if !self.current().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn current(&self) -> &[u8] {
        // Files that were joined have byte-order marks in their middle too.
        let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
        // DOS editors end a file with Ctrl-Z.
        line.strip_suffix(b"\x1a").unwrap_or(line).trim_ascii()
    }

    /// Counts the current line as one that could not be used.
    pub fn skip(&mut self, reason: Skip) {
        if self.whole { self.count(reason) } else { self.losses.cut_off = true }
    }

    fn count(&mut self, reason: Skip) {
        self.losses.skipped += 1;
        if self.losses.first_skipped.is_none() {
            self.losses.first_skipped =
                Some(format!("line {} {reason}: {}", self.number, excerpt(self.current())));
        }
    }
}

/// What bpftrace prints before opensnoop's table.
fn is_banner(line: &[u8]) -> bool {
    line.starts_with(b"Attach") && (line.ends_with(b" probes...") || line.ends_with(b" probes"))
        || line.starts_with(b"Tracing open syscalls")
}

/// A trace in one of the text formats.
pub struct Text {
    pub format: &'static str,
    pub lines: Lines,
    pub parser: Box<dyn Parser>,
    /// Each line is inside the JSON of a log, such as Docker's or the journal's.
    wrapped: bool,
    events: VecDeque<Event>,
    ended: bool,
}

impl Text {
    /// Reads up to the first line that shows the format.
    pub fn recognise(input: Input) -> Result<Self> {
        let mut lines = Lines::new(input)?;
        let mut seen = 0;
        let mut first = None;
        while seen < MAX_PREAMBLE && lines.read()? {
            seen += lines.line.len();
            let line = lines.current();
            let mut plain = without_colours(line);
            let is_of = |format: &Format, line: &[u8]| (format.recognises)(line);
            let wrapped = plain.starts_with(b"{")
                && !is_of(&jsonl::FORMAT, &plain)
                && !is_of(&fatrace_json::FORMAT, &plain);
            if wrapped {
                plain = logged_text(line);
            }
            if let Some(format) = FORMATS.iter().find(|format| is_of(format, plain.trim_ascii())) {
                let parser = (format.parser)();
                let mut text = Self {
                    format: format.name,
                    lines,
                    parser,
                    wrapped,
                    events: VecDeque::new(),
                    ended: false,
                };
                text.parse();
                return Ok(text);
            }
            ensure!(
                !line.starts_with(b"% time") || !line.ends_with(b"syscall"),
                "it is the summary of `strace -c`, which names no files; {}",
                STRACE_ADVICE
            );
            if !line.is_empty() && !is_banner(&plain) {
                first.get_or_insert_with(|| excerpt(line));
                lines.skip("is not part of the trace");
            }
        }
        let Some(first) = first else { bail!("the trace is empty") };
        ensure!(
            !matches!(&*first, "[" | "{") && !first.starts_with("[{"),
            "it is JSON, but not one object on each line; rewrite it with `jq -c '.[]'` if it is a \
             list, or else with `jq -c .`"
        );
        let names = FORMATS.iter().map(|format| format.name).collect::<Vec<_>>().join(", ");
        bail!(
            "unknown trace format, starting `{first}`; fpd reads {names} and native traces, plain or compressed with gzip or zstd"
        )
    }

    fn parse(&mut self) {
        let line = self.lines.current();
        let line = if self.wrapped { logged_text(line) } else { without_colours(line) };
        if !line.trim_ascii().is_empty()
            && let Err(reason) =
                self.parser.line(line.trim_ascii(), self.lines.whole, &mut self.events)
        {
            self.lines.skip(reason);
        }
    }

    pub fn next(&mut self) -> io::Result<Option<Event>> {
        while self.events.is_empty() && !self.ended {
            if self.lines.advance()? {
                self.parse();
            } else {
                self.ended = true;
                self.parser.finish(&mut self.events);
            }
        }
        Ok(self.events.pop_front())
    }
}
