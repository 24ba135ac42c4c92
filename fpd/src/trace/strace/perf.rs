//! The output of `perf trace`, which tells of the same calls as strace in another spelling.
//!
//! ```text
//!  0.113 ( 0.008 ms): cat/139 openat(dfd: CWD, filename: "/etc/motd", flags: RDONLY) = 3
//!  0.455 (         ): sh/138 vfork() ...
//!  0.455 ( 0.895 ms): sh/138  ... [continued]: vfork()) = 139
//! ```
//!
//! A path is in quotes where perf reads it with BPF, and bare where it comes from the probe
//! `vfs_getname`. With neither, perf prints only the path's address. It never escapes a path, and
//! leaves out arguments that are 0.

use std::collections::VecDeque;

use hashlink::LruCache;

use super::call::{self, At, Call};
use super::join::Record;
use super::order::Order;
use crate::trace::bare_paths::BarePaths;
use crate::trace::formats::{Format, MAX_PROCESSES, Parser, Skip};
use crate::trace::scan::{self, attempt, blanks, literal, number, take_while};
use crate::trace::{Comm, Event, Flags, MAX_PATH};

pub const FORMAT: Format = Format {
    name: "perf trace",
    recognises: |line| Line::parse(line).is_some(),
    parser: || {
        Box::new(Perf {
            order: Order::default(),
            unfinished: LruCache::new(MAX_PROCESSES),
            paths: BarePaths::default(),
            ts: 0,
        })
    },
};

const NO_PATH: Skip = "has no path, since that perf cannot read paths";

/// The most that is kept of an unfinished call.
const MAX_ARGUMENTS: usize = 2 * MAX_PATH;

struct Line<'a> {
    ts: Option<u64>,
    /// None where perf follows a single thread.
    tid: Option<u32>,
    comm: Comm,
    continued: bool,
    name: &'a [u8],
    /// From after the opening bracket to the end of the line.
    rest: &'a [u8],
}

impl<'a> Line<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let end = scan::find(line, "): ")?;
        let (time, duration) = line[..end].split_at(scan::rfind(&line[..end], " (")?);
        let duration = duration[2..].trim_ascii();
        if !duration.is_empty() && !duration.ends_with(b" ms") {
            return None;
        }
        // Whatever a log has put before the time is left out. The time is in milliseconds.
        let mut time = time.rsplit(u8::is_ascii_whitespace).next()?;
        let ts = if time == b"?" { None } else { Some(scan::seconds(&mut time)? / 1000) };

        let text = line[end + 3..].trim_ascii_start();
        let named = memchr::memchr_iter(b'/', text).take(4).find_map(|slash| {
            let rest = &mut &text[slash + 1..];
            let tid = number(rest)?;
            blanks(rest)?;
            Some(Self { tid: Some(tid), comm: Comm::new(&text[..slash]), ..Self::call(ts, rest)? })
        });
        Self::call(ts, text).or(named)
    }

    fn call(ts: Option<u64>, mut text: &'a [u8]) -> Option<Self> {
        let rest = &mut text;
        let continued = literal(rest, "... [continued]: ").is_some();
        let name = take_while(rest, |&byte| byte.is_ascii_alphanumeric() || byte == b'_');
        literal(rest, "(").filter(|()| !name.is_empty())?;
        Some(Self { ts, tid: None, comm: Comm::default(), continued, name, rest })
    }
}

struct Perf {
    order: Order,
    /// By thread, the name and the arguments of the call that another line interrupted.
    unfinished: LruCache<Option<u32>, (Vec<u8>, Vec<u8>)>,
    paths: BarePaths,
    ts: u64,
}

impl Perf {
    /// None for a call that is not over, failed or does not matter.
    fn call(&mut self, line: &Line<'_>) -> Result<Option<Call>, Skip> {
        if matches!(line.name, b"exit" | b"exit_group") {
            return Ok(Some(Call::Gone));
        }
        if call::reader(line.name).is_none() {
            return Ok(None);
        }
        if let Some(arguments) = line.rest.strip_suffix(b"...") {
            let arguments = without_bracket(arguments);
            let kept = arguments[..arguments.len().min(MAX_ARGUMENTS)].to_vec();
            self.unfinished.insert(line.tid, (line.name.to_vec(), kept));
            return Ok(None);
        }
        let (arguments, mut result) =
            line.rest.split_at(scan::rfind(line.rest, " =").ok_or("has no result")?);
        literal(&mut result, " = ");
        let started = self.unfinished.remove(&line.tid).filter(|(name, _)| name == line.name);
        let arguments = match &started {
            _ if !line.continued => without_bracket(arguments),
            Some((_, arguments)) => arguments,
            // It began before the trace, or this is a child's return from its parent's fork.
            None => return Ok(None),
        };
        number(&mut result)
            .map_or(Ok(None), |result| finished(line.name, arguments, result, &mut self.paths))
    }
}

