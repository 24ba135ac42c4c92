//! Clients that ask a server on loopback one thing, and check the answer.
//!
//! They are a part of the benchmark's own process, so fpd does not see them and they read no disk.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Result, bail, ensure};

/// What pgbench made: accounts are numbered from 1, and each branch has this many.
const ACCOUNTS: u64 = 2_000_000;
const ACCOUNTS_PER_BRANCH: u64 = 100_000;
const LOOKUPS: u64 = 500;
/// Has no factor in common with [`ACCOUNTS`], so that the lookups are scattered.
const STRIDE: u64 = 1_236_067;
const SCANNED_ACCOUNTS: u64 = 200_000;

/// PostgreSQL's error code for "the database system is starting up".
const STARTING_UP: &str = "57P03";

pub fn get(mut stream: TcpStream, path: &str, expected: &str) -> Result<()> {
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer)?;
    let is_right = answer.split(' ').nth(1) == Some("200") && answer.contains(expected);
    ensure!(is_right, "a wrong answer:\n{answer}");
    Ok(())
}

/// Looks up scattered accounts one by one, and then sums a range of them. False if the server is
/// still starting.
pub fn query_accounts(stream: TcpStream) -> Result<bool> {
    stream.set_nodelay(true)?;
    let mut session = Session(BufReader::new(stream));
    // Version 3.0 of the protocol, and the parameters.
    match session.ask(b"", b"\0\x03\0\0user\0bench\0database\0postgres\0\0") {
        Err(error) if error.to_string().contains(STARTING_UP) => return Ok(false),
        answer => answer?,
    };
    let lookups = (1..=LOOKUPS).map(|number| number * STRIDE % ACCOUNTS + 1).map(|aid| aid..=aid);
    for accounts in lookups.chain([1..=SCANNED_ACCOUNTS]) {
        let (first, last) = (accounts.start(), accounts.end());
        let query = format!(
            "SELECT sum(aid + bid) FROM pgbench_accounts WHERE aid BETWEEN {first} AND {last}\0"
        );
        let answer = session.ask(b"Q", query.as_bytes())?;
        let expected: u64 = accounts.map(|aid| aid + aid.div_ceil(ACCOUNTS_PER_BRANCH)).sum();
        ensure!(answer == expected.to_string(), "`{query}` gave {answer}, and not {expected}");
    }
    Ok(true)
}

struct Session(BufReader<TcpStream>);

impl Session {
    /// Sends one message, and returns the one value of the answer's last row.
    fn ask(&mut self, kind: &[u8], body: &[u8]) -> Result<String> {
        let length = (body.len() as u32 + 4).to_be_bytes();
        self.0.get_mut().write_all(&[kind, &length, body].concat())?;
        let mut value = String::new();
        loop {
            let mut head = [0; 5];
            self.0.read_exact(&mut head)?;
            let [kind, length @ ..] = head;
            let mut body = vec![0; (u32::from_be_bytes(length) as usize).saturating_sub(4)];
            self.0.read_exact(&mut body)?;
            match kind {
                // A row starts with its number of columns and its first value's length.
                b'D' => value = String::from_utf8_lossy(body.get(6..).unwrap_or_default()).into(),
                b'E' => bail!("{}", String::from_utf8_lossy(&body).replace('\0', " ")),
                b'Z' => return Ok(value),
                _ => {}
            }
        }
    }
}
