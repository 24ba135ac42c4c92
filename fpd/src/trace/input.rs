//! The bytes of a trace, freed of compression and of UTF-16.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use encoding_rs_io::DecodeReaderBytesBuilder;

const BUFFER: usize = 64 << 10;

/// What the layers under a reader tell it.
#[derive(Default)]
pub struct Meter {
    bytes: AtomicU64,
    cut_off: AtomicBool,
}

impl Meter {
    /// How many bytes were read, as they are stored.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Whether compressed data ended early.
    pub fn cut_off(&self) -> bool {
        self.cut_off.load(Relaxed)
    }
}

/// A buffered stream whose start can be looked at, also when it is a pipe.
pub struct Input(BufReader<Box<dyn Read + Send>>);

impl Input {
    fn new(source: impl Read + Send + 'static) -> Self {
        Self(BufReader::with_capacity(BUFFER, Box::new(source)))
    }

    /// Undoes gzip or zstd compression, if the data has it.
    pub fn unpack(source: impl Read + Send + 'static, meter: &Arc<Meter>) -> io::Result<Self> {
        let mut input = Self::new(Counted(source, meter.clone()));
        Ok(match input.peek(4)? {
            [0x1f, 0x8b, ..] => {
                Self::new(Unpacked(flate2::bufread::MultiGzDecoder::new(input.0), meter.clone()))
            }
            // pzstd starts with a skippable frame.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Self::new(Unpacked(zstd::Decoder::with_buffer(input.0)?, meter.clone()))
            }
            _ => input,
        })
    }

    /// Turns UTF-16 into UTF-8. All else passes as it is, since paths may hold any bytes.
    pub fn into_text(mut self) -> io::Result<Self> {
        // Without a mark, UTF-16 shows by the zero halves of its first characters.
        let mark: &[u8] = match self.peek(4)? {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => b"",
            [1..=127, 0, 1..=127, 0, ..] => b"\xff\xfe",
            [0, 1..=127, 0, 1..=127, ..] => b"\xfe\xff",
            _ => return Ok(self),
        };
        Ok(Self::new(DecodeReaderBytesBuilder::new().build(mark.chain(self))))
    }

    /// What comes next: at least `length` bytes, unless the data ends before.
    pub fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        if (1..length).contains(&self.0.fill_buf()?.len()) {
            let mut head = Vec::new();
            self.by_ref().take(length as u64).read_to_end(&mut head)?;
            let rest = std::mem::replace(self, Self::new(io::empty()));
            *self = Self::new(Cursor::new(head).chain(rest));
        }
        self.0.fill_buf()
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.0.fill_buf()
    }

    fn consume(&mut self, length: usize) {
        self.0.consume(length);
    }
}

struct Counted<R>(R, Arc<Meter>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.bytes.fetch_add(length as u64, Relaxed);
        Ok(length)
    }
}

/// Lets compressed data that was cut off end like any other.
struct Unpacked<R>(R, Arc<Meter>);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.1.cut_off.store(true, Relaxed);
                Ok(0)
            }
            Err(error) => {
                Err(io::Error::new(error.kind(), format!("cannot decompress it: {error}")))
            }
            read => read,
        }
    }
}
