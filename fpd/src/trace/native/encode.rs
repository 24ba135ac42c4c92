//! Writes the native format.

use std::hash::Hash;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::{BufMut, BytesMut};
use foldhash::HashMap;

use super::{MAX_ENTRIES, MAX_PATH_BYTES, NAMED, Process, header, tag, write_block};
use crate::trace::{Event, File, MAX_PATH, Op};

/// A block ends once its records reach this size.
const BLOCK: usize = 128 << 10;

pub struct Encoder {
    records: BytesMut,
    compressor: zstd::bulk::Compressor<'static>,
    ts: u64,
    known: Dictionaries,
}

#[derive(Default)]
struct Dictionaries {
    processes: HashMap<Process, u32>,
    files: HashMap<File, u32>,
    inodes: HashMap<(u64, u64), u32>,
    path_bytes: usize,
    process: Option<Process>,
    path: Arc<[u8]>,
}

impl Dictionaries {
    /// Whether one more event might pass a limit.
    fn full(&self) -> bool {
        self.processes.len() + self.files.len() + self.inodes.len() + 2 > MAX_ENTRIES
            || self.path_bytes + MAX_PATH > MAX_PATH_BYTES
    }
}

impl Encoder {
    /// Writes the header.
    pub fn start(out: &mut impl Write) -> io::Result<Self> {
        out.write_all(&header())?;
        let compressor = zstd::bulk::Compressor::new(3)?;
        Ok(Self { records: BytesMut::new(), compressor, ts: 0, known: Dictionaries::default() })
    }

    pub fn write(&mut self, event: &Event, out: &mut impl Write) -> io::Result<()> {
        if self.known.full() {
            self.known = Dictionaries::default();
            self.records.put_u8(tag::RESET);
        }
        let start = self.records.len();
        self.records.put_u8(0);
        put_signed(&mut self.records, event.ts.wrapping_sub(self.ts) as i64);
        self.ts = event.ts;
        let tag = self.process((event.pid, event.uid, event.comm)) | self.op(&event.op);
        self.records[start] = tag;
        if self.records.len() >= BLOCK { self.end_block(out) } else { Ok(()) }
    }

    pub fn end_block(&mut self, out: &mut impl Write) -> io::Result<()> {
        if self.records.is_empty() {
            return Ok(());
        }
        let data = self.compressor.compress(&self.records)?;
        self.records.clear();
        write_block(&data, out)
    }

    pub fn finish(&mut self, out: &mut impl Write) -> io::Result<()> {
        self.end_block(out)?;
        write_block(&[], out)
    }

    fn process(&mut self, process: Process) -> u8 {
        let out = &mut self.records;
        if self.known.process.replace(process) == Some(process) {
            return tag::SAME_PROCESS;
        }
        if put_known(out, &mut self.known.processes, &process) {
            return 0;
        }
        let (pid, uid, comm) = process;
        put_numbers(out, [pid.into(), uid.into()]);
        put_text(out, comm.as_bytes());
        tag::NEW_PROCESS
    }

    fn op(&mut self, op: &Op) -> u8 {
        let out = &mut self.records;
        let mut with_number = |tag, number| {
            put_numbers(out, [number]);
            tag
        };
        match op {
            Op::Open(file) => tag::OPEN | self.file(file),
            Op::Exec(file) => tag::EXEC | self.file(file),
            Op::Load(file) => tag::LOAD | self.file(file),
            Op::Lookup(file) => tag::LOOKUP | self.file(file),
            Op::Running(file) => tag::RUNNING | self.file(file),
            Op::Fork { child } => with_number(tag::FORK, (*child).into()),
            Op::Lost { count } => with_number(tag::LOST, *count),
            Op::Boot { id } => with_number(tag::BOOT, (*id).into()),
            Op::Probes { awake } => with_number(tag::PROBES, (*awake).into()),
            Op::Command(command) => {
                put_text(out, &command.folder);
                put_text(out, &command.arguments);
                put_text(out, &command.unit);
                match command.owner {
                    Some(owner) => {
                        put_numbers(out, [owner.into()]);
                        tag::COMMAND | tag::NEW_OBJECT
                    }
                    None => tag::COMMAND,
                }
            }
            Op::Discard { dev, ino } => {
                put_numbers(out, [*dev, *ino]);
                tag::DISCARD
            }
            Op::Wait(wait) => {
                put_numbers(out, [wait.nanos, wait.thread.into()]);
                put_numbers(out, [wait.cause as u64, wait.missed_pages.into()]);
                tag::WAIT | self.file(&wait.file)
            }
            Op::Prefetch(prefetch) => {
                put_numbers(out, [prefetch.bytes]);
                put_text(out, prefetch.source.as_bytes());
                tag::PREFETCH | self.file(&prefetch.file)
            }
            Op::Exit => tag::EXIT,
            Op::Cpu { nanos } => with_number(tag::CPU, *nanos),
            Op::Tick => tag::TICK,
            Op::Touch(touch) => {
                let known = put_known(out, &mut self.known.inodes, &(touch.dev, touch.ino));
                if !known {
                    put_numbers(out, [touch.dev, touch.ino]);
                }
                put_numbers(out, [touch.first.into(), touch.count.into()]);
                if known { tag::TOUCH } else { tag::TOUCH | tag::NEW_OBJECT }
            }
        }
    }

    fn file(&mut self, file: &File) -> u8 {
        let out = &mut self.records;
        if put_known(out, &mut self.known.files, file) {
            return 0;
        }
        let shared = file.path.iter().zip(&*self.known.path).take_while(|(a, b)| a == b).count();
        put_numbers(out, [shared as u64]);
        put_text(out, &file.path[shared..]);
        let flags = u32::from(file.flags.bits()) | file.argument.map_or(0, |_| NAMED);
        put_numbers(out, [flags.into(), file.dev, file.ino, file.size]);
        put_signed(out, file.mtime);
        out.extend(file.argument);
        self.known.path = file.path.clone();
        self.known.path_bytes += file.path.len();
        tag::NEW_OBJECT
    }
}

/// Writes the index of `key` if it has one. Otherwise gives it one, for the caller to spell it out.
fn put_known<K: Clone + Eq + Hash>(
    out: &mut BytesMut,
    known: &mut HashMap<K, u32>,
    key: &K,
) -> bool {
    if let Some(&index) = known.get(key) {
        put_numbers(out, [index.into()]);
        return true;
    }
    known.insert(key.clone(), known.len() as u32);
    false
}

fn put_numbers<const N: usize>(out: &mut BytesMut, numbers: [u64; N]) {
    for mut number in numbers {
        while number >= 0x80 {
            out.put_u8(number as u8 | 0x80);
            number >>= 7;
        }
        out.put_u8(number as u8);
    }
}

fn put_signed(out: &mut BytesMut, number: i64) {
    put_numbers(out, [((number << 1) ^ (number >> 63)) as u64]);
}

fn put_text(out: &mut BytesMut, text: &[u8]) {
    put_numbers(out, [text.len() as u64]);
    out.put_slice(text);
}