/// An older perf pads a call inside its brackets, and a newer one after them.
fn without_bracket(arguments: &[u8]) -> &[u8] {
    let arguments = arguments.trim_ascii_end();
    arguments.strip_suffix(b")").unwrap_or(arguments).trim_ascii_end()
}

fn finished(
    name: &[u8],
    arguments: &[u8],
    result: u32,
    paths: &mut BarePaths,
) -> Result<Option<Call>, Skip> {
    let at = folder(arguments);
    Ok(Some(match name {
        b"open" | b"openat" | b"openat2" | b"creat" => {
            let (path, rest) = path(arguments, paths)?;
            let mut flags = Flags::empty();
            flags.set(Flags::DIRECTORY, scan::find(rest, "DIRECTORY").is_some());
            flags.set(Flags::WRITE_ONLY, name == b"creat" || scan::find(rest, "WRONLY").is_some());
            Call::Open { at, path, flags, fd: result }
        }
        b"execve" | b"execveat" => Call::Exec { at, path: path(arguments, paths)?.0 },
        b"chdir" => Call::Chdir { at, path: path(arguments, paths)?.0 },
        b"fchdir" => Call::Chdir { at, path: Vec::new() },
        _ if call::is_clone(name) && result != 0 => {
            Call::Clone { child: result, thread: scan::find(arguments, "THREAD").is_some() }
        }
        _ => return Ok(None),
    }))
}

/// The descriptor that a call's first argument names, if it does.
fn folder(mut arguments: &[u8]) -> At {
    let fd = attempt(&mut arguments, |rest| {
        literal(rest, "dfd: ").or_else(|| literal(rest, "fd: "))?;
        number(rest)
    });
    At { fd, path: call::annotation(&mut arguments).filter(|path| path.starts_with(b"/")) }
}

/// A call's path, and the arguments after it.
fn path<'a>(arguments: &'a [u8], bare: &mut BarePaths) -> Result<(Vec<u8>, &'a [u8]), Skip> {
    let label = ["filename: ", "pathname: "].into_iter().find_map(|it| scan::find(arguments, it));
    let text = &arguments[label.ok_or(NO_PATH)? + "filename: ".len()..];
    let later = [", flags: ", ", mode: ", ", how: ", ", argv: ", ", envp: ", ", usize: "];
    let end = later.into_iter().filter_map(|label| scan::rfind(text, label)).min();
    let (path, rest) = text.split_at(end.unwrap_or(text.len()));
    let quoted = path.strip_prefix(b"\"").and_then(|it| Some(it.split_at(scan::rfind(it, "\"")?)));
    let path = match quoted {
        Some((_, after)) if after.starts_with(b"\"...") => {
            return Err("has a path that is cut off");
        }
        Some((path, _)) => path,
        None => {
            let digits = path.strip_prefix(b"0x").map(|mut rest| scan::word(&mut rest));
            if digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)) {
                return Err(NO_PATH);
            }
            bare.check(path);
            path
        }
    };
    if path.is_empty() { Err(NO_PATH) } else { Ok((path.to_vec(), rest)) }
}

impl Parser for Perf {
    fn line(&mut self, text: &[u8], _: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let line = Line::parse(text).ok_or("is not a call from perf trace")?;
        // A line has the time at which its call began, so times can step back.
        self.ts = self.ts.max(line.ts.unwrap_or(0));
        if let Some(call) = self.call(&line)? {
            self.order.add(Record { tid: line.tid, comm: line.comm, ts: self.ts, call });
        }
        self.order.deliver(false, events)
    }

    fn finish(&mut self, events: &mut VecDeque<Event>) {
        self.order.finish(events);
    }

    fn warning(&self) -> Option<String> {
        self.paths.warning()
    }

    fn advice(&self) -> Option<&'static str> {
        Some(
            "record with `perf trace -e 'open*,exec*,clone*,*fork,*chdir'` and a perf that prints \
             paths, or else with strace",
        )
    }
}
