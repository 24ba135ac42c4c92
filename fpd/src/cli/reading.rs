//! What the commands that read a trace share.

use std::io::{self, IsTerminal};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use crate::text::escape_path;
use crate::trace::Reader;

pub fn open(trace: &Path) -> Result<Reader> {
    ensure!(
        trace != "-" || !io::stdin().is_terminal(),
        "standard input is a terminal; pipe a trace in, or name a file"
    );
    Reader::open(trace)
}

pub fn warn(reader: &Reader) {
    for warning in reader.warnings() {
        eprintln!("fpd: warning: {}: {warning}", reader.shown_name());
    }
}

pub fn wrong_usage(message: &str) -> ExitCode {
    eprintln!("error: {message}");
    ExitCode::from(2)
}

pub fn refuse_to_overwrite(trace: &Path, output: &Path) -> Result<()> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|m| m.is_file()).map(|m| (m.dev(), m.ino()));
    let input = identity(if trace == "-" { Path::new("/dev/stdin") } else { trace });
    let same = output != "-" && input.is_some() && input == identity(output);
    ensure!(!same, "{} is the trace itself; write to another file", escape_path(output));
    Ok(())
}

/// A bar on a terminal, once reading has taken a while.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(reader: &Reader) -> Self {
        let (bar, template) = match reader.progress() {
            (_, Some(length)) => {
                (ProgressBar::new(length), "{wide_bar} {percent}%, {msg} events, {eta} left")
            }
            (_, None) => (ProgressBar::no_length(), "{spinner} {bytes}, {msg} events"),
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        Self(bar.with_style(style).with_finish(ProgressFinish::AndClear))
    }

    pub fn show(&self, reader: &Reader, events: u64) {
        if !self.0.is_hidden() && self.0.elapsed() > Duration::from_millis(300) {
            self.0.set_position(reader.progress().0);
            self.0.set_message(HumanCount(events).to_string());
        }
    }
}
