//! The bytes of a trace, freed of compression and of UTF-16.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use encoding_rs_io::DecodeReaderBytesBuilder;

const BUFFER: usize = 64 << 10;

/// Files that are not read: the offset and the bytes that tell each, and what to say of it.
const UNREADABLE: &[(usize, &[u8], &str)] = &[
    (0, b"\xfd7zXZ\0", "compressed with xz; pipe it in from `xz -dc`"),
    (4, b"1AY&SY", "compressed with bzip2; pipe it in from `bzip2 -dc`"),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4; pipe it in from `lz4 -dc`"),
    (0, b"\x1f\x8b", "compressed twice; pipe it in from `gzip -dc` or `zstd -dc`"),
    (0, b"PK\x03\x04", "a zip archive; unpack it, or pipe it in from `unzip -p`"),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive; unpack it first"),
    (257, b"ustar\0", "a tar archive; unpack it with `tar -xf`"),
    (257, b"ustar  \0", "a tar archive; unpack it with `tar -xf`"),
    (0, b"PERFILE2", "perf's binary data; pipe in what `perf trace -i` prints"),
];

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

    /// Fails, naming its kind, if the data is an archive or is still compressed.
    pub fn refuse_archive(&mut self) -> anyhow::Result<()> {
        let length = UNREADABLE.iter().map(|(offset, magic, _)| offset + magic.len()).max();
        let head = self.peek(length.unwrap_or(0))?;
        for (offset, magic, kind) in UNREADABLE {
            anyhow::ensure!(
                !head.get(*offset..).is_some_and(|it| it.starts_with(magic)),
                "it is {kind}"
            );
        }
        Ok(())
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
            // An error of the system comes from reading the file, and is not about its content.
            Err(error) if error.raw_os_error().is_none() => {
                Err(io::Error::new(error.kind(), format!("cannot decompress it: {error}")))
            }
            read => read,
        }
    }
}
