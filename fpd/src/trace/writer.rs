//! Writes a trace, natively or as JSON Lines.

use std::fs::{OpenOptions, Permissions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result};

use super::{Event, MAX_PATH, Op, jsonl, native};
use crate::sudo_caller::give_to_caller;
use crate::text::escape_path;

type Output = BufWriter<Box<dyn Write + Send>>;

/// Once a write has failed, all later ones do: what the file holds by then stays readable.
pub struct Writer {
    out: Output,
    /// None for JSON Lines.
    native: Option<native::Encoder>,
    failure: Option<(ErrorKind, String)>,
}

impl Writer {
    /// Writes to a file, or to standard output for `-`. A name that ends in `.jsonl` gives JSON
    /// Lines. Only the owner may read the file: it tells what everyone did.
    pub fn create(path: &Path) -> Result<Self> {
        if path.as_os_str().as_encoded_bytes().ends_with(b".jsonl") {
            return Self::create_json_lines(path);
        }
        output(path)
            .and_then(Self::native)
            .with_context(|| format!("cannot write {}", escape_path(path)))
    }

    /// Like [`Writer::create`], whatever the name.
    pub fn create_json_lines(path: &Path) -> Result<Self> {
        output(path)
            .map(Self::json_lines)
            .with_context(|| format!("cannot write {}", escape_path(path)))
    }

    /// What [`Writer::create`] writes to, for output that is as private as a trace.
    pub fn destination(path: &Path) -> io::Result<Box<dyn Write + Send>> {
        output(path)
    }

    pub fn json_lines(out: impl Write + Send + 'static) -> Self {
        Self { out: BufWriter::with_capacity(64 << 10, Box::new(out)), native: None, failure: None }
    }

    pub fn native(out: impl Write + Send + 'static) -> io::Result<Self> {
        let mut writer = Self::json_lines(out);
        writer.native = Some(native::Encoder::start(&mut writer.out)?);
        writer.flush()?;
        Ok(writer)
    }

    pub fn write(&mut self, event: &Event) -> io::Result<()> {
        if let Op::Open(file)
        | Op::Exec(file)
        | Op::Load(file)
        | Op::Lookup(file)
        | Op::Running(file) = &event.op
            && file.path.len() > MAX_PATH
        {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "a path is longer than 4095 bytes",
            ));
        }
        self.attempt(|native, out| match native {
            Some(encoder) => encoder.write(event, out),
            None => jsonl::write(event, out),
        })
    }

    /// Ends the block, so that the events so far survive the writer's death.
    pub fn flush(&mut self) -> io::Result<()> {
        self.attempt(|native, out| {
            native.map_or(Ok(()), |encoder| encoder.end_block(out))?;
            out.flush()
        })
    }

    /// Marks the trace as complete.
    pub fn finish(mut self) -> io::Result<()> {
        self.attempt(|native, out| {
            native.map_or(Ok(()), |encoder| encoder.finish(out))?;
            out.flush()
        })
    }

    fn attempt(
        &mut self,
        step: impl FnOnce(Option<&mut native::Encoder>, &mut Output) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Some((kind, message)) = &self.failure {
            return Err(io::Error::new(*kind, message.clone()));
        }
        step(self.native.as_mut(), &mut self.out)
            .inspect_err(|error| self.failure = Some((error.kind(), error.to_string())))
    }
}

fn output(path: &Path) -> io::Result<Box<dyn Write + Send>> {
    if path == "-" {
        return Ok(Box::new(io::stdout()));
    }
    let file =
        OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)?;
    // A device such as /dev/null is everyone's, and keeps its mode.
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(0o600))?;
        file.set_len(0)?;
        give_to_caller(&file, path);
    }
    Ok(Box::new(file))
}
