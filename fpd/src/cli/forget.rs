//! `fpd forget`: drops what was learned.

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use super::names;
use super::table::count;
use super::target::TargetArgs;
use crate::daemon::config::User;
use crate::daemon::socket::protocol::Request;
use crate::engine::Selection;

/// Drop what was learned about programs, a user, or everything
#[derive(clap::Args)]
pub struct Args {
    /// Programs or scripts, by name or path
    #[arg(value_name = "PROGRAM", required_unless_present_any = ["user", "all"])]
    programs: Vec<OsString>,
    /// Only what this user taught, by name or uid; without a program, all of that
    #[arg(long)]
    user: Option<User>,
    /// Everything
    #[arg(long, conflicts_with_all = ["programs", "user"])]
    all: bool,
    #[command(flatten)]
    target: TargetArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut target = args.target.open()?;
    let mut status = ExitCode::SUCCESS;
    let mut forget = |programs| {
        target
            .ask::<u64>(&Request::Forget(Selection { programs, uid: args.user.map(|user| user.0) }))
    };
    if args.programs.is_empty() {
        writeln!(io::stdout(), "forgot {}", count(forget(Vec::new())?, "job"))?;
    }
    for program in &args.programs {
        match forget(names::program(program))? {
            0 => {
                eprintln!("fpd: nothing is known about {}", names::shown(program));
                status = ExitCode::FAILURE;
            }
            jobs => {
                writeln!(io::stdout(), "{}: forgot {}", names::shown(program), count(jobs, "job"))?
            }
        }
    }
    Ok(status)
}
