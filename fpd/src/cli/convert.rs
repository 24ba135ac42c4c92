//! `fpd convert`: writes any readable trace natively or as JSON Lines.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};

use super::reading::{self, Progress};
use crate::text::escape_path;
use crate::trace::{Event, Reader, Writer};

/// Convert a trace to the native format or to JSON Lines
#[derive(clap::Args)]
pub struct Args {
    /// A trace from fpd, strace, perf trace, fatrace, opensnoop, DFSTrace or LASR, a folder of `strace -ff`, or - for standard input
    trace: PathBuf,
    /// Where to write, or - for standard output; a name ending in .jsonl gives JSON Lines
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Write JSON Lines whatever the name
    #[arg(long)]
    jsonl: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let to_stdout = args.output == *"-";
    ensure!(
        args.jsonl || !to_stdout || !io::stdout().is_terminal(),
        "a native trace is binary; redirect standard output, or add --jsonl"
    );
    reading::refuse_to_overwrite(&args.trace, &args.output)?;
    let mut reader = reading::open(&args.trace)?;
    // An old output is replaced only once there is something to put in it.
    let Some(first) = reader.next().transpose()? else {
        bail!(reader.explain_emptiness());
    };
    let mut writer = if args.jsonl {
        Writer::create_json_lines(&args.output)?
    } else {
        Writer::create(&args.output)?
    };
    let failed = || {
        format!(
            "cannot write {}",
            if to_stdout { "standard output".into() } else { escape_path(&args.output) }
        )
    };
    writer.write(&first).with_context(failed)?;
    if let Err(error) = copy(&mut reader, |event| writer.write(event).with_context(failed)) {
        // What was read stays readable, and is not marked as complete.
        let _ = writer.flush();
        return Err(error);
    }
    writer.finish().with_context(failed)?;
    reading::warn(&reader);
    Ok(ExitCode::SUCCESS)
}

fn copy(reader: &mut Reader, mut write: impl FnMut(&Event) -> Result<()>) -> Result<()> {
    let progress = Progress::new(reader);
    let mut events = 1u64;
    while let Some(event) = reader.next() {
        write(&event?)?;
        events += 1;
        if events.is_multiple_of(1 << 12) {
            progress.show(reader, events);
        }
    }
    Ok(())
}
