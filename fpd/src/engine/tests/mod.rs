//! The engine on made-up events. Tests with real probes are in the crate's `tests` folder.

mod boot;
mod bounds;
mod changes;
mod displaced;
mod exchange;
mod images;
mod jobs;
mod large;
mod learning;
mod month;
mod moves;
mod planning;
mod retention;
mod routine;
mod servers;
mod sleep;
mod stored;
mod tenants;

use super::*;
use crate::clock::{Date, Moment, SECOND};
use crate::daemon::config::Config;
use crate::trace::{Comm, Command, File, Flags, PAGE, Touch};
use model::Stamp;

const DAY: u64 = 86_400 * SECOND;

/// An engine, with a clock and what it has put out.
struct World {
    engine: Engine,
    now: u64,
    last_pid: u32,
    uid: u32,
    /// The working folder of the next commands.
    folder: String,
    out: Vec<Action>,
}

/// A file of 1000 pages, all of whose touches are reported.
fn file(path: &str) -> File {
    let ino = digest(&[path.as_bytes()]).into();
    File {
        dev: 1,
        ino,
        size: 1000 * PAGE,
        mtime: 1,
        flags: Flags::TOUCHES,
        ..File::named(path.as_bytes())
    }
}

fn flagged(path: &str, flags: Flags) -> File {
    File { flags, ..file(path) }
}

/// The same with another length.
fn sized(path: &str, pages: u32) -> File {
    File { size: u64::from(pages) * PAGE, ..file(path) }
}

/// A file that the argument `word` named.
fn input(file: File, word: &str) -> File {
    File { argument: Some(argument(word)), ..file }
}

fn argument(word: &str) -> u8 {
    digest(&[word.as_bytes()]).to_be_bytes()[0]
}

/// A name with letters for its digits, which does not look like a version.
fn letters(name: &str) -> String {
    let letter = |digit: u32| char::from(b'a' + digit as u8);
    name.chars().filter(|&c| c != '/').map(|c| c.to_digit(10).map_or(c, letter)).collect()
}

/// `/lib/0`, `/lib/1` and so on.
fn numbered(folder: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{folder}/{number}")).collect()
}

impl World {
    fn new(config: &str) -> Self {
        let engine = Engine::new(Config::parse(config).unwrap().settings());
        Self {
            engine,
            now: 1_800_000_000 * SECOND,
            last_pid: 0,
            uid: 1000,
            folder: "/home/ann".into(),
            out: Vec::new(),
        }
    }

    fn send(&mut self, pid: u32, op: Op) {
        self.now += 1000;
        let comm = match &op {
            Op::Exec(program) => Comm::new(crate::text::base_name(&program.path)),
            _ => Comm::default(),
        };
        self.engine.handle(&Event { ts: self.now, pid, uid: self.uid, comm, op }, &mut self.out);
    }

    /// Starts a new process, and forgets what was put out before.
    fn exec(&mut self, program: &str) -> u32 {
        self.out.clear();
        self.last_pid += 1;
        self.send(self.last_pid, Op::Exec(file(program)));
        self.last_pid
    }

    /// The same for a command line, whose first word is the program.
    fn start(&mut self, line: &str) -> u32 {
        self.start_as(file(line.split(' ').next().unwrap()), line)
    }

    fn start_as(&mut self, program: File, line: &str) -> u32 {
        self.out.clear();
        self.last_pid += 1;
        let arguments = line.split(' ').map(argument).collect();
        self.send(
            self.last_pid,
            Op::Command(Command {
                folder: self.folder.as_bytes().into(),
                arguments,
                ..Command::default()
            }),
        );
        self.send(self.last_pid, Op::Exec(program));
        self.last_pid
    }

    /// A whole launch of a command line, which reads the first page of each file.
    fn run(&mut self, line: &str, paths: &[impl AsRef<str>]) {
        let pid = self.start(line);
        self.read(pid, paths);
        self.exit(pid);
    }

    /// Some seconds pass after it.
    fn exit(&mut self, pid: u32) {
        self.send(pid, Op::Exit);
        self.now += 5 * SECOND;
    }

