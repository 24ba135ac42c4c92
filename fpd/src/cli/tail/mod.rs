//! `fpd tail`: the daemon's decisions as it makes them.

mod cells;
mod launches;
mod lines;
mod predictions;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::names;
use super::target::SocketArgs;
use crate::daemon::config::User;
use crate::daemon::output::report::{Report, What};
use crate::daemon::output::subscribers::Filter;
use crate::daemon::socket::client::Connection;
use crate::daemon::socket::protocol::Request;
use cells::Cells;
use lines::Lines;

/// Watch launches being helped, or each prediction
#[derive(clap::Args)]
#[command(after_help = "Root sees all processes. Anyone else sees their own.")]
pub struct Args {
    #[command(flatten)]
    socket: SocketArgs,
    /// Print one JSON object per line
    #[arg(long)]
    json: bool,
    /// One line for each launch that got or needed help [default on a terminal]
    #[arg(long, conflicts_with = "predictions")]
    launches: bool,
    /// One line for each prediction, plan and read [default in a pipe]
    #[arg(long)]
    predictions: bool,
    /// Only this program or script, by name or path
    #[arg(long)]
    program: Option<OsString>,
    /// Only this user, by name or uid
    #[arg(long)]
    user: Option<User>,
    /// Only this process
    #[arg(long)]
    pid: Option<u32>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let programs = args.program.as_deref().map(names::program).unwrap_or_default();
    let mut cells = Cells::for_stdout();
    let is_for_a_person = cells.columns().is_some() && !args.json;
    let launches_only = args.launches || is_for_a_person && !args.predictions;
    let uid = args.user.map(|user| user.0);
    let filter = Filter { programs, uid, pid: args.pid, launches_only, own_files: false };
    let ((), mut daemon) = Connection::open(&args.socket.path(), &Request::Tail(filter))?;
    let mut out = BufWriter::new(io::stdout().lock());
    let mut lines = Lines::default();
    if !args.json {
        let header = if launches_only { launches::header } else { predictions::header };
        writeln!(out, "{}", header(&cells))?;
    }
    loop {
        if daemon.is_drained() {
            out.flush()?;
        }
        let received =
            daemon.line(if lines.is_empty() { Duration::from_secs(60) } else { lines::HOLD / 4 });
        match &received {
            Ok(Some(line)) if args.predictions && args.json && is_launch(line) => {}
            Ok(Some(line)) if args.json => out.write_all(line)?,
            // A newer daemon may have further kinds of line.
            Ok(Some(line)) => serde_json::from_slice(line)
                .into_iter()
                .for_each(|report| lines.push(report, Instant::now())),
            _ => {}
        }
        let now = Instant::now() + if received.is_err() { lines::HOLD } else { Duration::ZERO };
        while let Some((report, used)) = lines.pop(now) {
            let line = if launches_only {
                launches::line(&mut cells, &report)
            } else {
                predictions::line(&mut cells, &report, used)
            };
            line.into_iter().try_for_each(|line| writeln!(out, "{line}"))?;
        }
        if received.is_err() {
            out.flush()?;
            eprintln!("fpd: the daemon has stopped");
            return Ok(ExitCode::SUCCESS);
        }
    }
}

fn is_launch(line: &[u8]) -> bool {
    matches!(serde_json::from_slice(line), Ok(Report { what: What::Launch(_), .. }))
}
