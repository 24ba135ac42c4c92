//! `--map FROM=TO`: writes a job's paths as they are on another machine.

use anyhow::{Result, ensure};

use crate::engine::model::snapshot::SavedEntry;
use crate::engine::model::{SavedJob, digest};
use crate::engine::settings::is_under;
use crate::text::{base_name, escape, unescape};
use crate::trace::{Comm, MAX_PATH};

#[derive(Default)]
pub struct PathMap(Vec<Rule>);

/// Its folders are absolute, and have no slash at the end. So `/` is empty.
struct Rule {
    from: Vec<u8>,
    to: Vec<u8>,
    used: bool,
}

/// How an argument spelt the path of a file that it named, as far as its digest tells.
enum Spelling {
    /// With the digest that it has once it is mapped.
    Absolute(u8),
    Relative,
    /// Such as `--chdir=/build`. Its digest on the other machine cannot be worked out.
    Unknown,
}

impl PathMap {
    pub fn add(&mut self, from: &[u8], to: &[u8]) {
        let [from, to] = [from, to].map(|it| it.strip_suffix(b"/").unwrap_or(it).to_vec());
        self.0.push(Rule { from, to, used: false });
    }

    /// Whether the rule for this folder has changed any path.
    pub fn has_used(&self, from: &[u8]) -> bool {
        let from = from.strip_suffix(b"/").unwrap_or(from);
        self.0.iter().any(|rule| rule.used && rule.from == from)
    }

    /// The deepest folder that holds the path decides, and a path is mapped only once.
    fn path(&mut self, path: &[u8]) -> Option<Vec<u8>> {
        let holds = |rule: &&mut Rule| path.starts_with(b"/") && is_under(path, &rule.from);
        let rule = self.0.iter_mut().filter(holds).max_by_key(|rule| rule.from.len())?;
        rule.used = true;
        let mapped = [&rule.to[..], &path[rule.from.len()..]].concat();
        Some(if mapped.is_empty() { b"/".into() } else { mapped })
    }

    fn rewrite(&mut self, escaped: &mut String) -> Result<()> {
        if let Some(path) = self.path(&unescape(escaped)) {
            ensure!(path.len() <= MAX_PATH, "--map makes a path longer than {MAX_PATH} bytes");
            *escaped = escape(&path);
        }
        Ok(())
    }

    pub fn apply(&mut self, mut job: SavedJob) -> Result<SavedJob> {
        if self.0.is_empty() {
            return Ok(job);
        }
        self.map_arguments(&mut job);
        let comm = |program: &str| escape(Comm::new(base_name(&unescape(program))).as_bytes());
        let named_after_program = job.comm == comm(&job.program);
        self.rewrite(&mut job.program)?;
        if named_after_program {
            job.comm = comm(&job.program);
        }
        self.rewrite(&mut job.folder)?;
        job.entries.iter_mut().try_for_each(|entry| self.rewrite(&mut entry.path))?;
        Ok(job)
    }

    /// A file that an argument named is expected only with that argument, whose text may hold the
    /// old folder. An argument that cannot be rewritten is dropped, and its files are always expected.
    fn map_arguments(&mut self, job: &mut SavedJob) {
        let mut changes: [Option<Spelling>; 256] = std::array::from_fn(|_| None);
        for SavedEntry { path, argument, .. } in &job.entries {
            let Some(argument) = *argument else { continue };
            let (path, change) = (unescape(path), &mut changes[usize::from(argument)]);
            if change.is_none() && self.path(&path).is_some() {
                *change = Some(self.spelling(&path, &unescape(&job.folder), argument));
            }
        }
        let mapped = |argument: u8| match changes[usize::from(argument)] {
            Some(Spelling::Absolute(mapped)) => Some(mapped),
            Some(Spelling::Relative) | None => Some(argument),
            Some(Spelling::Unknown) => None,
        };
        job.entries.iter_mut().for_each(|it| it.argument = it.argument.and_then(mapped));
        job.arguments.0.retain(|it| mapped(it.digest).map(|digest| it.digest = digest).is_some());
    }

    fn spelling(&mut self, path: &[u8], folder: &[u8], argument: u8) -> Spelling {
        let digest_of = |parts: [&[u8]; 3]| digest(&parts).to_be_bytes()[0];
        // The argument named the file or a folder above it, perhaps with a slash at the end.
        let above = memchr::memrchr_iter(b'/', path).map(|at| &path[..at]);
        let named = std::iter::once(path).chain(above).filter(|it| !it.is_empty());
        for (text, end) in named.flat_map(|text| [(text, &b""[..]), (text, &b"/"[..])]) {
            if digest_of([b"", text, end]) == argument
                && let Some(mapped) = self.path(text)
            {
                return Spelling::Absolute(digest_of([b"", &mapped, end]));
            }
            if !folder.is_empty() && is_under(text, folder) {
                let relative = text.get(folder.len() + 1..).unwrap_or(b".");
                let starts: [&[u8]; 2] = [b"", b"./"];
                if starts.iter().any(|start| digest_of([start, relative, end]) == argument) {
                    return Spelling::Relative;
                }
            }
        }
        Spelling::Unknown
    }
}
