//! The format of a model, saved or exported.
//!
//! It is JSON Lines: `{"format":"fpd-model","version":3}`, then a [`SavedJob`] per line, then
//! `{"end":N}` with the number of jobs, so that a file that was cut short shows. In the state
//! folder the whole is one zstd frame with a checksum.
//!
//! Version 2 lacks some optional keys, and is read as it is. Version 1 has a [`SavedRun`] per line.

use std::io::{self, BufRead, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::engine::{Engine, JobSet, SavedJob, SavedRun, Savings, Settings};
use crate::text::{escape, size};
use crate::trace::{Input, Meter};

const FORMAT: &str = "fpd-model";
const VERSION: u64 = 3;
const MAX_LINE: u64 = 64 << 20;
const LINE_STEP: usize = 256 << 10;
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

pub struct Loaded {
    pub jobs: JobSet,
    /// How many more there were, which did not fit.
    pub left_out: usize,
}

impl Loaded {
    pub fn whole(self) -> Result<JobSet> {
        ensure!(
            self.left_out == 0,
            "only {} of its {} jobs fit in budget.model; raise that and name the file with \
             --config, or export fewer programs",
            self.jobs.len(),
            self.jobs.len() + self.left_out
        );
        Ok(self.jobs)
    }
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

    /// Reads a whole model within the `budget.model` of these settings.
    pub fn load(self, settings: &Settings) -> Result<Loaded> {
        self.load_with(settings, Ok)
    }

    /// The same, with each job put through `change`.
    pub fn load_with(
        self,
        settings: &Settings,
        mut change: impl FnMut(SavedJob) -> Result<SavedJob>,
    ) -> Result<Loaded> {
        let mut engine = Engine::new(settings.clone());
        let mut count = 0;
        self.read(|job| engine.restore(change(job)?).map(|()| count += 1))?;
        let jobs = engine.into_jobs();
        Ok(Loaded { left_out: count - jobs.len(), jobs })
    }

    /// Hands each job to `take`, and returns what the model has saved. After an error, the jobs that
    /// it took are not to be trusted.
    pub fn read(mut self, mut take: impl FnMut(SavedJob) -> Result<()>) -> Result<Savings> {
        self.input.refuse_archive()?;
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
    check_size(line)?;
    serde_json::from_slice(line).map_err(|error| {
        // The message can quote the input.
        let message: String = error.to_string().chars().take(200).collect();
        anyhow::Error::msg(escape(message.replace(" at line 1 ", " at ").as_bytes()))
    })
}

/// Parsed, a line takes several times its size. So one with more in it than any job has is refused
/// before that. The exact limits are checked afterwards.
fn check_size(line: &[u8]) -> Result<()> {
    /// An entry is at most two objects, three lists and some 50 values. The rest is for extents.
    const MOST: [(u8, usize); 3] = [(b'{', 3), (b'[', 5), (b',', 60)];
    /// A byte of a path takes at most five in JSON.
    const LONGEST_TEXT: usize = 8 * crate::trace::MAX_PATH;
    if line.len() < 1 << 20 {
        return Ok(());
    }
    let mut room = MOST.map(|(mark, each)| (mark, each * SavedJob::MAX_ENTRIES));
    let mut text_start = None;
    let mut bytes = line.iter().enumerate();
    while let Some((at, &byte)) = bytes.next() {
        match (text_start, byte) {
            (None, b'"') => text_start = Some(at),
            (None, b'{' | b'[' | b',') => {
                for (_, left) in room.iter_mut().filter(|(mark, _)| *mark == byte) {
                    *left = left.checked_sub(1).context("a job has far too many entries")?;
                }
            }
            (Some(start), _) if at - start > LONGEST_TEXT => {
                bail!("a text is longer than any path")
            }
            (Some(_), b'\\') => drop(bytes.next()),
            (Some(_), b'"') => text_start = None,
            _ => {}
        }
    }
    Ok(())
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
            // In steps, since a buffer that doubles could reach twice the limit.
            while !self.line.ends_with(b"\n") && self.line.len() as u64 <= MAX_LINE + 1 {
                self.line.reserve_exact(LINE_STEP);
                let mut step = self.input.by_ref().take(LINE_STEP as u64);
                if step.read_until(b'\n', &mut self.line)? == 0 {
                    break;
                }
            }
            let read = self.line.len();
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
