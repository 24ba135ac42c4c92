//! `fpd model export`.

use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::cli::table::count;
use crate::daemon::config::Config;
use crate::daemon::model_file;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::daemon::store::{self, Claim, Store};
use crate::engine::SavedRun;
use crate::launcher::sudo::give_to_caller;

/// Write the model to a portable file
#[derive(clap::Args)]
pub struct Args {
    /// Where to write, or - for standard output; a name ending in .zst is compressed
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Also export paths in other users' home folders
    #[arg(long)]
    all_homes: bool,
}

pub fn run(args: &Args, config: &Config) -> Result<()> {
    let folder = &config.state_dir;
    ensure!(
        folder.exists(),
        "there is no model in {}; run the daemon first, or name its --state-dir",
        folder.display()
    );
    if let Claim::Taken(socket) = Store::claim(folder)?
        && let Err(error) = client::ask::<()>(&socket, &Request::Save)
    {
        eprintln!("fpd: warning: exporting the model as it was last saved: {error:#}");
    }
    let engine = store::read(folder, &config.settings().unbounded())?;
    ensure!(
        engine.size().runs > 0,
        "the model in {} is empty; launch some programs while the daemon runs",
        folder.display()
    );
    let homes = Homes::of_this_machine();
    let runs = engine
        .saved_runs()
        .filter_map(|run| run.without(|path| !args.all_homes && homes.is_another_users(path)));
    let written = write(runs, &args.output)
        .with_context(|| format!("cannot write {}", args.output.display()))?;
    let left_out = if args.all_homes { "" } else { ", without other users' home folders" };
    eprintln!("fpd: exported {}{left_out}", count(written, "run"));
    Ok(())
}

fn write(runs: impl Iterator<Item = SavedRun>, path: &Path) -> io::Result<u64> {
    let fill = |file: &mut dyn Write| {
        let mut out = BufWriter::new(file);
        let packed = path.extension().is_some_and(|extension| extension == "zst");
        let written = if packed {
            model_file::write_packed(runs, &mut out)
        } else {
            model_file::write(runs, &mut out)
        }?;
        out.flush().map(|()| written)
    };
    if path == "-" {
        return fill(&mut io::stdout());
    }
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return fill(&mut std::fs::File::create(path)?);
    }
    // A temporary file has mode 0600, and an older export stays whole until this one is.
    let mut draft =
        tempfile::NamedTempFile::new_in(std::path::absolute(path)?.parent().unwrap_or(path))?;
    let written = fill(&mut draft)?;
    give_to_caller(&draft.persist(path)?, path);
    Ok(written)
}

struct Homes {
    /// That of whoever runs this command, also through sudo.
    own: Option<PathBuf>,
    /// Those of people, wherever they lie.
    listed: Vec<PathBuf>,
}

impl Homes {
    fn of_this_machine() -> Self {
        let caller = std::env::var("SUDO_UID")
            .ok()
            .and_then(|uid| uid.parse().ok())
            .unwrap_or(rustix::process::getuid().as_raw());
        let own = nix::unistd::User::from_uid(caller.into()).ok().flatten().map(|user| user.dir);
        let people = crate::accounts::all()
            .into_iter()
            .filter(|account| (account.uid == 0 || account.uid >= 1000) && account.home.len() > 1);
        // The probes see a home by its real path.
        let listed = people
            .map(|account| PathBuf::from(account.home))
            .flat_map(|home| [home.canonicalize().ok(), Some(home)])
            .flatten();
        Self {
            own: own.filter(|home| home != "/").map(|home| home.canonicalize().unwrap_or(home)),
            listed: listed.collect(),
        }
    }

    fn is_another_users(&self, path: &[u8]) -> bool {
        // A lookup's path is as it was typed, so every folder on its way counts.
        let mut walked = PathBuf::new();
        Path::new(std::ffi::OsStr::from_bytes(path)).components().any(|part| {
            if part == Component::ParentDir {
                walked.pop();
                return false;
            }
            walked.push(part);
            let is_home =
                walked.parent().is_some_and(|above| above == "/home" || above == "/var/home")
                    || self.listed.contains(&walked);
            is_home && self.own.as_ref() != Some(&walked)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_another_users_home_is_left_out() {
        let homes = Homes {
            own: Some("/home/me".into()),
            listed: vec!["/root".into(), "/srv/people/you".into()],
        };
        for path in [
            "/home/you",
            "/home/me2/x",
            "//home/./you/x",
            "/home/me/../you/x",
            "/home/you/../me",
            "/root/x",
            "/srv/people/you/x",
        ] {
            assert!(homes.is_another_users(path.as_bytes()), "{path}");
        }
        for path in ["/home", "/home/me/x", "/rooted", "/usr/home/you", "boot"] {
            assert!(!homes.is_another_users(path.as_bytes()), "{path}");
        }
    }
}
