//! `fpd explain`: the known jobs, and what was learned about those of a program.

use std::collections::BTreeSet;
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
use crate::engine::{Explanation, JobKind, Selection};
use crate::text::{size, unescape};

const SHOWN_FILES: usize = 20;

/// List the known jobs, or show what the jobs of one program would read
#[derive(clap::Args)]
pub struct Args {
    /// A program or script by name or path, a job or service by its name, or `boot` [default: list all jobs]
    program: Option<OsString>,
    /// Only this user's launches, by name or uid
    #[arg(long)]
    user: Option<User>,
    /// Print JSON, with the files and their pages
    #[arg(long, group = "format")]
    json: bool,
    /// Print only the files that it reads, one per line, for tools such as `vmtouch -b`
    #[arg(long, group = "format", requires = "program")]
    files: bool,
    /// Like --files, but end each name with a zero byte and leave it unescaped
    #[arg(short = '0', long, group = "format", requires = "program")]
    null: bool,
    #[command(flatten)]
    target: TargetArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let programs = args.program.as_deref().map(names::program).unwrap_or_default();
    let selection = Selection { programs, uid: args.user.map(|user| user.0) };
    let explanation: Explanation = args.target.open()?.ask(&Request::Explain(selection))?;
    if let Some(program) = &args.program {
        ensure!(!explanation.jobs.is_empty(), names::unknown(program));
    }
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
    } else if explanation.jobs.is_empty() {
        eprintln!("fpd: no job is known yet; launch some programs while the daemon runs");
    } else {
        list_jobs(&explanation, &mut out)?;
        if args.program.is_some() {
            describe_files(&explanation, &mut out)?;
        }
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn list_jobs(explanation: &Explanation, out: &mut impl Write) -> io::Result<()> {
    let any_imported = explanation.jobs.iter().any(|job| job.model.is_some());
    let rows = explanation.jobs.iter().map(|job| {
        let seen = Timestamp::from_second(job.last_seen.cast_signed())
            .unwrap_or_default()
            .to_zoned_datetime(TimeZone::system());
        let episode = (job.kind == JobKind::Episode).then_some("later on");
        let place = names::place(job.unit.as_deref(), job.names.as_ref());
        let place = place.as_deref().or(job.container.then_some("container"));
        let notes: Vec<&str> = episode.into_iter().chain(place).collect();
        let notes =
            if notes.is_empty() { String::new() } else { format!(" ({})", notes.join(", ")) };
        let mut row = vec![
            format!("{}{notes}", job.name),
            names::user(job.uid),
            job.count.to_string(),
            seen.strftime("%F %R").to_string(),
            job.files.to_string(),
            job.mostly_in.clone(),
        ];
        row.extend(job.model.clone());
        row
    });
    let mut header = vec!["Job", "User", ">Launches", "Last seen", ">Files", "Mostly in"];
    header.extend(any_imported.then_some("From the model"));
    writeln!(out, "{}", table(&header, rows))
}

fn describe_files(explanation: &Explanation, out: &mut impl Write) -> io::Result<()> {
    let programs: BTreeSet<&str> =
        explanation.jobs.iter().map(|job| job.program.as_str()).collect();
    writeln!(out, "\nProgram: {}", Vec::from_iter(programs).join(", "))?;
    if explanation.files.is_empty() && explanation.jobs.iter().all(|job| job.privileged) {
        return writeln!(
            out,
            "It has rights that its user lacks, so only root is shown its files."
        );
    }
    let needing =
        |need: &'static str| explanation.files.iter().filter(move |file| file.need == need);
    let mut read: Vec<_> = needing("read").collect();
    writeln!(
        out,
        "With the programs that it starts, it reads {} of {}, lists {} and looks up {}.",
        size(explanation.bytes),
        count(read.len(), "file"),
        count(needing("list").count(), "folder"),
        count(needing("lookup").count(), "name"),
    )?;
    let early: u64 = read.iter().filter(|file| file.at_exec).map(|file| file.bytes).sum();
    writeln!(
        out,
        "{} is requested at the exec, and any more once the launch has shown which job it is.",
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
