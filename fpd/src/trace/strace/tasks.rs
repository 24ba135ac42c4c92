//! Follows threads, working folders and descriptors, and turns calls into events.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use hashlink::LruCache;

use super::call::{At, Call};
use super::join::Record;
use crate::trace::formats::{self, MAX_PROCESSES, Skip};
use crate::trace::scan::resolve;
use crate::trace::{Event, File, Flags, Op};

/// The pid given to a first process that the trace never names.
const NAMELESS: u32 = 1;

/// The most descriptors whose paths are kept for one process.
const MAX_DESCRIPTORS: usize = 1024;

#[derive(Clone, Copy)]
struct Task {
    pid: u32,
    exiting: bool,
}

#[derive(Clone, Default)]
struct Process {
    uid: u32,
    /// Empty until the trace shows it.
    folder: Arc<[u8]>,
    /// Shared with the parent until either changes it.
    descriptors: Arc<HashMap<u32, Arc<[u8]>>>,
}

pub struct Tasks {
    pub events: VecDeque<Event>,
    tasks: LruCache<u32, Task>,
    processes: LruCache<u32, Process>,
    /// The task that lines without a pid belong to.
    first: Option<u32>,
    /// Whether its real pid is still unknown, and whether events have gone out without it.
    nameless: bool,
    delivered: bool,
    /// Whether the trace tells of new tasks. Only then can an unannounced one be the first.
    announces: bool,
    /// Tasks that strace has announced, and that have made no call yet.
    announced: LruCache<u32, ()>,
    fault: Option<Skip>,
}

impl Default for Tasks {
    fn default() -> Self {
        Self {
            events: VecDeque::new(),
            tasks: LruCache::new(MAX_PROCESSES),
            processes: LruCache::new(MAX_PROCESSES),
            first: None,
            nameless: false,
            delivered: false,
            announces: false,
            announced: LruCache::new(MAX_PROCESSES),
            fault: None,
        }
    }
}

impl Tasks {
    pub fn is_known(&self, tid: u32) -> bool {
        self.tasks.contains_key(&tid)
    }

    pub fn is_running(&self, tid: u32) -> bool {
        self.tasks.peek(&tid).is_some_and(|task| !task.exiting)
    }

    /// Whether the events so far may yet learn their pid.
    pub fn first_is_nameless(&self) -> bool {
        self.nameless && !self.delivered
    }

    pub fn deliver(&mut self, events: &mut VecDeque<Event>) {
        self.delivered |= !self.events.is_empty();
        events.append(&mut self.events);
    }

    pub fn take_fault(&mut self) -> Result<(), Skip> {
        self.fault.take().map_or(Ok(()), Err)
    }

    pub fn apply(&mut self, record: Record) {
        if let Call::Attached(tid) = record.call {
            // `strace -p` announces the first task too.
            self.first.get_or_insert(tid);
            self.announces = true;
            self.announced.insert(tid, ());
            return;
        }
        self.announces |= matches!(record.call, Call::First);
        let tid = self.identify(record.tid, matches!(record.call, Call::Gone));
        let pid = self.tasks.get(&tid).map_or(tid, |task| task.pid);
        self.tasks.insert(tid, Task { pid, exiting: matches!(record.call, Call::Exiting) });
        match self.op(tid, pid, record.call) {
            Ok(Some(op)) => {
                let uid = self.process(pid).uid;
                if op == Op::Exit {
                    self.processes.remove(&pid);
                }
                self.events.push_back(Event { ts: record.ts, pid, uid, comm: record.comm, op });
            }
            Ok(None) => {}
            Err(fault) => self.fault = Some(fault),
        }
    }

    /// Whose line is it?
    fn identify(&mut self, tid: Option<u32>, gone: bool) -> u32 {
        match (tid, self.first) {
            (Some(tid), _) => {
                let announced = self.announced.remove(&tid).is_some();
                if self.nameless && self.announces && !announced && !self.is_known(tid) {
                    self.name_first(tid);
                }
                tid
            }
            (None, None) if self.tasks.is_empty() => {
                (self.first, self.nameless) = (Some(NAMELESS), true);
                NAMELESS
            }
            (None, Some(first)) if self.is_running(first) || gone && self.is_known(first) => first,
            // A line has no pid when its task is the only one left.
            (None, first) => {
                let left = self.tasks.iter().rev().take(16).find(|(_, task)| gone || !task.exiting);
                *self.first.insert(left.map_or(first.unwrap_or(NAMELESS), |(&tid, _)| tid))
            }
        }
    }

