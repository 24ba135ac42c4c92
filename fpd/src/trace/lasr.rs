//! The text of the LASR traces.
//!
//! ```text
//! 412 UID 500 PID 88 /bin/cat A 964100000.250000 open("/etc/motd", O_RDONLY, 120) = 3
//! ```
//!
//! Every line names its process's program, or `??` where that is unknown.

use std::collections::VecDeque;

use hashlink::LruCache;

use super::folders::Folders;
use super::formats::{self, Format, MAX_PROCESSES, Parser, Skip};
use super::scan::{self, blanks, literal, number, word};
use super::{Comm, Event, File, Flags, Op};

pub const FORMAT: Format = Format {
    name: "LASR",
    recognises: |line| Record::parse(line).is_some(),
    parser: || {
        Box::new(Lasr { programs: LruCache::new(MAX_PROCESSES), folders: Folders::default() })
    },
};

struct Record<'a> {
    uid: u32,
    pid: u32,
    program: &'a [u8],
    ts: u64,
    call: &'a [u8],
    /// From after the opening bracket to the end of the line.
    rest: &'a [u8],
}

impl<'a> Record<'a> {
    fn parse(mut line: &'a [u8]) -> Option<Self> {
        let rest = &mut line;
        let mut labelled = |label: &[u8]| {
            let value = number::<u64>(rest)?;
            blanks(rest)?;
            (label.is_empty() || word(rest) == label).then_some(value)
        };
        labelled(b"UID")?;
        let uid = labelled(b"PID")?.try_into().ok()?;
        let pid = labelled(b"")?.try_into().ok()?;
        // A program's name may hold blanks, so it ends where a flag, a time and a call follow.
        let start = *rest;
        while !word(rest).is_empty() {
            let program = start[..start.len() - rest.len()].trim_ascii();
            if let Some((ts, call)) = scan::attempt(rest, Self::time_and_call) {
                return Some(Self { uid, pid, program, ts, call, rest });
            }
        }
        None
    }

    fn time_and_call(rest: &mut &'a [u8]) -> Option<(u64, &'a [u8])> {
        word(rest);
        let ts = scan::seconds(rest)?;
        blanks(rest)?;
        let call = scan::take_while(rest, |&byte| byte.is_ascii_alphanumeric() || byte == b'_');
        literal(rest, "(")?;
        Some((ts, call))
    }

    /// None if the call failed.
    fn result(&self) -> Result<Option<u32>, Skip> {
        let mut result = &self.rest[scan::rfind(self.rest, ") = ").ok_or("has no result")? + 4..];
        Ok(number(&mut result))
    }

    /// The first argument, and what follows it.
    fn path(&self) -> Result<(&'a [u8], &'a [u8]), Skip> {
        let quoted = self.rest.strip_prefix(b"\"").ok_or("has no path")?;
        let end = scan::find(quoted, "\",").or_else(|| scan::rfind(quoted, "\")"));
        Ok(quoted.split_at(end.ok_or("has no path")?))
    }
}

struct Lasr {
    /// What the lines last called each process's program. None right after an exec.
    programs: LruCache<u32, Option<Box<[u8]>>>,
    folders: Folders,
}

impl Lasr {
    fn op(&mut self, record: &Record<'_>) -> Result<Option<Op>, Skip> {
        let pid = record.pid;
        Ok(Some(match record.call {
            b"exit" => Op::Exit,
            b"open" | b"execve" | b"chdir" if record.result()?.is_none() => return Ok(None),
            b"open" => {
                let (path, mode) = record.path()?;
                let mut flags = Flags::empty();
                flags.set(Flags::WRITE_ONLY, scan::find(mode, "O_WRONLY").is_some());
                Op::Open(File { flags, ..self.folders.file(pid, path)? })
            }
            b"execve" => Op::Exec(self.folders.file(pid, record.path()?.0)?),
            b"fork" | b"vfork" | b"clone" => match record.result()? {
                Some(child) if child != 0 && child != pid => Op::Fork { child },
                _ => return Ok(None),
            },
            b"chdir" => return self.folders.change(pid, record.path()?.0).map(|()| None),
            _ => return Ok(None),
        }))
    }

    /// The program, if the line is the first to name it and no exec has.
    fn new_program(&mut self, record: &Record<'_>) -> Result<Option<File>, Skip> {
        let known = self.programs.get(&record.pid);
        if record.program == b"??"
            || known.is_some_and(|name| name.as_deref() == Some(record.program))
        {
            return Ok(None);
        }
        let after_exec = known == Some(&None);
        let program = formats::file(record.program)?;
        self.programs.insert(record.pid, Some(record.program.into()));
        Ok((!after_exec).then_some(program))
    }
}

impl Parser for Lasr {
    fn line(&mut self, line: &[u8], whole: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let record = Record::parse(line).ok_or("is not a LASR record")?;
        let Record { ts, pid, uid, .. } = record;
        if !whole && record.call != b"exit" {
            record.result()?;
        }
        let Some(op) = self.op(&record)? else { return Ok(()) };
        let event = |op| Event { ts, pid, uid, comm: Comm::default(), op };
        // An exec's line may name the old program or the new one. The new one has not run yet.
        let names_new = matches!(op, Op::Exec(_)) && record.path()?.0 == record.program;
        if !names_new && op != Op::Exit {
            events.extend(self.new_program(&record)?.map(|program| event(Op::Running(program))));
        }
        match op {
            Op::Exec(_) => drop(self.programs.insert(pid, None)),
            Op::Fork { child } => {
                self.folders.fork(pid, child);
                self.programs.remove(&child);
            }
            Op::Exit => {
                self.folders.exit(pid);
                self.programs.remove(&pid);
            }
            _ => {}
        }
        events.push_back(event(op));
        Ok(())
    }
}
