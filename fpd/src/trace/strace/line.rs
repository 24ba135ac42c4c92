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
    /// The thread with this id called exec, and goes on under the id of this line.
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
            .is_some_and(|line| line.has_pid_or_time() || !matches!(line.body, Body::Call(..)));
        let glued = if sure { None } else { call::glued_start(head) };
        let starts = scan::find(head, "[pid ").into_iter().chain(glued);
        starts.filter(|&at| at > 0).find_map(|at| Self::parse(&text[at..])).or(line)
    }

    pub fn parse(mut text: &'a [u8]) -> Option<Self> {
        let start = text;
        let rest = &mut text;
        let (tid, comm) =
            attempt(rest, task).map_or((None, Comm::default()), |(tid, comm)| (Some(tid), comm));
        // The process's SELinux context. Without a pid before it, it is as good as a log's prefix.
        if tid.is_some() {
            attempt(rest, |rest| bracketed(rest, "[", b']'));
        }
        let padded = tid.is_none() || start[..start.len() - rest.len()].ends_with(b"    ");
        let time = attempt(rest, |rest| time(rest, padded));
        // A relative time beside an absolute one, the call's number, the instruction pointer.
        while attempt(rest, |rest| {
            bracketed(rest, "(+", b')').or_else(|| bracketed(rest, "[", b']'))
        })
        .is_some()
        {}
        Some(Self { tid, comm, time, body: body(text)? })
    }

    /// Whether it ends as only a line of strace does.
    pub fn is_complete(&self) -> bool {
        match self.body {
            Body::Call(_, rest) => {
                call::split_result(rest).is_some() || call::unfinished(rest).is_some()
            }
            Body::Resumed(..) | Body::Gone => true,
            Body::Superseded(_) | Body::Signal => false,
        }
    }

    pub fn has_pid_or_time(&self) -> bool {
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
    // strace prints no tab, but `cat -n` does after a line's number.
    literal(rest, " ")?;
    take_while(rest, |&byte| byte == b' ');
    Some((tid, comm.unwrap_or_default()))
}

/// Whether text that was taken for a log's prefix starts with a pid, or holds one.
pub fn has_pid(prefix: &[u8]) -> bool {
    task(&mut &*prefix).is_some() || scan::find(prefix, "[pid ").is_some()
}

/// A relative time in whole seconds is `padded` with blanks. Another small number there is a pid,
/// and the number before it was the line's.
fn time(rest: &mut &[u8], padded: bool) -> Option<Time> {
    let fraction = rest.iter().find(|byte| !byte.is_ascii_digit()) == Some(&b'.');
    let time = scan::time_of_day(rest).map(Time::OfDay).or_else(|| {
        // No wait between two calls lasts for months.
        scan::seconds(rest)
            .map(|ns| if ns < 10_000_000 * SECOND { Time::Relative(ns) } else { Time::Epoch(ns) })
    })?;
    literal(rest, " ")?;
    blanks(rest);
    (fraction || padded || !matches!(time, Time::Relative(_))).then_some(time)
}

fn bracketed(rest: &mut &[u8], open: &str, close: u8) -> Option<()> {
    literal(rest, open).filter(|()| !rest.starts_with(b"pid "))?;
    take_while(rest, |byte| byte.is_ascii_alphanumeric() || b" .,:?!_-".contains(byte));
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
        let alone = !is_open_call(before);
        Some((if alone { &[][..] } else { before }, Some(tid)))
    };
    notice().unwrap_or((text, None))
}

/// Whether the text breaks off within a call, and is not just strace's folder or a log's prefix.
fn is_open_call(text: &[u8]) -> bool {
    let count = |bracket| memchr::memchr_iter(bracket, text).count();
    count(b'(') > count(b')') || scan::find(text, "<... ").is_some() || text.contains(&b'"')
}

/// Whether it is one of strace's messages, or tells of a change of mode.
pub fn is_message(text: &[u8]) -> bool {
    scan::find(text, "strace: ").is_some() || text.ends_with(b" mode. ]")
}

/// Whether it is a line of a stack trace or a dump, whose text may look like anything.
pub fn is_stack_or_dump(text: &[u8]) -> bool {
    let stack =
        || text.starts_with(b"> /") || text.ends_with(b"]") && scan::find(text, " > /").is_some();
    let offset = |at: usize| {
        text.get(at + 2..at + 9)
            .is_some_and(|it| it[..5].iter().all(u8::is_ascii_hexdigit) && it.ends_with(b"  "))
    };
    stack() || text.ends_with(b" |") && memchr::memchr_iter(b'|', text).any(offset)
}
