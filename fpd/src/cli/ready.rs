//! The options that say when the launch of a command that never exits is over.

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Error, Result};
use clap::builder::NonEmptyStringValueParser;

use super::table::seconds;
use crate::launcher::{Failure, Identity, Interrupted, Launcher, ReadOn, Ready, Url};
use crate::text::size;

/// How long a run may take to get ready, unless `--timeout` says otherwise.
const READY_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
#[group(skip)]
pub struct ReadyArgs {
    /// CMD is ready when it prints this text
    #[arg(long, value_name = "TEXT", group = "sign", requires = "command", value_parser = NonEmptyStringValueParser::new())]
    ready: Option<String>,
    /// CMD is ready when it listens on this TCP port
    #[arg(long, value_name = "N", group = "sign", requires = "command", value_parser = clap::value_parser!(u16).range(1..))]
    ready_port: Option<u16>,
    /// CMD is ready at the first 2xx answer to a GET of this http:// URL
    #[arg(long, value_name = "URL", group = "sign", requires = "command")]
    ready_http: Option<Url>,
    /// CMD is ready once this shell command succeeds; it is run over and over
    #[arg(long, value_name = "CHECK", group = "sign", requires = "command", value_parser = NonEmptyStringValueParser::new())]
    ready_cmd: Option<String>,
    /// CMD is ready at its last read before a second without any
    #[arg(long, group = "sign", requires = "command")]
    ready_quiet: bool,
    /// Fail if a run takes longer [default: 5m with a --ready option, else no limit]
    #[arg(long, value_name = "TIME", requires = "command", value_parser = super::record::duration)]
    timeout: Option<Duration>,
}

impl ReadyArgs {
    pub fn sign(&self) -> Ready {
        let signs = [
            self.ready.clone().map(Ready::Prints),
            self.ready_port.map(Ready::Listens),
            self.ready_http.clone().map(Ready::Answers),
            self.ready_cmd.clone().map(|line| Ready::Passes(line.into())),
            self.ready_quiet.then_some(Ready::StopsReading),
        ];
        signs.into_iter().flatten().next().unwrap_or(Ready::Exits)
    }

    pub fn is_given(&self) -> bool {
        self.sign() != Ready::Exits || self.timeout.is_some()
    }

    pub fn launcher(&self, identity: Identity, words: &[OsString]) -> Result<Launcher> {
        let sign = self.sign();
        let timeout = self.timeout.or((sign != Ready::Exits).then_some(READY_TIMEOUT));
        Launcher::new(identity, words.to_vec(), sign, timeout)
    }

    /// Says that a command read on after it was called ready, if it did.
    pub fn warn(&self, read_on: Option<ReadOn>) {
        let Some(ReadOn { bytes, duration }) = read_on else { return };
        let advice = match self.sign() {
            Ready::Answers(_) | Ready::Passes(_) => "ask for an answer that needs all of it",
            _ => "wait for its first answer with --ready-http or --ready-cmd",
        };
        eprintln!(
            "fpd: warning: the command read {} more in the {} after it was called ready. \
             If that belongs to its start, {advice}",
            size(bytes),
            seconds(duration.as_secs_f64()),
        );
    }
}

/// How to end after a launcher's error. A command that failed has its last words shown.
pub fn give_up(error: Error) -> Result<ExitCode> {
    if let Some(Interrupted(signal)) = error.downcast_ref() {
        return Ok((128 + signal.as_raw() as u8).into());
    }
    let output = error.downcast_ref::<Failure>().map(|failure| &failure.output);
    output.into_iter().flatten().for_each(|line| eprintln!("{line}"));
    Err(error)
}
