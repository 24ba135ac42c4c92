//! The engine on made-up events. Tests with real probes are in the crate's `tests` folder.

mod bounds;
mod learning;
mod planning;
mod routine;
mod stored;

use super::*;
use crate::daemon::config::Config;
use crate::trace::{Comm, Flags, PAGE};

/// An engine, with a clock and what it has put out.
struct World {
    engine: Engine,
    now: u64,
    last_pid: u32,
    uid: u32,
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

/// `/lib/0`, `/lib/1` and so on.
fn numbered(folder: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{folder}/{number}")).collect()
}

impl World {
    fn new(config: &str) -> Self {
        let engine = Engine::new(Config::parse(config).unwrap().settings());
        Self { engine, now: 1_800_000_000 * SECOND, last_pid: 0, uid: 1000, out: Vec::new() }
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

    fn spawn(&mut self, parent: u32, program: &str) -> u32 {
        self.last_pid += 1;
        self.send(parent, Op::Fork { child: self.last_pid });
        self.send(self.last_pid, Op::Exec(file(program)));
        self.last_pid
    }

    fn read_pages(&mut self, pid: u32, file: File, pages: &[u32]) {
        let (dev, ino) = (file.dev, file.ino);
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
        let mut paths = Vec::new();
        for path in
            self.requests().map(|request| String::from_utf8_lossy(&request.path).into_owned())
        {
            if path.starts_with(folder) && !paths.contains(&path) {
                paths.push(path);
            }
        }
        paths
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
