//! JSON Lines: one object for each event.
//!
//! JSON holds only Unicode. A `path` or `comm` that is not UTF-8 is written as closely as it can
//! be, and `path_hex` or `comm_hex` then holds its bytes.

use std::borrow::Cow;
use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Write};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::formats::{self, Format, Parser, Skip};
use super::json_values::lenient;
use super::{
    Cause, Comm, Command, Event, File, Flags, MAX_ARGUMENTS, MAX_UNIT, Op, Prefetch, Touch, Wait,
};
use crate::text::{escape, unescape};

pub const FORMAT: Format =
    Format { name: "JSON Lines", recognises, parser: || Box::<JsonLines>::default() };

#[derive(Default, Serialize, Deserialize)]
struct Line<'a> {
    #[serde(default, deserialize_with = "lenient")]
    ts: Option<u64>,
    #[serde(borrow)]
    op: Cow<'a, str>,
    #[serde(default, deserialize_with = "lenient")]
    pid: Option<u32>,
    #[serde(default, deserialize_with = "lenient")]
    uid: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    comm: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    comm_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    dev: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    ino: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    child: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    mtime: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    flags: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    first: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    id: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    digests: Option<Vec<u8>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    owner: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    named_by: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    nanos: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    thread: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    cause: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    missed_pages: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none", default, deserialize_with = "lenient")]
    source: Option<String>,
}

pub fn write(event: &Event, out: &mut impl Write) -> io::Result<()> {
    let (op, mut line) = match &event.op {
        Op::Open(file) => ("open", Line::of(file)),
        Op::Command(Command { folder, unit, arguments, owner }) => {
            let (path, path_hex) = spell(folder);
            let digests = Some(arguments.to_vec());
            let unit = (!unit.is_empty()).then(|| escape(unit));
            ("command", Line { path, path_hex, digests, unit, owner: *owner, ..Line::default() })
        }
        Op::Exec(file) => ("exec", Line::of(file)),
        Op::Load(file) => ("load", Line::of(file)),
        Op::Lookup(file) => ("lookup", Line::of(file)),
        Op::Running(file) => ("running", Line::of(file)),
        Op::Fork { child } => ("fork", Line { child: Some(*child), ..Line::default() }),
        Op::Exit => ("exit", Line::default()),
        Op::Touch(Touch { dev, ino, first, count }) => {
            let first = Some(*first);
            let count = Some((*count).into());
            ("touch", Line { dev: Some(*dev), ino: Some(*ino), first, count, ..Line::default() })
        }
        Op::Discard { dev, ino } => {
            ("discard", Line { dev: Some(*dev), ino: Some(*ino), ..Line::default() })
        }
        Op::Wait(wait) => {
            let line = Line {
                nanos: Some(wait.nanos),
                thread: Some(wait.thread),
                cause: Some(wait.cause.name().into()),
                missed_pages: Some(wait.missed_pages),
                ..Line::of(&wait.file)
            };
            ("wait", line)
        }
        Op::Prefetch(prefetch) => {
            let source = Some(prefetch.source.to_string());
            ("prefetch", Line { bytes: Some(prefetch.bytes), source, ..Line::of(&prefetch.file) })
        }
        Op::Probes { awake } => (if *awake { "wake" } else { "sleep" }, Line::default()),
        Op::Lost { count } => ("lost", Line { count: Some(*count), ..Line::default() }),
        Op::Cpu { nanos } => ("cpu", Line { nanos: Some(*nanos), ..Line::default() }),
        Op::Tick => ("tick", Line::default()),
        Op::Boot { id } => ("boot", Line { id: Some(*id), ..Line::default() }),
    };
    (line.ts, line.op) = (Some(event.ts), op.into());
    (line.pid, line.uid) = (Some(event.pid), Some(event.uid));
    if event.comm != Comm::default() {
        (line.comm, line.comm_hex) = spell(event.comm.as_bytes());
    }
    serde_json::to_writer(&mut *out, &line)?;
    out.write_all(b"\n")
}

