//! Sorts a trace's events into launches, each with its processes, its waits and fpd's reads.
//!
//! A launch is a process from an exec on, with all its descendants.

use std::mem::take;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::trace::{Cause, Event, File, Op, Wait};

/// Processes, files, waits and reads that are kept, all together. Each takes about 100 bytes.
pub const MAX_ITEMS: usize = 4 << 20;

pub type Path = Arc<[u8]>;

/// Times are on the clock of events.
#[derive(Default)]
pub struct Launch {
    pub start: u64,
    pub end: u64,
    /// The one that it began with comes first.
    pub processes: Vec<Process>,
    pub waits: Vec<Span>,
    pub prefetches: Vec<Prefetch>,
    /// Whether the probes slept for a part of it, so that waits may be missing.
    pub partly_unseen: bool,
}

pub struct Process {
    pub pid: u32,
    /// The last that it ran.
    pub program: Path,
    pub start: u64,
    /// None if it outlives the launch.
    pub end: Option<u64>,
}

/// One wait of one thread.
pub struct Span {
    pub start: u64,
    pub end: u64,
    pub pid: u32,
    pub thread: u32,
    pub cause: Cause,
    /// Empty if the trace does not tell.
    pub path: Path,
    pub missed_pages: u32,
    inode: (u64, u64),
}

pub struct Prefetch {
    pub at: u64,
    pub path: Path,
    pub bytes: u64,
    pub source: Arc<str>,
}

/// Where a running process is in [`Sorter::launches`].
#[derive(Clone, Copy)]
struct ProcessIndex {
    launch: usize,
    process: usize,
}

pub struct Sorter<F> {
    /// Whether an exec of this program, by a process of no launch, begins one.
    begins_launch: F,
    launches: Vec<Launch>,
    running: HashMap<u32, ProcessIndex>,
    /// Each process's latest waits, if they may be those of an `execve` that has yet to end.
    before_exec: HashMap<u32, Vec<Span>>,
    names: HashMap<(u64, u64), Path>,
    /// Each path is kept once.
    paths: HashSet<Path>,
    asleep: bool,
    items: usize,
    pub lost_events: u64,
}

impl<F: Fn(&[u8]) -> bool> Sorter<F> {
    pub fn new(begins_launch: F) -> Self {
        Self {
            begins_launch,
            launches: Vec::new(),
            running: HashMap::default(),
            before_exec: HashMap::default(),
            names: HashMap::default(),
            paths: HashSet::default(),
            asleep: false,
            items: 0,
            lost_events: 0,
        }
    }

    /// Once this holds, further events are left out.
    pub fn is_full(&self) -> bool {
        self.items >= MAX_ITEMS
    }

    pub fn add(&mut self, event: &Event) {
        if self.is_full() {
            return;
        }
        let &Event { ts, pid, .. } = event;
        match &event.op {
            Op::Exec(program) => self.exec(event, program),
            Op::Open(file) | Op::Load(file) | Op::Running(file) => {
                self.name(file);
                self.end_exec(pid, None);
            }
            Op::Fork { child } => self.fork(event, *child),
            Op::Wait(wait) => self.wait(event, wait),
            Op::Exit => self.end_exec(pid, None),
            Op::Probes { awake } => self.asleep = !awake,
            Op::Lost { count } => self.lost_events = self.lost_events.saturating_add(*count),
            _ => {}
        }
        let Some(&place) = self.running.get(&pid) else { return };
        if let Op::Prefetch(read) = &event.op {
            let (path, source) = (self.keep(&read.file.path), read.source.clone());
            let read = Prefetch { at: ts, path, bytes: read.bytes, source };
            self.launches[place.launch].prefetches.push(read);
            self.items += 1;
            return;
        }
        let launch = &mut self.launches[place.launch];
        launch.end = launch.end.max(ts);
        launch.partly_unseen |= self.asleep;
        if event.op == Op::Exit {
            launch.processes[place.process].end = Some(ts);
            self.running.remove(&pid);
        }
    }

    pub fn finish(mut self) -> Vec<Launch> {
        for pid in Vec::from_iter(self.before_exec.keys().copied()) {
            self.end_exec(pid, None);
        }
        self.launches
    }

