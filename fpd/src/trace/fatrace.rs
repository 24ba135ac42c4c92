//! The output of fatrace, with or without its times, users, executables and parents.
//!
//! ```text
//! 13:49:58.074849 cat(124): RO  /etc/motd
//! cat(124): O   /etc/motd exe=/usr/bin/cat, parents=(pid=99 comm=sh exe=/usr/bin/dash)
//! ```
//!
//! The letters say what happened to the file. Only a line with `O`, for open, is a reference.

use std::collections::VecDeque;

use super::bare_paths::BarePaths;
use super::formats::{self, Format, Parser, Skip};
use super::scan::{self, DAY, attempt, blanks, literal, number, take_while};
use super::{Comm, Event, File, Flags, Op};

pub const FORMAT: Format = Format {
    name: "fatrace",
    recognises: |line| Record::parse(line).is_some_and(|record| record.path.starts_with(b"/")),
    parser: || Box::<Fatrace>::default(),
};

pub const ADVICE: &str = "fatrace marks an open with `O`; record with `fatrace --filter=O`";

/// The letters that say what happened to a file.
pub const LETTERS: &[u8] = b"RCWO+D<>";

/// The longest name that the kernel keeps for a process.
const MAX_COMM: usize = 15;

struct Record<'a> {
    /// The process's name, and whatever stands before it.
    head: &'a [u8],
    pid: u32,
    uid: u32,
    opens: bool,
    path: &'a [u8],
}

impl<'a> Record<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        // A name may hold brackets itself, as `(sd-pam)` does.
        memchr::memchr_iter(b'(', line).find_map(|at| {
            let rest = &mut &line[at + 1..];
            let pid = number(rest)?;
            literal(rest, ")")?;
            let uid = attempt(rest, user).unwrap_or(0);
            literal(rest, ": ")?;
            let letters = take_while(rest, |letter| LETTERS.contains(letter));
            blanks(rest).filter(|()| !letters.is_empty())?;
            let path = without_suffixes(rest);
            Some(Self { head: &line[..at], pid, uid, opens: letters.contains(&b'O'), path })
        })
    }
}

/// Takes off what `--parents` and `--exe` put after the path.
fn without_suffixes(mut text: &[u8]) -> &[u8] {
    if let Some(at) = scan::find(text, " parents=(pid=") {
        text = text[..at].strip_suffix(b",").unwrap_or(&text[..at]);
    }
    scan::rfind(text, " exe=/").map_or(text, |at| &text[..at])
}

pub fn file(path: &[u8]) -> Result<File, Skip> {
    if !path.starts_with(b"/") {
        return Err("has no path");
    }
    let deleted = path.strip_suffix(b" (deleted)");
    let mut file = formats::file(deleted.unwrap_or(path))?;
    file.flags.set(Flags::TEMPORARY, deleted.is_some());
    Ok(file)
}

/// ` [uid:gid]`.
fn user(rest: &mut &[u8]) -> Option<u32> {
    literal(rest, " [")?;
    let uid = number(rest)?;
    literal(rest, ":")?;
    number::<u32>(rest)?;
    literal(rest, "]").map(|()| uid)
}

#[derive(Default)]
pub struct Clock {
    pub ts: u64,
}

impl Clock {
    /// Takes the time off the start of a line. Returns false if it has none.
    pub fn advance(&mut self, head: &mut &[u8]) -> bool {
        let time = attempt(head, |rest| {
            let of_day = scan::time_of_day(rest).map(|time| scan::unwrap_time(time, DAY, self.ts));
            let time = of_day.or_else(|| scan::seconds(rest))?;
            blanks(rest).map(|()| time)
        });
        self.ts = time.unwrap_or(self.ts);
        time.is_some()
    }
}

#[derive(Default)]
struct Fatrace {
    clock: Clock,
    paths: BarePaths,
}

impl Parser for Fatrace {
    fn line(&mut self, line: &[u8], _: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let Record { mut head, pid, uid, opens, path } =
            Record::parse(line).ok_or("is not from fatrace")?;
        self.clock.advance(&mut head);
        if !opens {
            return Ok(());
        }
        let file = file(path)?;
        self.paths.check(path);
        if head.len() > MAX_COMM {
            // A log has put its own text first. The name is the words that fit after it.
            let end = &head[head.len() - MAX_COMM - 1..];
            head = memchr::memchr(b' ', end).map_or(end, |blank| &end[blank + 1..]);
        }
        // fatrace's word for a process that ended before it could ask for the name.
        let comm = if head == b"unknown" { Comm::default() } else { Comm::new(head) };
        events.push_back(Event { ts: self.clock.ts, pid, uid, comm, op: Op::Open(file) });
        Ok(())
    }

    fn warning(&self) -> Option<String> {
        self.paths.warning()
    }

    fn advice(&self) -> Option<&'static str> {
        Some(ADVICE)
    }
}
