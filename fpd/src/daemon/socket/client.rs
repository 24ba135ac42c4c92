//! Talks to a running daemon.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;

use super::protocol::{Reply, Request};

const PATIENCE: Duration = Duration::from_secs(60);
const MAX_LINE: u64 = 256 << 20;

/// The daemon has answered that the request failed.
#[derive(Debug)]
pub struct Refusal(String);

impl std::fmt::Display for Refusal {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Refusal {}

pub struct Connection {
    input: BufReader<UnixStream>,
    line: Vec<u8>,
}

impl Connection {
    /// Sends the request, and returns its answer with the connection.
    pub fn open<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<(T, Self)> {
        let mut stream = UnixStream::connect(socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no daemon is listening on {}; start one with `sudo systemctl start fpd` or `sudo fpd run`, or name its --socket",
                socket.display()
            ),
            _ => anyhow!("cannot connect to {}: {error}", socket.display()),
        })?;
        // A daemon that refuses us hangs up at once, and its reason is still there to be read.
        let _ = writeln!(stream, "{}", serde_json::to_string(request)?);
        let mut connection = Self { input: BufReader::new(stream), line: Vec::new() };
        let line = connection
            .line(PATIENCE)?
            .context("the daemon does not answer; see `journalctl -u fpd`")?;
        match serde_json::from_slice(&line)
            .context("cannot understand the answer; is that an fpd socket?")?
        {
            Reply::Ok(answer) => Ok((answer, connection)),
            Reply::Error(message) => bail!(Refusal(message)),
        }
    }

    /// The next line, unless `wait` passes first.
    pub fn line(&mut self, wait: Duration) -> Result<Option<Vec<u8>>> {
        if self.is_drained() {
            self.input.get_ref().set_read_timeout(Some(wait))?;
        }
        match self.input.by_ref().take(MAX_LINE).read_until(b'\n', &mut self.line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            read => ensure!(
                read.is_ok() && self.line.ends_with(b"\n"),
                "the daemon has closed the connection"
            ),
        }
        Ok(Some(std::mem::take(&mut self.line)))
    }

    /// Whether the next line would have to be waited for.
    pub fn is_drained(&self) -> bool {
        self.input.buffer().is_empty()
    }
}

pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<T> {
    Connection::open(socket, request).map(|(answer, _)| answer)
}
