//! The output of `fatrace --json`.
//!
//! ```text
//! {"timestamp":"13:49:58.074849","comm":"cat","pid":124,"types":"RO","inode":77,"path":"/etc/motd"}
//! ```
//!
//! A name that is not plain text comes as a list of bytes, under its key with `_raw` at the end.

use std::collections::VecDeque;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;

use super::fatrace::{self, Clock};
use super::formats::{Format, Parser, Skip};
use super::json_values::lenient;
use super::{Comm, Event, Op};

pub const FORMAT: Format =
    Format { name: "fatrace --json", recognises, parser: || Box::<FatraceJson>::default() };

#[derive(Deserialize)]
struct Record<'a> {
    /// A time of day as text, or seconds as a number with more digits than a float holds.
    #[serde(borrow)]
    timestamp: Option<&'a RawValue>,
    #[serde(deserialize_with = "lenient")]
    pid: Option<u32>,
    #[serde(default, deserialize_with = "lenient")]
    uid: Option<u32>,
    types: String,
    comm: Option<String>,
    comm_raw: Option<Vec<u8>>,
    path: Option<String>,
    path_raw: Option<Vec<u8>>,
}

fn recognises(line: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Keys {
        #[serde(rename = "pid")]
        _pid: IgnoredAny,
        types: String,
    }
    let is_fatrace = |keys: Keys| keys.types.bytes().all(|it| fatrace::LETTERS.contains(&it));
    line.starts_with(b"{") && serde_json::from_slice(line).is_ok_and(is_fatrace)
}

#[derive(Default)]
struct FatraceJson {
    clock: Clock,
    unread_time: bool,
}

impl Parser for FatraceJson {
    fn line(&mut self, line: &[u8], _: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        let record = line.starts_with(b"{").then(|| serde_json::from_slice::<Record>(line).ok());
        let record =
            record.flatten().ok_or("is not from fatrace, or has a value of the wrong type")?;
        if let Some(time) = record.timestamp {
            let time = format!("{} ", time.get().trim_matches('"'));
            self.unread_time |= !self.clock.advance(&mut time.as_bytes());
        }
        if !record.types.contains('O') {
            return Ok(());
        }
        let path = record.path_raw.or(record.path.map(String::into_bytes)).unwrap_or_default();
        let comm = record.comm_raw.or(record.comm.map(String::into_bytes)).unwrap_or_default();
        events.push_back(Event {
            ts: self.clock.ts,
            pid: record.pid.ok_or("has no pid")?,
            uid: record.uid.unwrap_or(0),
            comm: Comm::new(&comm),
            op: Op::Open(fatrace::file(&path)?),
        });
        Ok(())
    }

    fn warning(&self) -> Option<String> {
        self.unread_time.then(|| "some timestamps cannot be read, and were left out".into())
    }

    fn advice(&self) -> Option<&'static str> {
        Some(fatrace::ADVICE)
    }
}
