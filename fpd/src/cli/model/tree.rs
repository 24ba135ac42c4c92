//! How much of a model matches the files of a tree.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, fstat, open, openat2};
use rustix::io::Errno;
use serde::Serialize;

use crate::cli::table::{count, table};
use crate::engine::{ExpectedFile, Likeness, main_folder};
use crate::text::{escape, escape_path, size};

/// What a path of the model turned out to be.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum State {
    Same,
    Similar,
    Changed,
    Missing,
    /// The daemon follows no symlink.
    Symlink,
    Denied,
}

const STATES: [(State, &str); 6] = [
    (State::Same, "Same"),
    (State::Similar, "Another time, much the same length"),
    (State::Changed, "Another length"),
    (State::Missing, "Missing"),
    (State::Symlink, "Behind a symlink"),
    (State::Denied, "Closed to this user"),
];

impl State {
    /// Whether the daemon would read the pages that the model names.
    fn matches(self) -> bool {
        matches!(self, Self::Same | Self::Similar)
    }
}

#[derive(Clone, Copy, Default, Serialize)]
struct Amount {
    files: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct Mismatch {
    path: String,
    state: State,
}

#[derive(Serialize)]
pub struct TreeMatch {
    /// The smaller of the shares of the files and of the bytes that match, from 0 to 1. Both count,
    /// since a slow disk makes a launch wait for each file as well as for each byte.
    matched: f64,
    #[serde(flatten)]
    amounts: BTreeMap<State, Amount>,
    mismatches: Vec<Mismatch>,
    /// The deepest folder that holds most of those.
    mismatches_mostly_in: String,
}

impl TreeMatch {
    pub fn of(files: &[(Arc<[u8]>, ExpectedFile)], root: &Path) -> Result<Self> {
        let failed = || format!("cannot look into {}", escape_path(root));
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let top = open(root, flags, Mode::empty()).with_context(failed)?;
        let mut amounts: BTreeMap<_, _> = STATES.map(|(it, _)| (it, Amount::default())).into();
        let (mut all, mut matching) = (Amount::default(), Amount::default());
        let mut mismatches = Vec::new();
        for (path, file) in files {
            let state = examine(&top, path, file).with_context(failed)?;
            let sums =
                [amounts.get_mut(&state), Some(&mut all), state.matches().then_some(&mut matching)];
            for sum in sums.into_iter().flatten() {
                sum.files += 1;
                sum.bytes += file.pages.bytes();
            }
            if !state.matches() {
                mismatches.push((&path[..], state));
            }
        }
        let mut matched = matching.files as f64 / all.files.max(1) as f64;
        if all.bytes > 0 {
            matched = matched.min(matching.bytes as f64 / all.bytes as f64);
        }
        let mismatch = |&(path, state): &(&[u8], State)| Mismatch { path: escape(path), state };
        Ok(Self {
            matched,
            amounts,
            mismatches_mostly_in: escape(main_folder(mismatches.iter().map(|(path, _)| *path))),
            mismatches: mismatches.iter().map(mismatch).collect(),
        })
    }

    /// Rounded down, so that a share which fails never looks like one that passes.
    fn percent(&self) -> f64 {
        (self.matched * 1000.0 + 1e-6).floor() / 10.0
    }

    pub fn table(&self) -> String {
        let rows = STATES.iter().filter_map(|(state, label)| {
            let Amount { files, bytes } = self.amounts.get(state).filter(|it| it.files > 0)?;
            let example = self.mismatches.iter().find(|it| it.state == *state);
            let example = example.map(|it| it.path.clone()).unwrap_or_default();
            Some(vec![label.to_string(), files.to_string(), size(*bytes), example])
        });
        let table = table(&["In the tree", ">Files", ">Reads", "Such as"], rows);
        format!("{table}\n\n{}% of the model matches.", self.percent())
    }

    pub fn require(&self, percent: f64) -> Result<()> {
        if self.percent() >= percent {
            return Ok(());
        }
        let failing = self.amounts.iter().filter(|(state, _)| !state.matches());
        let advice = match failing.max_by_key(|(_, amount)| amount.files).map(|(state, _)| state) {
            Some(State::Changed) => "train again on these files",
            Some(State::Symlink) => "use --map to give their real paths",
            Some(State::Denied) => "run this as a user who may enter their folders",
            _ => "use --map if they have moved, and give --root the folder that stands for /",
        };
        let place = match self.mismatches_mostly_in.as_str() {
            "" => String::new(),
            folder => format!(", mostly in {folder}"),
        };
        bail!(
            "only {}% of the model matches, and {percent}% must; it is wrong about {}{place}: {advice}",
            self.percent(),
            count(self.mismatches.len(), "file")
        )
    }
}

fn examine(top: &OwnedFd, path: &[u8], expected: &ExpectedFile) -> Result<State> {
    let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
    let opened = openat2(top, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), resolve);
    Ok(match opened.and_then(fstat) {
        Ok(stat) if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile => {
            State::Missing
        }
        Ok(stat) => match expected.compare(stat.st_size.cast_unsigned(), stat.st_mtime) {
            Likeness::Same => State::Same,
            Likeness::Similar => State::Similar,
            Likeness::Changed => State::Changed,
        },
        // A path with `..` can give the last one. The daemon reads no such path.
        Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG | Errno::AGAIN) => State::Missing,
        Err(Errno::LOOP) => State::Symlink,
        Err(Errno::ACCESS) => State::Denied,
        Err(error) => bail!("{}: {error}", escape(path)),
    })
}
