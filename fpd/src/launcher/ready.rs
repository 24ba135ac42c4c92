//! The signs that a launch is over, for commands that never exit.

use std::fmt;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use procfs::process::Process;

use super::tree::{self, Tree};
use crate::text::escape;

/// A command has stopped reading once it has read nothing for this long.
pub const QUIET: Duration = Duration::from_secs(1);

/// Fewer bytes between two looks are the wake-ups of an idle event loop, and no file.
const LEAST_READ: u64 = 512;

#[derive(Clone, PartialEq)]
pub enum Ready {
    Exits,
    Prints(String),
    Listens(u16),
    StopsReading,
}

/// What the command has yet to do, to follow "did not".
impl fmt::Display for Ready {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exits => f.write_str("exit"),
            Self::Prints(text) => write!(f, "print `{}`", escape(text.as_bytes())),
            Self::Listens(port) => write!(f, "listen on port {port}"),
            Self::StopsReading => f.write_str("stop reading"),
        }
    }
}

/// Whether a TCP socket listens on this port, at any address. Connecting to it would disturb it.
pub fn is_listening(port: u16) -> bool {
    const LISTEN: &str = "0A";
    let port = format!(":{port:04X}");
    ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().flat_map(File::open).any(|table| {
        // The kernel lists the listening sockets first, and there may be a million others.
        let rows = BufReader::new(table).lines().map_while(Result::ok).skip(1);
        rows.take_while(|row| row.split_whitespace().nth(3) == Some(LISTEN))
            .any(|row| row.split_whitespace().nth(1).is_some_and(|local| local.ends_with(&port)))
    })
}

/// Follows when a command's processes last read. Reads from the cache count too, so that a warm
/// launch ends at the same point as a cold one.
pub struct Reading {
    pub last: Instant,
    counters: HashMap<i32, Counters>,
}

#[derive(Clone, Copy, Default)]
struct Counters {
    read_by_calls: u64,
    read_from_disk: u64,
    mapped_pages: u64,
}

impl Reading {
    pub fn since(start: Instant) -> Self {
        Self { last: start, counters: HashMap::default() }
    }

    pub fn look(&mut self, tree: &mut Tree) {
        let before = std::mem::take(&mut self.counters);
        for pid in tree.members() {
            let Some(now) = Counters::of(pid) else { continue };
            let then = before.get(&pid).copied().unwrap_or_default();
            let waits_for_disk = tree::stat(pid).is_some_and(|stat| stat.state == 'D');
            if waits_for_disk
                || now.read_by_calls >= then.read_by_calls + LEAST_READ
                || now.read_from_disk > then.read_from_disk
                || now.mapped_pages > then.mapped_pages
            {
                self.last = Instant::now();
            }
            self.counters.insert(pid, now);
        }
    }
}

impl Counters {
    fn of(pid: i32) -> Option<Self> {
        let process = Process::new(pid).ok()?;
        let (read_by_calls, read_from_disk) =
            process.io().map_or((0, 0), |io| (io.rchar, io.read_bytes));
        Some(Self { read_by_calls, read_from_disk, mapped_pages: process.statm().ok()?.shared })
    }
}
