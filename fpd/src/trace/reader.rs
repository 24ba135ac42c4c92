//! Reads a trace of any format.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::input::{Input, Meter};
use super::lines::Text;
use super::{Event, native, strace};
use crate::text::escape;

/// The events of a trace. After an error it yields no more.
pub struct Reader {
    name: String,
    source: Source,
    meter: Arc<Meter>,
    length: Option<u64>,
    failed: bool,
}

enum Source {
    Native(native::Decoder),
    Text(Text),
    Folder(strace::Folder),
}

impl Source {
    fn recognise(bytes: impl Read + Send + 'static, meter: &Arc<Meter>) -> Result<Self> {
        let mut input = Input::unpack(bytes, meter)?;
        if input.peek(native::MAGIC.len())?.starts_with(native::MAGIC) {
            return Ok(Self::Native(native::Decoder::new(input)?));
        }
        input.refuse_archive()?;
        Ok(Self::Text(Text::recognise(input)?))
    }
}

fn cannot_read(name: &str) -> String {
    format!("cannot read {}", escape(name.as_bytes()))
}

impl Reader {
    /// Opens a file, a folder of `strace -ff`, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        if path == "-" {
            return Self::new("standard input", io::stdin());
        }
        let name = path.display().to_string();
        let file = std::fs::File::open(path).with_context(|| cannot_read(&name))?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            let meter = Arc::default();
            let folder = strace::Folder::open(path, &meter).with_context(|| cannot_read(&name))?;
            let length = Some(folder.length);
            return Ok(Self { name, source: Source::Folder(folder), meter, length, failed: false });
        }
        Ok(Self { length: metadata.is_file().then_some(metadata.len()), ..Self::new(&name, file)? })
    }

    /// Reads any stream. Errors call it `name`.
    pub fn new(name: &str, bytes: impl Read + Send + 'static) -> Result<Self> {
        let meter = Arc::default();
        let source = Source::recognise(bytes, &meter).with_context(|| cannot_read(name))?;
        Ok(Self { name: name.into(), source, meter, length: None, failed: false })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name, as it can safely be shown.
    pub fn shown_name(&self) -> String {
        escape(self.name.as_bytes())
    }

    /// Says why a trace that was read to its end gave no open or exec, and what to do about it.
    pub fn explain_emptiness(&self) -> String {
        let advice = match &self.source {
            Source::Native(_) => None,
            Source::Text(text) => text.parser.advice(),
            Source::Folder(_) => Some(super::lines::STRACE_ADVICE),
        };
        let warnings: String =
            self.warnings().iter().map(|warning| format!("; {warning}")).collect();
        let name = self.shown_name();
        let format = self.format();
        match advice {
            Some(advice) => format!(
                "{name} has lines from {format}, but no successful open or exec{warnings}; {advice}"
            ),
            None => format!("{name} has no successful open or exec: the trace is empty{warnings}"),
        }
    }

    pub fn format(&self) -> &'static str {
        match &self.source {
            Source::Native(_) => "native",
            Source::Text(text) => text.format,
            Source::Folder(_) => "strace -ff",
        }
    }

    /// How many stored bytes were read, and how many there are if that is known.
    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.meter.bytes(), self.length)
    }

    /// What could not be read so far: skipped lines, and an end that is cut off or damaged.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = match &self.source {
            Source::Native(decoder) => decoder.warning().into_iter().collect(),
            Source::Text(text) => {
                let mut warnings = text.lines.losses.warnings();
                warnings.extend(text.parser.warning());
                warnings
            }
            Source::Folder(folder) => folder.warnings(),
        };
        if self.meter.cut_off()
            && !warnings.iter().any(|warning| warning.starts_with("the trace is cut off"))
        {
            warnings.push("the trace is cut off: its compressed data ends early".into());
        }
        warnings
    }
}

impl Iterator for Reader {
    type Item = Result<Event>;

    #[inline]
    fn next(&mut self) -> Option<Result<Event>> {
        if self.failed {
            return None;
        }
        let event = match &mut self.source {
            Source::Native(decoder) => decoder.next(),
            Source::Text(text) => text.next().map_err(Into::into),
            Source::Folder(folder) => folder.next(),
        };
        match event {
            Ok(event) => event.map(Ok),
            Err(error) => {
                self.failed = true;
                Some(Err(error.context(cannot_read(&self.name))))
            }
        }
    }
}
