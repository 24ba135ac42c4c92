//! Reads the native format.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytes::Buf;

use super::{
    MAGIC, MAX_BLOCK, MAX_ENTRIES, MAX_PATH_BYTES, NAMED, Process, VERSION, checksum, tag,
};
use crate::trace::input::Input;
use crate::trace::{
    Cause, Comm, Command, Event, File, Flags, MAX_ARGUMENTS, MAX_PATH, MAX_UNIT, Op, Prefetch,
    Touch, Wait,
};

const CUT_OFF: &str = "is cut off";
const DAMAGED: &str = "is damaged";

pub struct Decoder {
    input: Input,
    decompressor: zstd::bulk::Decompressor<'static>,
    /// The current block's records, and how many of their bytes are read.
    records: Vec<u8>,
    position: usize,
    state: State,
    /// Where the current block starts, and where the next one does.
    block_offset: u64,
    offset: u64,
    at_header: bool,
    fault: Option<&'static str>,
}

impl Decoder {
    pub fn new(input: Input) -> io::Result<Self> {
        Ok(Self {
            input,
            decompressor: zstd::bulk::Decompressor::new()?,
            records: Vec::with_capacity(MAX_BLOCK),
            position: 0,
            state: State::default(),
            block_offset: 0,
            offset: 0,
            at_header: true,
            fault: None,
        })
    }

    pub fn warning(&self) -> Option<String> {
        let fault = self.fault?;
        let offset = self.block_offset;
        Some(format!("the trace {fault} at byte {offset}; only the events before that were read"))
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<Event>> {
        while self.fault.is_none() {
            let mut rest = &self.records[self.position..];
            match rest.first() {
                None => {
                    if !self.next_block()? {
                        break;
                    }
                }
                Some(&tag::RESET) => {
                    self.state = State { ts: self.state.ts, ..State::default() };
                    self.position += 1;
                }
                Some(_) => {
                    let event = self.state.event(&mut rest);
                    self.position = self.records.len() - rest.len();
                    if event.is_none() {
                        self.fault = Some(DAMAGED);
                    }
                    return Ok(event);
                }
            }
        }
        Ok(None)
    }

    /// False at the end of what can be read.
    #[cold]
    fn next_block(&mut self) -> Result<bool> {
        self.block_offset = self.offset;
        // Finished traces may follow one another, as `cat` joins them.
        if self.at_header && self.input.peek(1)?.is_empty() {
            return Ok(false);
        }
        let step = if self.at_header { self.header() } else { self.block() };
        self.fault = match step {
            Ok(true) => None,
            Ok(false) => Some(DAMAGED),
            Err(error) => match error.downcast_ref::<io::Error>() {
                Some(cause) if cause.kind() == ErrorKind::UnexpectedEof => Some(CUT_OFF),
                _ => bail!(error),
            },
        };
        Ok(self.fault.is_none())
    }

    fn take(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.input.read_exact(&mut bytes)?;
        self.offset += length as u64;
        Ok(bytes)
    }

    /// False if it is damaged.
    fn header(&mut self) -> Result<bool> {
        let header = self.take(MAGIC.len() + 2)?;
        let Some(mut rest) = header.strip_prefix(MAGIC) else { return Ok(false) };
        let version = rest.get_u16_le();
        ensure!(
            (1..=VERSION).contains(&version),
            "it is a native trace of version {version}, and this fpd reads up to {VERSION}; upgrade fpd"
        );
        (self.state, self.at_header) = (State::default(), false);
        Ok(true)
    }

    /// False if it is damaged.
    fn block(&mut self) -> Result<bool> {
        let mut frame = &self.take(8)?[..];
        let length = frame.get_u32_le() as usize;
        let crc = frame.get_u32_le();
        if length > MAX_BLOCK {
            return Ok(false);
        }
        let data = self.take(length)?;
        if checksum(&data) != crc {
            return Ok(false);
        }
        self.records.clear();
        self.position = 0;
        self.at_header = data.is_empty();
        Ok(self.at_header
            || self.decompressor.decompress_to_buffer(&data, &mut self.records).is_ok())
    }
}

/// What earlier records left behind. Its methods give None for a record that makes no sense.
#[derive(Default)]
struct State {
    ts: u64,
    processes: Vec<Process>,
    files: Vec<File>,
    inodes: Vec<(u64, u64)>,
    path_bytes: usize,
    process: Option<Process>,
}

impl State {
    #[inline]
    fn event(&mut self, data: &mut &[u8]) -> Option<Event> {
        let tag = data.try_get_u8().ok()?;
        self.ts = self.ts.wrapping_add(signed(data)? as u64);
        if tag & tag::NEW_PROCESS != 0 {
            let process = (number(data)?, number(data)?, Comm::new(text(data)?));
            self.room()?;
            self.processes.push(process);
            self.process = Some(process);
        } else if tag & tag::SAME_PROCESS == 0 {
            self.process = Some(*self.processes.get(number::<usize>(data)?)?);
        }
        let (pid, uid, comm) = self.process?;
        let new = tag & tag::NEW_OBJECT != 0;
        let op = match tag & tag::OP {
            tag::OPEN => Op::Open(self.file(new, data)?),
            tag::EXEC => Op::Exec(self.file(new, data)?),
            tag::LOAD => Op::Load(self.file(new, data)?),
            tag::LOOKUP => Op::Lookup(self.file(new, data)?),
            tag::RUNNING => Op::Running(self.file(new, data)?),
            tag::FORK => Op::Fork { child: number(data)? },
            tag::EXIT => Op::Exit,
            tag::TOUCH => Op::Touch(self.touch(new, data)?),
            tag::LOST => Op::Lost { count: number(data)? },
            tag::CPU => Op::Cpu { nanos: number(data)? },
            tag::TICK => Op::Tick,
            tag::BOOT => Op::Boot { id: number(data)? },
            tag::COMMAND => Op::Command(command(data, new)?),
            tag::DISCARD => Op::Discard { dev: number(data)?, ino: number(data)? },
            tag::PROBES => Op::Probes { awake: number::<u8>(data)? != 0 },
            tag::WAIT => Op::Wait(Box::new(Wait {
                nanos: number(data)?,
                thread: number(data)?,
                cause: *Cause::ALL.get(number::<usize>(data)?)?,
                missed_pages: number(data)?,
                file: self.file(new, data)?,
            })),
            tag::PREFETCH => Op::Prefetch(Box::new(Prefetch {
                bytes: number(data)?,
                source: str::from_utf8(text(data).filter(|it| it.len() <= MAX_UNIT)?).ok()?.into(),
                file: self.file(new, data)?,
            })),
            _ => return None,
        };
        Some(Event { ts: self.ts, pid, uid, comm, op })
    }

