//! The flag `--map FROM=TO`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, bail, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser};

use crate::engine::{PathMap, SavedJob};
use crate::text::escape_path;

#[derive(clap::Args, Default)]
pub struct MapArgs {
    /// Write the paths under the folder FROM as under TO; may be repeated
    #[arg(long = "map", value_name = "FROM=TO", value_parser = OsStringValueParser::new().try_map(parse))]
    rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq)]
struct Rule {
    from: PathBuf,
    to: PathBuf,
}

/// A folder's name may hold `=`, so the two part at the first one that a slash follows.
fn parse(text: OsString) -> Result<Rule, &'static str> {
    let text = text.as_bytes();
    let wrong = "it takes two absolute paths without `..`, as in /builds/shop=/srv/shop";
    let at = memchr::memmem::find(text, b"=/").ok_or(wrong)?;
    let folder = |bytes: &[u8]| {
        let path = Path::new(OsStr::from_bytes(bytes));
        let plain = path.is_absolute() && path.components().all(|it| it != Component::ParentDir);
        plain.then(|| path.components().collect::<PathBuf>()).ok_or(wrong)
    };
    Ok(Rule { from: folder(&text[..at])?, to: folder(&text[at + 1..])? })
}

pub struct Mapping {
    map: PathMap,
    /// Each FROM as it was typed, and as its real path on this machine if it has one.
    sources: Vec<(PathBuf, Option<PathBuf>)>,
}

impl MapArgs {
    pub fn mapping(&self) -> Result<Mapping> {
        let mut mapping = Mapping { map: PathMap::default(), sources: Vec::new() };
        for Rule { from, to } in &self.rules {
            let conflicts = self.rules.iter().any(|other| other.from == *from && other.to != *to);
            ensure!(!conflicts, "--map gives two places for {}", escape_path(from));
            // A model has real paths, and `$PWD` often leads through a symlink.
            let real = from.canonicalize().ok();
            let real = real.filter(|real| self.rules.iter().all(|other| other.from != *real));
            for from in real.iter().chain([from]) {
                mapping.map.add(from.as_os_str().as_bytes(), to.as_os_str().as_bytes());
            }
            mapping.sources.push((from.clone(), real));
        }
        Ok(mapping)
    }

    /// For a model that is to be used on this machine.
    pub fn warn_of_symlinks(&self) {
        for Rule { to, .. } in &self.rules {
            if let Some(real) = to.canonicalize().ok().filter(|real| real != to) {
                eprintln!(
                    "fpd: warning: {} leads through a symlink, which fpd does not follow; map to {}",
                    escape_path(to),
                    escape_path(&real)
                );
            }
        }
    }
}

impl Mapping {
    pub fn apply(&mut self, job: SavedJob) -> Result<SavedJob> {
        self.map.apply(job)
    }

    /// Call it after the last job. A mistyped folder would leave a model that does nothing.
    pub fn check_all_used(&self) -> Result<()> {
        for (from, real) in &self.sources {
            if !real.iter().chain([from]).any(|it| self.map.has_used(it.as_os_str().as_bytes())) {
                bail!(
                    "--map changes nothing: the model has no path under {}; `fpd model show` and \
                     `fpd explain` say where a job's files are",
                    escape_path(from)
                );
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_two_absolute_folders_however_they_are_spelt() {
        for (text, from, to) in
            [("/a//b/./=/c/", "/a/b", "/c"), ("/k=v=/x=/y", "/k=v", "/x=/y"), ("/a=/", "/a", "/")]
        {
            let rule = parse(text.into()).unwrap();
            assert_eq!([rule.from.as_os_str(), rule.to.as_os_str()], [from, to]);
        }
        for text in ["", "/a", "/a=", "=/b", "a=/b", "/a=b", "/a:/b", "/a/../b=/c", "~/a=/b"] {
            assert!(parse(text.into()).is_err(), "{text}");
        }
    }
}
