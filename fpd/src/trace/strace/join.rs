//! Puts calls together again that another task, or other output, interrupted.

use std::collections::{BTreeMap, VecDeque};

use super::call::{self, Call};
use super::line::{self, Body, Line, Time};
use super::prefix::Prefixes;
use crate::trace::Comm;
use crate::trace::formats::{MAX_PROCESSES, Skip};
use crate::trace::scan::{DAY, logged_text, unwrap_time};

const NOT_STRACE: Skip = "is not from strace";

/// The most that is kept of an unfinished call: enough for two paths with every byte escaped.
const MAX_ARGUMENTS: usize = 36 << 10;

/// A finished call.
pub struct Record {
    /// None where the line names no task.
    pub tid: Option<u32>,
    pub comm: Comm,
    pub ts: u64,
    pub call: Call,
}

struct Started {
    tid: Option<u32>,
    comm: Comm,
    name: Vec<u8>,
    arguments: Vec<u8>,
    /// The new task whose announcement broke the line.
    announced: Option<u32>,
}

#[derive(Default)]
pub struct Joiner {
    pub records: VecDeque<Record>,
    /// The time of the latest line.
    pub ts: u64,
    /// Leaves out relative times, which mean nothing in one file of many.
    pub absolute_only: bool,
    pub prefixes: Prefixes,
    /// Calls that ended in `<unfinished ...>`, by task.
    unfinished: BTreeMap<Option<u32>, Started>,
    unfinished_clones: usize,
    /// A call whose line was broken by other output, and goes on in a later one.
    broken: Option<Started>,
}

impl Joiner {
    /// Whether some task is in the middle of making another.
    pub fn awaits_clone(&self) -> bool {
        self.unfinished_clones > 0
            || self.broken.as_ref().is_some_and(|call| call::is_clone(&call.name))
    }

    pub fn line(&mut self, text: &[u8], whole: bool) -> Result<(), Skip> {
        self.read(logged_text(text).trim_ascii())?;
        if !whole && self.broken.is_some() { Err("has no result") } else { Ok(()) }
    }

    fn read(&mut self, text: &[u8]) -> Result<(), Skip> {
        let (text, announced) = line::split_notice(text);
        if let Some(tid) = announced {
            self.push(None, Comm::default(), Call::Attached(tid));
        }
        if text.is_empty() || line::is_stack_or_dump(text) {
            return Ok(());
        }
        let Some(line) = self.prefixes.find(text) else {
            return self
                .mend(text)
                .or_else(|skip| line::is_message(text).then_some(()).ok_or(skip));
        };
        let Line { tid, comm, .. } = line;
        if let Body::Call(_, rest) = line.body
            && !line.has_pid_or_time()
            && call::split_result(rest).is_none()
            && call::unfinished(rest).is_none()
            && self.broken.as_ref().is_some_and(|broken| call::reader(&broken.name).is_some())
            && announced.is_none()
        {
            // Output that looks like a call, such as a line of source code.
            return Err(NOT_STRACE);
        }
        self.abandon();
        self.advance(line.time);
        match line.body {
            Body::Call(b"exit" | b"exit_group", _) => self.push(tid, comm, Call::Exiting),
            Body::Call(name, rest) => {
                let name = name.into();
                let arguments = Vec::new();
                return self.proceed(Started { tid, comm, name, arguments, announced }, rest);
            }
            Body::Resumed(name, rest) => {
                if let Some(started) = self.resume(tid, name) {
                    return self
                        .proceed(Started { tid: tid.or(started.tid), comm, ..started }, rest);
                }
            }
            Body::Gone => {
                self.take(tid);
                self.push(tid, comm, Call::Gone);
            }
            Body::Superseded(thread) => {
                self.take(tid);
                if let Some(exec) = self.take(Some(thread)) {
                    self.suspend(Started { tid, ..exec });
                }
                self.push(tid, comm, Call::Replaced(thread));
            }
            Body::Signal => {}
        }
        Ok(())
    }

    fn advance(&mut self, time: Option<Time>) {
        self.ts = match time {
            Some(Time::Epoch(ts)) => ts,
            Some(Time::OfDay(time)) => unwrap_time(time, DAY, self.ts),
            Some(Time::Relative(step)) if !self.absolute_only => self.ts.saturating_add(step),
            _ => self.ts,
        };
    }

    fn push(&mut self, tid: Option<u32>, comm: Comm, call: Call) {
        self.records.push_back(Record { tid, comm, ts: self.ts, call });
    }

    /// Takes `text` as the rest of the broken line, if it ends as a call does.
    fn mend(&mut self, text: &[u8]) -> Result<(), Skip> {
        let ends = call::unfinished(text).is_some() || call::split_result(text).is_some();
        let started = self.broken.take_if(|_| ends).ok_or(NOT_STRACE)?;
        self.proceed(started, text)
    }

    /// The end of the broken line never came, as in a log that went through `grep`.
    fn abandon(&mut self) {
        let Some(started) = self.broken.take() else { return };
        match started.announced.filter(|_| call::is_clone(&started.name)) {
            Some(child) => {
                let thread = call::is_thread(&started.arguments);
                self.push(started.tid, started.comm, Call::Clone { child, thread });
            }
            None if call::reader(&started.name).is_some() => self.suspend(started),
            None => {}
        }
    }

    /// Adds the next piece of a call.
    fn proceed(&mut self, mut started: Started, text: &[u8]) -> Result<(), Skip> {
        let matters = call::reader(&started.name).is_some();
        let mut append = |piece: &[u8]| {
            let room = if matters { MAX_ARGUMENTS - started.arguments.len() } else { 0 };
            started.arguments.extend(&piece[..piece.len().min(room)]);
        };
        if let Some(piece) = call::unfinished(text) {
            append(piece);
            self.suspend(started);
        } else if let Some((piece, result)) = call::split_result(text) {
            append(piece);
            if let Some(call) = call::parse(&started.name, &started.arguments, result)? {
                self.push(started.tid, started.comm, call);
            }
        } else {
            append(text);
            self.broken = Some(started);
        }
        Ok(())
    }

    fn suspend(&mut self, started: Started) {
        self.take(started.tid);
        if self.unfinished.len() < MAX_PROCESSES {
            self.unfinished_clones += usize::from(call::is_clone(&started.name));
            self.unfinished.insert(started.tid, started);
        }
    }

    fn take(&mut self, tid: Option<u32>) -> Option<Started> {
        let started = self.unfinished.remove(&tid)?;
        self.unfinished_clones -= usize::from(call::is_clone(&started.name));
        Some(started)
    }

    /// On standard error a line has a pid only while there are several tasks, which may change
    /// between the two halves of a call.
    fn resume(&mut self, tid: Option<u32>, name: &[u8]) -> Option<Started> {
        let owner = match tid {
            _ if self.unfinished.contains_key(&tid) => tid,
            Some(_) => None,
            None => self.unfinished.values().take(16).find(|started| started.name == name)?.tid,
        };
        self.unfinished.get(&owner).filter(|started| started.name == name)?;
        if owner.is_none() && tid.is_some() {
            self.push(tid, Comm::default(), Call::First);
        }
        self.take(owner)
    }
}
