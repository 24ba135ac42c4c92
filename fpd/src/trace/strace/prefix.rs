//! Finds strace's own text in a line that a log, a mail or an editor has put something before.
//!
//! There is no end to such prefixes, so none is matched as such. strace's text begins at the first
//! word from which the rest of the line parses.

use super::call;
use super::line::{self, Body, Line};
use crate::trace::scan::number;

/// The longest prefix, in bytes.
const MAX_PREFIX: usize = 512;

const MONTHS: [&[u8]; 12] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec",
];

/// What the lines so far have shown about their prefixes.
#[derive(Default)]
pub struct Prefixes {
    /// Whether lines have one. The first complete line decides: in a log without prefixes, text
    /// before a call is the program's output, and a number in it is no pid.
    present: Option<bool>,
    numbering: Numbering,
    /// Which ways of writing a pid were seen. strace keeps to one.
    bare_pids: bool,
    bracketed_pids: bool,
    /// A call had no pid of its own, but one further to its left.
    lost_pids: bool,
}

impl Prefixes {
    pub fn find<'a>(&mut self, text: &'a [u8]) -> Option<Line<'a>> {
        self.numbering.note(text);
        if self.present == Some(false) {
            return Line::find(text);
        }
        let Some((start, line)) = search(text) else {
            return Line::find(text).filter(|line| !is_label(line));
        };
        if self.present.is_none() && line.is_complete() {
            self.present = Some(start > 0);
        }
        if line.tid.is_some() {
            let bracketed = text[start..].starts_with(b"[pid");
            self.bracketed_pids |= bracketed;
            self.bare_pids |= !bracketed;
        } else {
            self.lost_pids |= matters(&line) && line::has_pid(&text[..start]);
        }
        Some(line)
    }

    pub fn warning(&self) -> Option<&'static str> {
        match self.present? {
            false => self.numbering.is_likely().then_some(
                "the lines seem to be numbered, and their numbers were read as pids; \
                 remove them with `sed -E 's/^ *[0-9]+ +//'`",
            ),
            true if self.lost_pids => Some(
                "lines seem to have a pid with unknown text between it and the call, and were read \
                 as lines of one process; remove that text",
            ),
            true => (self.bare_pids && self.bracketed_pids).then_some(
                "the prefix of each line seems to end in a number, which was read as a pid; \
                 remove the prefix, or record with `strace -f -o FILE`",
            ),
        }
    }
}

/// Where strace's text starts, and what it says.
pub fn search(text: &[u8]) -> Option<(usize, Line<'_>)> {
    let starts = (0..text.len().min(MAX_PREFIX)).filter(|&at| starts_word(text, at));
    let mut lines = starts
        .filter_map(|at| Some((at, Line::parse(&text[at..])?)))
        .filter(|(at, line)| !is_label(line) && (*at == 0 || !may_be_prose(line)));
    let (start, first) = lines.next()?;
    if matters(&first) {
        return Some((start, first));
    }
    // The prefix may itself look like a call. So may anything in a real call's strings.
    let quote = memchr::memchr(b'"', &text[start..]).map_or(text.len(), |at| start + at);
    let later = lines.take_while(|(at, _)| *at < quote).find(|(_, line)| matters(line));
    later.or(Some((start, first)))
}

fn matters(line: &Line<'_>) -> bool {
    !matches!(line.body, Body::Call(name, _) if call::reader(name).is_none())
}

/// Whether it is a word such as `test(linux)`, whose bracket closes with no result after it.
fn is_label(line: &Line<'_>) -> bool {
    let Body::Call(_, arguments) = line.body else { return false };
    let end = arguments.iter().position(|byte| b"\"<()".contains(byte));
    end.and_then(|end| arguments[end..].strip_prefix(b")"))
        .is_some_and(|rest| !matters(line) && !rest.trim_ascii_start().starts_with(b"= "))
}

/// Whether it could as well be a program's output, such as `3 file(s) copied`.
fn may_be_prose(line: &Line<'_>) -> bool {
    !matters(line)
        && !line.is_complete()
        && matches!(line.body, Body::Call(_, arguments) if !arguments.contains(&b'"'))
}

/// Whether a prefix may end here. The day of a date and the seconds of a time are no pids.
fn starts_word(text: &[u8], at: usize) -> bool {
    let (before, after) = text.split_at(at);
    if after.first().is_none_or(u8::is_ascii_whitespace) {
        return false;
    }
    match before {
        [] | [.., b'|' | b'>' | b']' | b'+'] => true,
        [.., b' ' | b'\t'] => {
            let is_day = after.iter().take_while(|byte| byte.is_ascii_digit()).count() <= 2
                && after[0].is_ascii_digit();
            !is_day || !MONTHS.iter().any(|month| before.trim_ascii_end().ends_with(month))
        }
        [.., b'0'..=b'9', b'0'..=b'9', b':', b'0'..=b'9', b'0'..=b'9', b':'] => {
            !matches!(after, [b'0'..=b'9', b'0'..=b'9', b' ' | b'.', ..])
        }
        [.., b':'] => true,
        // `grep -n` marks the lines around a match so.
        [number @ .., b'-'] => number.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// Notices line numbers that only a blank sets apart. In a single line they look just like pids.
#[derive(Default)]
struct Numbering {
    last: Option<u32>,
    lines: u64,
    disproved: bool,
}

impl Numbering {
    fn note(&mut self, mut text: &[u8]) {
        if self.disproved {
            return;
        }
        let Some(number) = number::<u32>(&mut text) else { return };
        // A blank line has a number too, and may have been dropped.
        self.disproved =
            self.last.is_some_and(|last| !(1..=2).contains(&number.wrapping_sub(last)));
        self.last = Some(number);
        self.lines += 1;
    }

    fn is_likely(&self) -> bool {
        !self.disproved && self.lines >= 3
    }
}