    fn exec(&mut self, event: &Event, program: &File) {
        let path = self.name(program);
        if let Some(place) = self.running.get(&event.pid) {
            self.launches[place.launch].processes[place.process].program = path.clone();
        } else if (self.begins_launch)(&path) {
            let waits = self.before_exec.get(&event.pid).into_iter().flatten();
            let start = waits.map(|wait| wait.start).fold(event.ts, u64::min);
            self.launches.push(Launch { start, ..Launch::default() });
            let process = Process { pid: event.pid, program: path.clone(), start, end: None };
            self.join(self.launches.len() - 1, process);
        }
        self.end_exec(event.pid, Some(&path));
    }

    fn fork(&mut self, event: &Event, child: u32) {
        // The number may have been another's, whose exit was lost.
        self.end_exec(child, None);
        self.running.remove(&child);
        if let Some(&ProcessIndex { launch, process }) = self.running.get(&event.pid) {
            let program = self.launches[launch].processes[process].program.clone();
            self.join(launch, Process { pid: child, program, start: event.ts, end: None });
        }
    }

    fn join(&mut self, launch: usize, process: Process) {
        let processes = &mut self.launches[launch].processes;
        self.running.insert(process.pid, ProcessIndex { launch, process: processes.len() });
        processes.push(process);
        self.items += 1;
    }

    fn wait(&mut self, event: &Event, wait: &Wait) {
        let mut span = Span {
            start: event.ts.saturating_sub(wait.nanos),
            end: event.ts,
            pid: event.pid,
            thread: wait.thread,
            cause: wait.cause,
            path: self.keep(&wait.file.path),
            missed_pages: wait.missed_pages,
            inode: (wait.file.dev, wait.file.ino),
        };
        if span.path.is_empty()
            && let Some(path) = self.names.get(&span.inode)
        {
            span.path = path.clone();
        }
        self.items += 1;
        self.before_exec.entry(event.pid).or_default().push(span);
        // A process that reads a file of its own is not in an `execve`.
        if matches!(wait.cause, Cause::Read | Cause::List) {
            self.end_exec(event.pid, None);
        }
    }

    /// Gives a process's latest waits to its launch, now that it is known whether they led to a `program`.
    fn end_exec(&mut self, pid: u32, program: Option<&Path>) {
        let Some(mut waits) = self.before_exec.remove(&pid) else { return };
        let Some(place) = self.running.get(&pid) else {
            self.items -= waits.len();
            return;
        };
        for wait in waits.iter_mut().filter(|wait| wait.path.is_empty()) {
            if let Some(path) = self.names.get(&wait.inode).or(program) {
                wait.path = path.clone();
            }
        }
        self.launches[place.launch].waits.append(&mut waits);
    }

    /// Notes the file's path, for the waits that know only its inode.
    fn name(&mut self, file: &File) -> Path {
        let path = self.keep(&file.path);
        if file.ino != 0 && self.names.insert((file.dev, file.ino), path.clone()).is_none() {
            self.items += 1;
        }
        path
    }

    fn keep(&mut self, path: &Path) -> Path {
        if let Some(kept) = self.paths.get(path) {
            return kept.clone();
        }
        self.items += 1 + path.len() / 100;
        self.paths.insert(path.clone());
        path.clone()
    }
}

impl Launch {
    /// Makes `end` its end, and leaves out what lies outside of it.
    pub fn cut(&mut self, end: u64) {
        self.end = end.max(self.start);
        for wait in &mut self.waits {
            (wait.start, wait.end) = (wait.start.max(self.start), wait.end.min(self.end));
        }
        self.waits.retain(|wait| wait.start < wait.end);
        self.prefetches.retain(|read| read.at <= self.end);
        let mut is_first = true;
        self.processes.retain(|process| take(&mut is_first) || process.start <= self.end);
    }

    /// The seconds that each wait added to the launch. A moment in which several threads wait is
    /// shared equally among them, so the sum is the time in which any thread waited.
    pub fn shares(&self) -> Vec<f64> {
        let edges = self.waits.iter().enumerate();
        let edges = edges.flat_map(|(index, it)| [(it.start, true, index), (it.end, false, index)]);
        let mut edges: Vec<_> = edges.collect();
        edges.sort_unstable();
        let mut shares = vec![0.0; self.waits.len()];
        // What a wait would have been given by now, had it lasted from the start.
        let mut given = 0.0;
        let mut waiting = 0;
        let mut last = 0;
        for (time, begins, index) in edges {
            if waiting > 0 {
                given += seconds(time - last) / f64::from(waiting);
            }
            last = time;
            shares[index] += if begins { -given } else { given };
            waiting += if begins { 1 } else { -1 };
        }
        shares
    }
}

pub fn seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}
