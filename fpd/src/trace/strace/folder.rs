//! A folder of `strace -ff`: one file for each task, named `PREFIX.PID`.
//!
//! The files are merged by time. Where times are equal or missing, a child runs to its end right
//! after the call that made it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};

use super::call::Call;
use super::join::{Joiner, Record};
use super::tasks::Tasks;
use crate::trace::Event;
use crate::trace::input::{Input, Meter};
use crate::trace::lines::{Lines, Losses, excerpt};

pub struct Folder {
    /// The size of all its traces, in bytes.
    pub length: u64,
    meter: Arc<Meter>,
    /// Files that no other's `clone` leads to, by their first time. The earliest is last.
    roots: Vec<(u64, u32, PathBuf)>,
    /// Files that wait for their parent's `clone`.
    unborn: HashMap<u32, PathBuf>,
    /// Started files with their next record, by its time and then the latest started first.
    running: BTreeMap<(u64, Reverse<usize>), (Record, Box<Member>)>,
    started: usize,
    tasks: Tasks,
    losses: Losses,
    other_files: Vec<String>,
}

/// One task's file.
struct Member {
    tid: u32,
    name: String,
    lines: Lines,
    joiner: Joiner,
}

impl Member {
    fn open(tid: u32, path: &Path, ts: u64, meter: &Arc<Meter>) -> Result<Box<Self>> {
        let name = name(path);
        let input = Input::unpack(Reopened { path: path.into(), offset: 0 }, meter);
        let lines = input.and_then(Lines::new).with_context(|| name.clone())?;
        let mut joiner = Joiner::default();
        (joiner.ts, joiner.absolute_only) = (ts, true);
        Ok(Box::new(Self { tid, name, lines, joiner }))
    }

    fn next(&mut self) -> Result<Option<Record>> {
        while self.joiner.records.is_empty()
            && self.lines.advance().with_context(|| self.name.clone())?
        {
            if let Err(reason) = self.joiner.line(self.lines.current(), self.lines.whole) {
                self.lines.skip(reason);
            }
        }
        Ok(self.joiner.records.pop_front().map(|record| Record { tid: Some(self.tid), ..record }))
    }
}

/// Holds no descriptor between reads: thousands of tasks may be alive at once.
struct Reopened {
    path: PathBuf,
    offset: u64,
}

impl Read for Reopened {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = std::fs::File::open(&self.path)?.read_at(buffer, self.offset)?;
        self.offset += length as u64;
        Ok(length)
    }
}

fn name(path: &Path) -> String {
    excerpt(path.file_name().unwrap_or_default().as_encoded_bytes())
}

fn tid(path: &Path) -> Option<u32> {
    let name = path.file_name()?.to_string_lossy();
    let name = name.strip_suffix(".gz").or(name.strip_suffix(".zst")).unwrap_or(&name);
    name.rsplit_once('.')?.1.parse().ok().filter(|_| path.is_file())
}

impl Folder {
    /// Reads every file once, to find those that have no parent.
    pub fn open(path: &Path, meter: &Arc<Meter>) -> Result<Self> {
        let mut paths =
            path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        paths.sort();
        let mut members = Vec::new();
        let mut other_files = Vec::new();
        let mut children = HashSet::default();
        let scanned = Arc::<Meter>::default();
        for path in paths {
            let Some(tid) = tid(&path) else {
                other_files.push(name(&path));
                continue;
            };
            let mut member = Member::open(tid, &path, 0, &scanned)?;
            let mut start = None;
            while let Some(record) = member.next()? {
                start.get_or_insert(record.ts);
                if let Call::Clone { child, .. } = record.call {
                    children.insert(child);
                }
            }
            members.push((start.unwrap_or(0), tid, path));
        }
        ensure!(
            !members.is_empty(),
            "it is a folder, but has none of the NAME.PID files that `strace -ff -o NAME` writes"
        );
        let (unborn, mut roots): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|(_, tid, _)| children.remove(tid));
        roots.sort_by(|a, b| b.cmp(a));
        Ok(Self {
            length: scanned.bytes(),
            meter: meter.clone(),
            roots,
            unborn: unborn.into_iter().map(|(_, tid, path)| (tid, path)).collect(),
            running: BTreeMap::new(),
            started: 0,
            tasks: Tasks::default(),
            losses: Losses::default(),
            other_files,
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.losses.warnings();
        if let Some(first) = self.other_files.first() {
            let count = self.other_files.len();
            warnings.push(format!(
                "left out {count} of the folder's entries, not named NAME.PID; the first is {first}"
            ));
        }
        warnings
    }

    pub fn next(&mut self) -> Result<Option<Event>> {
        while self.tasks.events.is_empty() {
            let now = self.running.first_key_value().map(|(&(ts, _), _)| ts);
            if let Some((ts, tid, path)) =
                self.roots.pop_if(|(ts, ..)| now.is_none_or(|now| *ts < now))
            {
                self.start(tid, &path, ts)?;
            } else if let Some(((ts, order), (record, mut member))) = self.running.pop_first() {
                if let Call::Clone { child, .. } = record.call
                    && let Some(path) = self.unborn.remove(&child)
                {
                    self.start(child, &path, ts)?;
                }
                self.tasks.apply(record);
                if let Err(reason) = self.tasks.take_fault() {
                    member.lines.skip(reason);
                }
                self.queue(member, order)?;
            } else if self.unborn.is_empty() {
                return Ok(None);
            } else {
                // With reused pids, files can name each other as children.
                self.roots = self.unborn.drain().map(|(tid, path)| (0, tid, path)).collect();
                self.roots.sort_by(|a, b| b.cmp(a));
            }
        }
        Ok(self.tasks.events.pop_front())
    }

    fn start(&mut self, tid: u32, path: &Path, ts: u64) -> Result<()> {
        self.started += 1;
        self.queue(Member::open(tid, path, ts, &self.meter)?, Reverse(self.started))
    }

    fn queue(&mut self, mut member: Box<Member>, order: Reverse<usize>) -> Result<()> {
        match member.next()? {
            Some(record) => drop(self.running.insert((record.ts, order), (record, member))),
            None => self.losses.add(&member.lines.losses, &member.name),
        }
        Ok(())
    }
}