/// A name as text, and in hexadecimal too if the text does not hold it exactly.
fn spell(name: &[u8]) -> (Option<Cow<'_, str>>, Option<String>) {
    let text = String::from_utf8_lossy(name);
    let hex =
        matches!(text, Cow::Owned(_)).then(|| name.iter().map(|b| format!("{b:02x}")).collect());
    (Some(text), hex)
}

fn unspell<'a>(
    text: &'a Option<Cow<'_, str>>,
    hex: &Option<String>,
) -> Result<Option<Cow<'a, [u8]>>, Skip> {
    let Some(hex) = hex else { return Ok(text.as_deref().map(|text| text.as_bytes().into())) };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let byte = |pair: &[u8]| Some((digit(pair.first()?)? * 16 + digit(pair.get(1)?)?) as u8);
    let bytes: Option<Vec<u8>> = hex.as_bytes().chunks(2).map(byte).collect();
    Ok(Some(bytes.ok_or("has a name that is not hexadecimal")?.into()))
}

impl<'a> Line<'a> {
    fn of(file: &'a File) -> Self {
        let known = |number: u64| (number != 0).then_some(number);
        let (path, path_hex) = spell(&file.path);
        let names = || file.flags.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect();
        Self {
            path,
            path_hex,
            dev: known(file.dev),
            ino: known(file.ino),
            size: known(file.size),
            mtime: (file.mtime != 0).then_some(file.mtime),
            flags: (!file.flags.is_empty()).then(names),
            named_by: file.argument,
            ..Self::default()
        }
    }

    fn file(&self) -> Result<File, Skip> {
        self.file_at(&unspell(&self.path, &self.path_hex)?.ok_or("has no path")?)
    }

    fn file_at(&self, path: &[u8]) -> Result<File, Skip> {
        let flags = self.flags.iter().flatten();
        Ok(File {
            dev: self.dev.unwrap_or(0),
            ino: self.ino.unwrap_or(0),
            size: self.size.unwrap_or(0),
            mtime: self.mtime.unwrap_or(0),
            flags: flags.filter_map(|name| Flags::from_name(&name.to_ascii_uppercase())).collect(),
            argument: self.named_by,
            ..formats::file(path)?
        })
    }

    fn wait(&self) -> Result<Wait, Skip> {
        let is_named = |cause: &Cause| Some(cause.name()) == self.cause.as_deref();
        Ok(Wait {
            nanos: self.nanos.ok_or("has no nanos")?,
            thread: self.thread.or(self.pid).unwrap_or(0),
            cause: Cause::ALL.into_iter().find(is_named).ok_or("has no known cause")?,
            missed_pages: self.missed_pages.unwrap_or(0),
            file: self.file_at(&unspell(&self.path, &self.path_hex)?.unwrap_or_default())?,
        })
    }

    fn prefetch(&self) -> Result<Prefetch, Skip> {
        let source = self.source.as_deref().filter(|source| source.len() <= MAX_UNIT);
        Ok(Prefetch {
            file: self.file()?,
            bytes: self.bytes.ok_or("has no bytes")?,
            source: source.ok_or("has no source, or too long a one")?.into(),
        })
    }

    fn command(&self) -> Result<Command, Skip> {
        let digests = self.digests.as_deref().ok_or("has no digests")?;
        if digests.len() > MAX_ARGUMENTS {
            return Err("has too many digests");
        }
        let folder = match unspell(&self.path, &self.path_hex)?.filter(|path| !path.is_empty()) {
            Some(path) => formats::file(&path)?.path,
            None => Default::default(),
        };
        let unit = unescape(self.unit.as_deref().unwrap_or_default());
        if unit.len() > MAX_UNIT {
            return Err("has too long a unit");
        }
        Ok(Command { folder, unit: unit.into(), arguments: digests.into(), owner: self.owner })
    }

