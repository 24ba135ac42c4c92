//! The native format: a header, then checksummed blocks of compressed records.
//!
//! ```text
//! trace  = MAGIC, version: u16, block…, an empty block
//! block  = length: u32, CRC-32 of length and data: u32, data: one zstd frame of whole records
//! record = tag: u8, time, process, what the op needs
//! ```
//!
//! Fixed-size numbers are little-endian. Numbers in records are LEB128, and signed ones zigzag.
//!
//! - The low four bits and the top bit of the tag are the op. The time is the difference from the record before.
//! - The process is left out if the tag has `SAME_PROCESS`. With `NEW_PROCESS` it is spelled out
//!   as pid, uid and comm; otherwise it is the index of one that was spelled out earlier.
//! - Files, and the inodes of touches, are likewise spelled out once, with `NEW_OBJECT`. A path is
//!   the length that it shares with the path spelled before it, and the rest.
//! - On a command, `NEW_OBJECT` says that the owner of its user namespace follows.
//! - The lone tag `RESET` empties the three dictionaries, which keeps them bounded on both sides.
//!
//! A block depends only on those before it, so a file that was cut off reads up to its last
//! whole block. The empty block tells a finished file from one that was cut between blocks.

mod decode;
mod encode;

use std::io::{self, Write};

use bytes::{BufMut, BytesMut};

pub use decode::Decoder;
pub use encode::Encoder;

pub const MAGIC: &[u8; 8] = b"\x89FPD\r\n\x1a\n";
/// Version 1 lacks `NAMED` and the ops from `COMMAND` on, and version 2 those from `WAIT` on. So both
/// read like this one.
const VERSION: u16 = 3;

/// Among a file's flags: the digest of the argument that names it follows its other numbers.
const NAMED: u32 = 1 << 16;

/// The most bytes in a block, before and after compression.
const MAX_BLOCK: usize = 1 << 20;
/// The most entries in the dictionaries together, and the most bytes of their paths.
const MAX_ENTRIES: usize = 50_000;
const MAX_PATH_BYTES: usize = 4 << 20;

mod tag {
    pub const OPEN: u8 = 0;
    pub const EXEC: u8 = 1;
    pub const LOAD: u8 = 2;
    pub const LOOKUP: u8 = 3;
    pub const RUNNING: u8 = 4;
    pub const FORK: u8 = 5;
    pub const EXIT: u8 = 6;
    pub const TOUCH: u8 = 7;
    pub const LOST: u8 = 8;
    pub const TICK: u8 = 9;
    pub const BOOT: u8 = 10;
    pub const COMMAND: u8 = 11;
    pub const DISCARD: u8 = 12;
    pub const PROBES: u8 = 13;
    pub const WAIT: u8 = 14;
    pub const RESET: u8 = 15;
    pub const PREFETCH: u8 = 0x80;
    pub const CPU: u8 = 0x81;
    pub const OP: u8 = 0x8f;

    pub const SAME_PROCESS: u8 = 1 << 4;
    pub const NEW_PROCESS: u8 = 1 << 5;
    pub const NEW_OBJECT: u8 = 1 << 6;
}

/// The pid, uid and comm of an event.
type Process = (u32, u32, super::Comm);

pub fn header() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

pub fn write_block(data: &[u8], out: &mut impl Write) -> io::Result<()> {
    let mut block = BytesMut::with_capacity(8 + data.len());
    block.put_u32_le(data.len() as u32);
    block.put_u32_le(checksum(data));
    block.put_slice(data);
    out.write_all(&block)
}

fn checksum(data: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    crc.update(&(data.len() as u32).to_le_bytes());
    crc.update(data);
    crc.finalize()
}
