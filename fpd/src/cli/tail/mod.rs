//! `fpd tail`: the daemon's decisions as it makes them.

mod lines;
mod view;

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::names;
use super::target::SocketArgs;
use crate::daemon::config::User;
use crate::daemon::socket::client::Connection;
use crate::daemon::socket::protocol::Request;
use crate::daemon::subscribers::Filter;
use lines::Lines;
use view::View;

/// Watch predictions, prefetches and their outcomes
#[derive(clap::Args)]
#[command(after_help = "Root sees all processes. Anyone else sees their own.")]
pub struct Args {
    #[command(flatten)]
    socket: SocketArgs,
    /// Print one JSON object per line
    #[arg(long)]
    json: bool,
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
    let filter =
        Filter { programs, uid: args.user.map(|user| user.0), pid: args.pid, own_files: false };
    let ((), mut daemon) = Connection::open(&args.socket.path(), &Request::Tail(filter))?;
    let (mut out, mut lines, mut view) =
        (BufWriter::new(io::stdout().lock()), Lines::default(), View::for_stdout());
    if !args.json {
        writeln!(out, "{}", view.header())?;
    }
    loop {
        if daemon.is_drained() {
            out.flush()?;
        }
        let received =
            daemon.line(if lines.is_empty() { Duration::from_secs(60) } else { lines::HOLD / 4 });
        match &received {
            Ok(Some(line)) if args.json => out.write_all(line)?,
            // A newer daemon may have further kinds of line.
            Ok(Some(line)) => serde_json::from_slice(line)
                .into_iter()
                .for_each(|report| lines.push(report, Instant::now())),
            _ => {}
        }
        let now = Instant::now() + if received.is_err() { lines::HOLD } else { Duration::ZERO };
        while let Some((report, used)) = lines.pop(now) {
            writeln!(out, "{}", view.line(&report, used))?;
        }
        if received.is_err() {
            out.flush()?;
            eprintln!("fpd: the daemon has stopped");
            return Ok(ExitCode::SUCCESS);
        }
    }
}
