//! The text that the `replay` tool of Carnegie Mellon's DFSTrace prints.
//!
//! ```text
//! Mar  4 09:15:02.250000 610 FORK user 12 child pid 611
//! Mar  4 09:15:02.265625 611 OPEN /etc/motd (17) read
//! ```
//!
//! A call that failed ends in `err N`. The number in brackets is a slot of the kernel's file
//! table. Only a fork tells a uid. `CREAT` is a record of its own, which the papers do not count.

use std::collections::VecDeque;

use hashlink::LruCache;

use super::folders::Folders;
use super::formats::{Format, MAX_PROCESSES, Parser, Skip};
use super::scan::{self, DAY, blanks, literal, number, word};
use super::{Comm, Event, File, Flags, Op};

pub const FORMAT: Format = Format {
    name: "DFSTrace",
    recognises: |line| {
        Record::parse(line).is_some_and(|record| record.call.iter().all(u8::is_ascii_uppercase))
    },
    parser: || {
        Box::new(DfsTrace {
            uids: LruCache::new(MAX_PROCESSES),
            folders: Folders::default(),
            ts: 0,
        })
    },
};

/// Each month, and the days before it. The text has no year, so this one has room for a leap day.
#[rustfmt::skip]
const MONTHS: [(&[u8], u64); 12] = [
    (b"Jan", 0), (b"Feb", 31), (b"Mar", 60), (b"Apr", 91), (b"May", 121), (b"Jun", 152),
    (b"Jul", 182), (b"Aug", 213), (b"Sep", 244), (b"Oct", 274), (b"Nov", 305), (b"Dec", 335),
];

struct Record<'a> {
    /// Nanoseconds into the year.
    time: u64,
    pid: u32,
    call: &'a [u8],
    arguments: &'a [u8],
}

impl<'a> Record<'a> {
    fn parse(mut line: &'a [u8]) -> Option<Self> {
        let rest = &mut line;
        let month = word(rest);
        let (_, days) = MONTHS.iter().find(|(name, _)| *name == month)?;
        let day = u64::from(number::<u8>(rest)?.checked_sub(1)?);
        blanks(rest)?;
        let time = (days + day) * DAY + scan::time_of_day(rest)?;
        blanks(rest)?;
        let pid = number(rest)?;
        blanks(rest)?;
        Some(Self { time, pid, call: word(rest), arguments: line })
    }

    fn failed(&self) -> bool {
        let mut words = self.arguments.rsplit(|&byte| byte == b' ');
        words.next().is_some_and(|code| code.iter().all(u8::is_ascii_digit))
            && words.next() == Some(b"err")
    }

    /// The child's uid and pid.
    fn fork(&self) -> Option<(u32, u32)> {
        let rest = &mut { self.arguments };
        literal(rest, "user ")?;
        // nobody is -2.
        let uid = if literal(rest, "-").is_some() {
            number::<u32>(rest)?.wrapping_neg()
        } else {
            number(rest)?
        };
        literal(rest, " child pid ")?;
        Some((uid, number(rest)?))
    }
}

struct DfsTrace {
    uids: LruCache<u32, u32>,
    folders: Folders,
    ts: u64,
}

impl Parser for DfsTrace {
    fn line(&mut self, line: &[u8], whole: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let record = Record::parse(line).ok_or("is not a DFSTrace record")?;
        let Record { pid, arguments, .. } = record;
        self.ts = scan::unwrap_time(record.time, 366 * DAY, self.ts);
        let mut uid = self.uids.get(&pid).copied().unwrap_or(0);
        let op = match record.call {
            _ if record.failed() => return Ok(()),
            // Nothing marks the end of its path.
            b"EXECVE" if !whole || arguments.is_empty() => return Err("has no whole path"),
            b"EXECVE" => Op::Exec(self.folders.file(pid, arguments)?),
            b"OPEN" => {
                let slot =
                    scan::rfind(arguments, " (").filter(|&at| arguments[at..].contains(&b')'));
                let (path, mode) = arguments.split_at(slot.ok_or("is not a whole OPEN record")?);
                let mut flags = Flags::empty();
                flags.set(
                    Flags::WRITE_ONLY,
                    scan::find(mode, "write").is_some() && scan::find(mode, "read").is_none(),
                );
                Op::Open(File { flags, ..self.folders.file(pid, path)? })
            }
            b"FORK" => {
                let (user, child) = record.fork().ok_or("is not a whole FORK record")?;
                uid = user;
                self.uids.insert(child, uid);
                self.folders.fork(pid, child);
                Op::Fork { child }
            }
            b"EXIT" => {
                self.uids.remove(&pid);
                self.folders.exit(pid);
                Op::Exit
            }
            b"CHDIR" => return self.folders.change(pid, arguments),
            _ if !whole && arguments.is_empty() => return Err("may lack the end of its call"),
            _ => return Ok(()),
        };
        events.push_back(Event { ts: self.ts, pid, uid, comm: Comm::default(), op });
        Ok(())
    }
}
