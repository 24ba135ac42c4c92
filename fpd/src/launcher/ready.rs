//! The signs that a command is ready, for those that never exit.

use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use super::http::Url;
use crate::text::escape;

const SHORTEST_PAUSE: Duration = Duration::from_millis(2);

/// A pause lasts this many times as long as the look before it, to leave the CPU to the command.
const PAUSE_PER_LOOK: u32 = 5;

#[derive(Clone, PartialEq)]
pub enum Ready {
    Exits,
    Prints(String),
    Listens(u16),
    /// With a status of 2xx.
    Answers(Url),
    /// This line for the shell succeeds.
    Passes(OsString),
    StopsReading,
}

/// What the command has yet to do, to follow "did not".
impl fmt::Display for Ready {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exits => f.write_str("exit"),
            Self::Prints(text) => write!(f, "print `{}`", escape(text.as_bytes())),
            Self::Listens(port) => write!(f, "listen on port {port}"),
            Self::Answers(url) => write!(f, "answer {url}"),
            Self::Passes(line) => write!(f, "pass `{}`", escape(line.as_encoded_bytes())),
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

/// How long to wait before the next look for a sign, if this one `took` so long.
pub fn pause_after(took: Duration) -> Duration {
    SHORTEST_PAUSE.max(took * PAUSE_PER_LOOK)
}
