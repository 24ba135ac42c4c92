//! The format of a model, saved or exported.
//!
//! It is JSON Lines: `{"format":"fpd-model","version":2}`, then a [`SavedJob`] per line, then
//! `{"end":N}` with the number of jobs, so that a file that was cut short shows. In the state
//! folder the whole is one zstd frame with a checksum. Version 1 has a [`SavedRun`] per line.

use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::engine::{SavedJob, SavedRun, Savings};
use crate::text::{escape, size};
use crate::trace::{Input, Meter};

const FORMAT: &str = "fpd-model";
const VERSION: u64 = 2;
const MAX_LINE: u64 = 64 << 20;
/// The limit of a whole file once it is unpacked.
const MAX_BYTES: u64 = 8 << 30;
/// The header must start this early.
const HEADER_WITHIN: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u64,
    /// What the model has saved over its life. An export leaves it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    savings: Option<Savings>,
}

#[derive(Serialize, Deserialize)]
struct End {
    end: u64,
}

/// The file is sound, but a later release wrote it.
#[derive(Debug)]
pub struct Newer(u64);

impl std::fmt::Display for Newer {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "a newer fpd wrote it (version {}, and this one reads up to {VERSION})", self.0)
    }
}

impl std::error::Error for Newer {}

/// Returns how many jobs were written.
pub fn write(
    jobs: impl Iterator<Item = SavedJob>,
    savings: Option<Savings>,
    out: &mut impl Write,
) -> io::Result<u64> {
    let header = Header { format: FORMAT.into(), version: VERSION, savings };
    writeln!(out, "{}", serde_json::to_string(&header)?)?;
    let mut end = 0;
    for job in jobs {
        let line = serde_json::to_string(&job)?;
        // One job of thousands of huge paths must not make the whole model unreadable.
        if (line.len() as u64) < MAX_LINE {
            writeln!(out, "{line}")?;
            end += 1;
        }
    }
    writeln!(out, "{}", serde_json::to_string(&End { end })?)?;
    Ok(end)
}

pub fn write_packed(
    jobs: impl Iterator<Item = SavedJob>,
    savings: Option<Savings>,
    out: &mut impl Write,
) -> io::Result<u64> {
    let mut packed = zstd::Encoder::new(out, 1)?;
    packed.include_checksum(true)?;
    let count = write(jobs, savings, &mut packed)?;
    packed.finish()?;
    Ok(count)
}

/// Bytes that may hold a model, in any encoding or compression that a trace may have.
pub struct Source {
    pub input: Input,
    meter: Arc<Meter>,
}

impl Source {
    pub fn new(bytes: impl Read + Send + 'static) -> Result<Self> {
        let meter = Arc::default();
        Ok(Self { input: Input::unpack(bytes, &meter)?.into_text()?, meter })
    }

    pub fn is_model(&mut self) -> Result<bool> {
        let start = self.input.peek(HEADER_WITHIN)?;
        let first = start.split(|&byte| byte == b'\n').find(|line| !content(line).is_empty());
        Ok(first.is_some_and(|line| {
            memchr::memmem::find(line, format!("\"{FORMAT}\"").as_bytes()).is_some()
        }))
    }

    /// Hands each job to `take`, and returns what the model has saved. After an error, the jobs that
    /// it took are not to be trusted.
    pub fn read(mut self, mut take: impl FnMut(SavedJob) -> Result<()>) -> Result<Savings> {
        ensure!(self.is_model()?, "it is not an fpd model");
        let mut lines = Lines { input: self.input.take(MAX_BYTES), line: Vec::new(), number: 0 };
        let header: Header =
            parse(lines.next()?.unwrap_or_default()).context("its header is damaged")?;
        ensure!(header.format == FORMAT && header.version > 0, "its header is damaged");
        if header.version > VERSION {
            // Only the checksum tells a newer version from a flipped bit.
            io::copy(&mut lines.input, &mut io::sink())?;
            bail!(Newer(header.version));
        }
        let mut count = 0;
        let end = loop {
            let Some(line) = lines.next()? else { bail!("it is cut off after {count} jobs") };
            if let Some(End { end }) = (line.len() < 64).then(|| parse(line).ok()).flatten() {
                break end;
            }
            let job = if header.version == 1 {
                parse(line).and_then(SavedRun::into_job)
            } else {
                parse(line)
            };
            job.and_then(&mut take).with_context(|| format!("line {}", lines.number))?;
            count += 1;
        };
        ensure!(end == count, "it has {count} jobs, and its last line says {end}");
        ensure!(lines.next()?.is_none(), "line {} follows its end", lines.number);
        ensure!(!self.meter.cut_off(), "its compressed data is cut off");
        Ok(header.savings.unwrap_or_default())
    }
}

fn parse<'a, T: Deserialize<'a>>(line: &'a [u8]) -> Result<T> {
    serde_json::from_slice(line).map_err(|error| {
        // The message can quote the input.
        let message: String = error.to_string().chars().take(200).collect();
        anyhow::Error::msg(escape(message.replace(" at line 1 ", " at ").as_bytes()))
    })
}

fn content(line: &[u8]) -> &[u8] {
    line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line).trim_ascii()
}

struct Lines {
    input: io::Take<Input>,
    line: Vec<u8>,
    number: u64,
}

impl Lines {
    /// The next line that is not blank.
    fn next(&mut self) -> Result<Option<&[u8]>> {
        loop {
            self.line.clear();
            self.number += 1;
            let read = self.input.by_ref().take(MAX_LINE + 2).read_until(b'\n', &mut self.line)?;
            ensure!(
                read as u64 <= MAX_LINE + 1,
                "line {} is longer than {}",
                self.number,
                size(MAX_LINE)
            );
            ensure!(self.input.limit() > 0, "it is larger than {}", size(MAX_BYTES));
            if read == 0 {
                return Ok(None);
            }
            if !content(&self.line).is_empty() {
                return Ok(Some(content(&self.line)));
            }
        }
    }
}