    fn room(&self) -> Option<()> {
        let entries = self.processes.len() + self.files.len() + self.inodes.len();
        (entries < MAX_ENTRIES && self.path_bytes <= MAX_PATH_BYTES).then_some(())
    }

    #[inline]
    fn file(&mut self, new: bool, data: &mut &[u8]) -> Option<File> {
        if new { self.new_file(data) } else { self.files.get(number::<usize>(data)?).cloned() }
    }

    fn new_file(&mut self, data: &mut &[u8]) -> Option<File> {
        let before = self.files.last().map_or(&[][..], |file| &file.path);
        let path: Arc<[u8]> = [before.get(..number(data)?)?, text(data)?].concat().into();
        if path.len() > MAX_PATH {
            return None;
        }
        self.path_bytes += path.len();
        self.room()?;
        let flags: u32 = number(data)?;
        let file = File {
            path,
            flags: Flags::from_bits_truncate(flags as u16),
            dev: number(data)?,
            ino: number(data)?,
            size: number(data)?,
            mtime: signed(data)?,
            argument: if flags & NAMED != 0 { Some(data.try_get_u8().ok()?) } else { None },
        };
        self.files.push(file.clone());
        Some(file)
    }

    fn touch(&mut self, new: bool, data: &mut &[u8]) -> Option<Touch> {
        let index = if new {
            self.room()?;
            self.inodes.push((number(data)?, number(data)?));
            self.inodes.len() - 1
        } else {
            number(data)?
        };
        let (dev, ino) = *self.inodes.get(index)?;
        Some(Touch { dev, ino, first: number(data)?, count: number(data)? })
    }
}

fn command(data: &mut &[u8], has_owner: bool) -> Option<Command> {
    let folder = text(data).filter(|folder| folder.len() <= MAX_PATH)?.into();
    let arguments = text(data).filter(|digests| digests.len() <= MAX_ARGUMENTS)?.into();
    let unit = text(data).filter(|unit| unit.len() <= MAX_UNIT)?.into();
    let owner = if has_owner { Some(number(data)?) } else { None };
    Some(Command { folder, unit, arguments, owner })
}

#[inline]
fn number<T: TryFrom<u64>>(data: &mut &[u8]) -> Option<T> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *data.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return value.try_into().ok();
        }
    }
    None
}

#[inline]
fn signed(data: &mut &[u8]) -> Option<i64> {
    let zigzag: u64 = number(data)?;
    Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

fn text<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = number::<usize>(data)?;
    data.split_off(..length)
}