    fn read_range(&mut self, pid: u32, file: File, pages: std::ops::Range<u32>) {
        let touch =
            Touch { dev: file.dev, ino: file.ino, first: pages.start, count: pages.len() as u32 };
        self.send(pid, Op::Open(file));
        self.send(pid, Op::Touch(touch));
    }

    /// Ends every launch unlearned. An exit would be taken for a launch that reads no more.
    fn discard_launches(&mut self) {
        self.engine.live = Live::default();
    }

    /// The pages that workers would read of a file that looks like this now.
    fn read_ahead(&self, file: &File) -> PageSet {
        let mut all = PageSet::default();
        for request in self.requests().filter(|request| request.path == file.path) {
            all.add(&request.need.pages_of(file.size, file.mtime));
        }
        all
    }

    /// The paths under `folder` that were requested and not cancelled afterwards.
    fn standing(&self, folder: &str) -> Vec<String> {
        let mut standing: Vec<&Request> = Vec::new();
        for action in &self.out {
            match action {
                Action::Fetch(batch) => standing.extend(&batch.requests),
                Action::Cancel { keys, .. } => standing.retain(|it| !keys.contains(&it.key)),
                _ => {}
            }
        }
        let paths = standing.iter().map(|it| String::from_utf8_lossy(&it.path).into_owned());
        paths.filter(|path| path.starts_with(folder)).collect()
    }

    fn job_names(&self) -> Vec<String> {
        self.engine.model.jobs.iter().map(|job| crate::text::escape(&job.summary.name)).collect()
    }

    /// What idle time would request. It forgets what was put out before.
    fn warm_idle(&mut self, bytes: u64) {
        let likely = self.engine.likely_launches(Moment::from_nanos(self.now), bytes);
        let ids: Vec<JobId> = likely.into_iter().map(|(id, _)| id).collect();
        self.out =
            self.engine.warm(&ids, Purpose::Idle, bytes).into_iter().map(Action::Fetch).collect();
    }

    fn spawn(&mut self, parent: u32, program: &str) -> u32 {
        self.last_pid += 1;
        self.send(parent, Op::Fork { child: self.last_pid });
        self.send(self.last_pid, Op::Exec(file(program)));
        self.last_pid
    }

    fn read_pages(&mut self, pid: u32, file: File, pages: &[u32]) {
        let dev = file.dev;
        let ino = file.ino;
        self.send(pid, Op::Open(file));
        for &first in pages {
            self.send(pid, Op::Touch(Touch { dev, ino, first, count: 1 }));
        }
    }

    fn read(&mut self, pid: u32, paths: &[impl AsRef<str>]) {
        paths.iter().for_each(|path| self.read_pages(pid, file(path.as_ref()), &[0]));
    }

    fn launch(&mut self, program: &str, paths: &[impl AsRef<str>]) {
        let pid = self.exec(program);
        self.read(pid, paths);
        self.send(pid, Op::Exit);
    }

    fn requests(&self) -> impl Iterator<Item = &Request> {
        self.out.iter().flat_map(|action| {
            if let Action::Fetch(batch) = action { batch.requests.as_slice() } else { &[] }
        })
    }

    /// The paths under `folder` that were requested, in order and each once.
    fn requested(&self, folder: &str) -> Vec<String> {
        let mut seen = std::collections::HashSet::new();
        let paths = self.requests().map(|it| String::from_utf8_lossy(&it.path).into_owned());
        paths.filter(|path| path.starts_with(folder) && seen.insert(path.clone())).collect()
    }

    fn pages(&self, path: &str) -> Vec<u32> {
        let mut all = PageSet::default();
        for request in self.requests().filter(|request| *request.path == *path.as_bytes()) {
            if let Need::Pages { pages, .. } = &request.need {
                all.add(pages);
            }
        }
        all.ranges().iter().flat_map(|range| range.start..range.end).collect()
    }

    fn predicted(&self) -> Vec<String> {
        let path = |action: &Action| match action {
            Action::Tell(_, Decision::Prediction { path, .. }) => {
                Some(String::from_utf8_lossy(path).into_owned())
            }
            _ => None,
        };
        self.out.iter().filter_map(path).collect()
    }

    fn knows(&self, program: &str) -> bool {
        !self.engine.select(&Selection { programs: vec![program.into()], uid: None }).is_empty()
    }
}
