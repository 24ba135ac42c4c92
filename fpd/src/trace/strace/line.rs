//! One line of strace: who, when, and what kind of thing.

use crate::trace::Comm;
use crate::trace::scan::{self, SECOND, attempt, blanks, literal, number, take_while};

use super::call;

/// The kernel's highest pid. A larger number at the start of a line is a time.
const MAX_PID: u32 = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Time {
    Epoch(u64),
    OfDay(u64),
    /// Since the line before.
    Relative(u64),
}

pub struct Line<'a> {
    pub tid: Option<u32>,
    pub comm: Comm,
    pub time: Option<Time>,
    pub body: Body<'a>,
}

pub enum Body<'a> {
    /// A call's name, and what follows its opening bracket.
    Call(&'a [u8], &'a [u8]),
    /// A call's name, and what follows `<... name resumed>`.
    Resumed(&'a [u8], &'a [u8]),
    Gone,
    /// That thread called exec, and is now this one.
    Superseded(u32),
    Signal,
}

impl<'a> Line<'a> {
    /// Also finds a line that starts after output of the traced program.
    pub fn find(text: &'a [u8]) -> Option<Self> {
        let line = Self::parse(text);
        // Output may itself look like the start of a line, but a real one has a quote before any
        // text of the program's choosing.
        let head = match line {
            Some(_) => memchr::memchr(b'"', text).map_or(text, |quote| &text[..=quote]),
            None => text,
        };
        let sure = line
            .as_ref()
            .is_some_and(|line| line.has_prefix() || !matches!(line.body, Body::Call(..)));
        let glued = if sure { None } else { call::glued_start(head) };
        let starts = scan::find(head, "[pid ").into_iter().chain(glued);
        starts.filter(|&at| at > 0).find_map(|at| Self::parse(&text[at..])).or(line)
    }

    fn parse(mut text: &'a [u8]) -> Option<Self> {
        let rest = &mut text;
        let (tid, comm) =
            attempt(rest, task).map_or((None, Comm::default()), |(tid, comm)| (Some(tid), comm));
        let time = attempt(rest, time);
        // A relative time beside an absolute one, the call's number, the instruction pointer.
        while attempt(rest, |rest| {
            bracketed(rest, "(+", b')').or_else(|| bracketed(rest, "[", b']'))
        })
        .is_some()
        {}
        Some(Self { tid, comm, time, body: body(text)? })
    }

    pub fn has_prefix(&self) -> bool {
        self.tid.is_some() || self.time.is_some()
    }
}

/// `[pid 12]` or a bare `12`, each perhaps with `<comm>`.
fn task(rest: &mut &[u8]) -> Option<(u32, Comm)> {
    let bracket = literal(rest, "[pid").and_then(|()| blanks(rest));
    let tid = number(rest).filter(|&tid| tid <= MAX_PID)?;
    let comm = call::annotation(rest).map(|name| Comm::new(&name));
    if bracket.is_some() {
        literal(rest, "]")?;
    }
    blanks(rest)?;
    Some((tid, comm.unwrap_or_default()))
}

fn time(rest: &mut &[u8]) -> Option<Time> {
    let time = scan::time_of_day(rest).map(Time::OfDay).or_else(|| {
        // No wait between two calls lasts for months.
        scan::seconds(rest)
            .map(|ns| if ns < 10_000_000 * SECOND { Time::Relative(ns) } else { Time::Epoch(ns) })
    })?;
    blanks(rest)?;
    Some(time)
}

fn bracketed(rest: &mut &[u8], open: &str, close: u8) -> Option<()> {
    literal(rest, open)?;
    take_while(rest, |byte| byte.is_ascii_hexdigit() || b" .?".contains(byte));
    (*rest.split_off_first()? == close).then_some(())?;
    blanks(rest)
}

fn name<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let name = take_while(rest, |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'?'));
    name.first().is_some_and(|byte| !byte.is_ascii_digit()).then_some(name)
}

fn body(mut text: &[u8]) -> Option<Body<'_>> {
    let rest = &mut text;
    if literal(rest, "+++ superseded by execve in pid ").is_some() {
        number(rest).map(Body::Superseded)
    } else if literal(rest, "+++ exited with ")
        .or_else(|| literal(rest, "+++ killed by "))
        .is_some()
    {
        Some(Body::Gone)
    } else if literal(rest, "--- ").is_some() && rest.ends_with(b" ---") {
        Some(Body::Signal)
    } else if literal(rest, "<... ").is_some() {
        let name = name(rest)?;
        literal(rest, " resumed>").map(|()| Body::Resumed(name, text))
    } else {
        let name = name(rest)?;
        literal(rest, "(").map(|()| Body::Call(name, text))
    }
}

/// Splits off `strace: Process 12 attached`, which strace prints wherever the line stands.
pub fn split_notice(text: &[u8]) -> (&[u8], Option<u32>) {
    let notice = || {
        let at = scan::rfind(text.strip_suffix(b" attached")?, "Process ")?;
        let tid = number(&mut &text[at + "Process ".len()..])?;
        let before = &text[..at];
        // strace names itself as it was started. Mid-line, its folder cannot be told from the call.
        let before = before.strip_suffix(b"strace: ").unwrap_or(before);
        let alone = before.is_empty() || before.ends_with(b"/") && !before.contains(&b'(');
        Some((if alone { &[][..] } else { before }, Some(tid)))
    };
    notice().unwrap_or((text, None))
}

/// What strace says beside the calls: its messages, stack traces, dumps and changes of mode.
pub fn is_aside(text: &[u8]) -> bool {
    let starts = ["strace: ", "> /", "| 0"];
    starts.iter().any(|start| text.starts_with(start.as_bytes())) || text.ends_with(b" mode. ]")
}

pub fn recognises(text: &[u8]) -> bool {
    let (text, notice) = split_notice(text);
    notice.is_some()
        || Line::find(text).is_some_and(|line| match line.body {
            Body::Call(_, rest) => {
                call::split_result(rest).is_some() || call::unfinished(rest).is_some()
            }
            Body::Resumed(..) | Body::Gone => true,
            Body::Superseded(_) | Body::Signal => false,
        })
}
