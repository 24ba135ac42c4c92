//! `fpd explain`: what was learned about a program.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::names;
use super::table::{count, table};
use super::target::TargetArgs;
use crate::daemon::config::User;
use crate::daemon::socket::protocol::Request;
use crate::engine::{Explanation, Selection};
use crate::text::{size, unescape};

const SHOWN_FILES: usize = 20;

/// Show what was learned about a program, and what its launch would read
#[derive(clap::Args)]
pub struct Args {
    /// A program or script, by name or path; `boot` for the boot
    program: OsString,
    /// Only this user's launches, by name or uid
    #[arg(long)]
    user: Option<User>,
    /// Print JSON, with the files and their pages
    #[arg(long, group = "format")]
    json: bool,
    /// Print only the files that it reads, one per line, for tools such as `vmtouch -b`
    #[arg(long, group = "format")]
    files: bool,
    /// Like --files, but end each name with a zero byte and leave it unescaped
    #[arg(short = '0', long, group = "format")]
    null: bool,
    #[command(flatten)]
    target: TargetArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let selection =
        Selection { programs: names::program(&args.program), uid: args.user.map(|user| user.0) };
    let explanation: Explanation = args.target.open()?.ask(&Request::Explain(selection))?;
    ensure!(!explanation.runs.is_empty(), names::unknown(&args.program));
    let mut out = BufWriter::new(io::stdout().lock());
    let mut paths = explanation
        .files
        .iter()
        .filter(|file| file.need == "read" && !file.container)
        .map(|file| &file.path);
    if args.json {
        writeln!(out, "{}", serde_json::to_string(&explanation)?)?;
    } else if args.files {
        paths.try_for_each(|path| writeln!(out, "{path}"))?;
    } else if args.null {
        paths.try_for_each(|path| {
            out.write_all(&unescape(path)).and_then(|()| out.write_all(b"\0"))
        })?;
    } else {
        describe(&explanation, &mut out)?;
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn describe(explanation: &Explanation, out: &mut impl Write) -> io::Result<()> {
    let runs = explanation.runs.iter().map(|run| {
        let seen = Timestamp::from_second(run.last_seen.cast_signed())
            .unwrap_or_default()
            .to_zoned_datetime(TimeZone::system());
        let kind = format!("{:?}{}", run.kind, if run.container { " in a container" } else { "" })
            .to_lowercase();
        let (user, seen) = (names::user(run.uid), seen.strftime("%F %R").to_string());
        vec![
            run.program.clone(),
            run.comm.clone(),
            user,
            kind,
            run.files.to_string(),
            run.count.to_string(),
            seen,
        ]
    });
    writeln!(
        out,
        "{}",
        table(&["Program", "Name", "User", "Run", ">Files", ">Times", "Last seen"], runs)
    )?;
    let needing =
        |need: &'static str| explanation.files.iter().filter(move |file| file.need == need);
    let mut read: Vec<_> = needing("read").collect();
    writeln!(
        out,
        "\nWith the programs that it starts, it reads {} of {}, lists {} and looks up {}.",
        size(explanation.bytes),
        count(read.len(), "file"),
        count(needing("list").count(), "folder"),
        count(needing("lookup").count(), "name"),
    )?;
    let early: u64 = read.iter().filter(|file| file.at_exec).map(|file| file.bytes).sum();
    writeln!(
        out,
        "{} is requested at the exec, and any more once the launch has shown which run it is.",
        size(early)
    )?;
    read.sort_by_key(|file| std::cmp::Reverse(file.bytes));
    let rows = read.iter().take(SHOWN_FILES).map(|file| {
        vec![
            size(file.bytes),
            if file.at_exec { "at exec" } else { "later" }.into(),
            file.path.clone(),
        ]
    });
    writeln!(out, "\n{}", table(&[">Read", "When", "File"], rows))?;
    if read.len() > SHOWN_FILES {
        writeln!(out, "and {} more, which --files lists", read.len() - SHOWN_FILES)?;
    }
    Ok(())
}
