//! `fpd warm`: prefetches now.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::names;
use super::table::{count, reasons};
use super::target::{Target, TargetArgs};
use crate::daemon::config::User;
use crate::daemon::socket::protocol::{Progress, Request, Warming};
use crate::engine::Selection;
use crate::text::size;

/// A disk that has served no request for this long is given up on.
const STUCK: Duration = Duration::from_secs(30);

/// Read now what these programs' launches would read
#[derive(clap::Args)]
pub struct Args {
    /// Programs or scripts, by name or path
    #[arg(required = true, value_name = "PROGRAM")]
    programs: Vec<OsString>,
    /// Only this user's launches, by name or uid
    #[arg(long)]
    user: Option<User>,
    #[command(flatten)]
    target: TargetArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut target = args.target.open()?;
    let mut status = ExitCode::SUCCESS;
    for program in &args.programs {
        match warm(&mut target, program, args.user)? {
            Some(summary) => writeln!(io::stdout(), "{}: {summary}", names::shown(program))?,
            None => {
                eprintln!("fpd: {}", names::unknown(program));
                status = ExitCode::FAILURE;
            }
        }
    }
    Ok(status)
}

fn warm(target: &mut Target, program: &OsStr, user: Option<User>) -> Result<Option<String>> {
    let (before, started): (Progress, _) = (target.ask(&Request::Progress)?, Instant::now());
    let selection = Selection { programs: names::program(program), uid: user.map(|user| user.0) };
    let Warming { runs: 1.., requests, files, bytes } = target.ask(&Request::Warm(selection))?
    else {
        return Ok(None);
    };
    if requests == 0 {
        return Ok(Some("nothing to read: it ran only in containers, or is excluded".into()));
    }
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%")?;
    let bar = ProgressBar::new(requests)
        .with_style(style)
        .with_message(names::shown(program))
        .with_finish(ProgressFinish::AndClear);
    let mut moved = (u64::MAX, started);
    let after = loop {
        let progress: Progress = target.ask(&Request::Progress)?;
        if progress.queued <= before.queued {
            break progress;
        }
        if progress.queued != moved.0 {
            moved = (progress.queued, Instant::now());
        }
        ensure!(
            moved.1.elapsed() < STUCK,
            "a disk does not answer; {} left",
            count(progress.queued, "request")
        );
        bar.set_position(requests.saturating_sub(progress.queued));
        std::thread::sleep(Duration::from_millis(20));
    };
    let read = after.read_bytes.saturating_sub(before.read_bytes);
    let new = |(reason, &count): (_, &u64)| {
        (reason, count.saturating_sub(before.skipped.get(reason).copied().unwrap_or(0)))
    };
    let rest = match reasons(after.skipped.iter().map(new)).as_str() {
        "" if read < bytes => "; the rest was cached".into(),
        "" => String::new(),
        skipped => format!("; requests skipped: {skipped}"),
    };
    let files = count(files, "file");
    let seconds = started.elapsed().as_secs_f64();
    Ok(Some(format!(
        "read {} of {} in {files}, in {seconds:.1} s{rest}",
        size(read),
        size(bytes.max(read))
    )))
}