    fn event(&self) -> Result<Event, Skip> {
        let op = match &*self.op {
            "open" => Op::Open(self.file()?),
            "command" => Op::Command(self.command()?),
            "exec" => Op::Exec(self.file()?),
            "load" => Op::Load(self.file()?),
            "lookup" => Op::Lookup(self.file()?),
            "running" => Op::Running(self.file()?),
            "fork" => Op::Fork { child: self.child.ok_or("has no child")? },
            "exit" => Op::Exit,
            "touch" => Op::Touch(Touch {
                dev: self.dev.unwrap_or(0),
                ino: self.ino.unwrap_or(0),
                first: self.first.ok_or("has no first page")?,
                count: self.count.and_then(|n| n.try_into().ok()).ok_or("has no count of pages")?,
            }),
            "discard" => Op::Discard { dev: self.dev.unwrap_or(0), ino: self.ino.unwrap_or(0) },
            "wait" => Op::Wait(Box::new(self.wait()?)),
            "prefetch" => Op::Prefetch(Box::new(self.prefetch()?)),
            "sleep" => Op::Probes { awake: false },
            "wake" => Op::Probes { awake: true },
            "lost" => Op::Lost { count: self.count.unwrap_or(1) },
            "cpu" => Op::Cpu { nanos: self.nanos.ok_or("has no nanos")? },
            "tick" => Op::Tick,
            "boot" => Op::Boot { id: self.id.unwrap_or(0) },
            _ => return Err("has an unknown op"),
        };
        let of_no_process = matches!(
            op,
            Op::Lost { .. } | Op::Cpu { .. } | Op::Tick | Op::Boot { .. } | Op::Probes { .. }
        );
        let pid = self.pid.or(of_no_process.then_some(0)).ok_or("has no pid")?;
        let comm = unspell(&self.comm, &self.comm_hex)?.map(|name| Comm::new(&name));
        Ok(Event {
            ts: self.ts.unwrap_or(0),
            pid,
            uid: self.uid.unwrap_or(0),
            comm: comm.unwrap_or_default(),
            op,
        })
    }
}

fn parse(line: &[u8]) -> Result<Line<'_>, Skip> {
    // serde would also take an array for the fields in their order.
    if !line.starts_with(b"{") {
        return Err("is not a JSON object");
    }
    serde_json::from_slice(line).map_err(|error| match error.is_data() {
        true => "has no op, or a value of the wrong type",
        false => "is not valid JSON",
    })
}

fn recognises(line: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct HasOp {
        #[serde(rename = "op")]
        _op: String,
    }
    line.starts_with(b"{") && serde_json::from_slice::<HasOp>(line).is_ok()
}

/// A line with a bad value under one of these is skipped. Other tools' traces may use any other key
/// for something else, so only its value is left out.
const ESSENTIAL: [&str; 11] =
    ["op", "ts", "pid", "uid", "comm", "comm_hex", "path", "path_hex", "dev", "ino", "child"];

#[derive(Default)]
struct JsonLines {
    /// The keys under which a value was left out, and how many were.
    bad_keys: BTreeSet<String>,
    bad_values: u64,
}

impl JsonLines {
    fn without_bad_values(&mut self, line: &[u8]) -> Option<String> {
        let mut object: serde_json::Map<String, Value> = serde_json::from_slice(line).ok()?;
        object.retain(|key, value| {
            let alone = || serde_json::json!({"op": "", key: value}).to_string();
            let keeps = ESSENTIAL.contains(&key.as_str()) || parse(alone().as_bytes()).is_ok();
            if !keeps {
                self.bad_keys.insert(key.clone());
                self.bad_values += 1;
            }
            keeps
        });
        serde_json::to_string(&object).ok()
    }
}

impl Parser for JsonLines {
    fn line(&mut self, line: &[u8], _: bool, events: &mut VecDeque<Event>) -> Result<(), Skip> {
        events.push_back(match parse(line) {
            Ok(line) => line.event()?,
            Err(skip) => parse(self.without_bad_values(line).ok_or(skip)?.as_bytes())?.event()?,
        });
        Ok(())
    }

    fn warning(&self) -> Option<String> {
        let keys: Vec<&str> = self.bad_keys.iter().map(String::as_str).collect();
        let (count, keys) = (self.bad_values, keys.join("`, `"));
        (count > 0)
            .then(|| format!("left out values of the wrong type under `{keys}`: {count} in all"))
    }
}