    fn name_first(&mut self, tid: u32) {
        (self.first, self.nameless) = (Some(tid), false);
        self.tasks.remove(&NAMELESS);
        let pid = if self.delivered { NAMELESS } else { tid };
        let pids = self.events.iter_mut().map(|event| &mut event.pid);
        for old in pids.chain(self.tasks.iter_mut().map(|(_, task)| &mut task.pid)) {
            if *old == NAMELESS {
                *old = pid;
            }
        }
        self.tasks.insert(tid, Task { pid, exiting: false });
        let process = self.processes.remove(&NAMELESS).unwrap_or_default();
        self.processes.insert(pid, process);
    }

    fn process(&mut self, pid: u32) -> &mut Process {
        if !self.processes.contains_key(&pid) {
            self.processes.insert(pid, Process::default());
        }
        self.processes.get_mut(&pid).expect("it was just inserted")
    }

    fn op(&mut self, tid: u32, pid: u32, call: Call) -> Result<Option<Op>, Skip> {
        let process = self.process(pid);
        match call {
            Call::Open { at, path, flags, fd } => {
                let mut file = process.file(at, &path)?;
                file.flags |= flags;
                process.set_descriptor(fd, Some(file.path.clone()));
                return Ok(Some(Op::Open(file)));
            }
            Call::Exec { at, path } => return Ok(Some(Op::Exec(process.file(at, &path)?))),
            Call::Chdir { at, path } => process.folder = process.file(at, &path)?.path,
            Call::Dup { from, to } => {
                process.set_descriptor(to, process.descriptors.get(&from).cloned())
            }
            Call::Close { fd } => process.set_descriptor(fd, None),
            Call::SetUid(uid) => process.uid = uid,
            Call::Clone { child, thread } => {
                let copy = process.clone();
                self.announces = true;
                self.tasks
                    .insert(child, Task { pid: if thread { pid } else { child }, exiting: false });
                if !thread {
                    self.processes.insert(child, copy);
                    return Ok(Some(Op::Fork { child }));
                }
            }
            Call::Gone => {
                self.tasks.remove(&tid);
                let first = self.first == Some(tid);
                self.nameless &= !first;
                // The kernel reports a leader's end after that of its threads.
                return Ok((tid == pid || first && pid == NAMELESS).then_some(Op::Exit));
            }
            Call::Replaced(thread) => drop(self.tasks.remove(&thread)),
            Call::Exiting | Call::Attached(_) | Call::First => {}
        }
        Ok(None)
    }
}

impl Process {
    fn file(&mut self, at: At, path: &[u8]) -> Result<File, Skip> {
        // Without `fchdir` in the trace, only `-y` shows that the folder changed.
        if let At { fd: None, path: Some(folder) } = &at
            && *self.folder != **folder
        {
            self.folder = formats::file(folder)?.path;
        }
        let base = match at.fd {
            None => Some(&*self.folder),
            Some(fd) => at.path.as_deref().or_else(|| Some(self.descriptors.get(&fd)?)),
        };
        let mut file = formats::file(&resolve(base.unwrap_or_default(), path))?;
        file.flags.set(Flags::PARTIAL, !file.path.starts_with(b"/"));
        Ok(file)
    }

    fn set_descriptor(&mut self, fd: u32, path: Option<Arc<[u8]>>) {
        let known = self.descriptors.contains_key(&fd);
        match path {
            Some(path) if known || self.descriptors.len() < MAX_DESCRIPTORS => {
                Arc::make_mut(&mut self.descriptors).insert(fd, path);
            }
            None if known => drop(Arc::make_mut(&mut self.descriptors).remove(&fd)),
            _ => {}
        }
    }
}
