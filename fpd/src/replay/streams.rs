//! Turns events into streams of references: the system's, and one for each process.

use std::sync::Arc;

use anyhow::Result;
use foldhash::HashMap;

use super::Scoring;
use super::paths::Paths;
use crate::predict::{Context, FileId, History, ProgramId, Stream};
use crate::trace::{Event, Op};

/// The most live processes. Some traces show no exits, so at the limit the idler half is dropped.
const MAX_PROCESSES: usize = 1 << 15;

/// The most paths that are known by their address.
const MAX_PINNED: usize = 1 << 16;

/// A live process's place in the table. Places are used again.
pub type Slot = usize;

pub enum Step {
    Reference(Reference),
    Fork { parent: Slot, child: Slot },
    Nothing,
}

pub struct Reference {
    pub file: FileId,
    slot: Slot,
    uid: u32,
    exec: bool,
}

/// Where the streams stand, for the process of one reference.
pub struct View<'a> {
    pub slot: Slot,
    pub program: Option<ProgramId>,
    uid: u32,
    system: &'a History,
    process: &'a History,
}

impl View<'_> {
    #[inline]
    pub fn context(&self, stream: Stream) -> Context<'_> {
        let history = if stream == Stream::System { self.system } else { self.process };
        Context { history, program: self.program, uid: self.uid }
    }

    /// The stream whose previous reference a prediction is scored from.
    #[inline]
    pub fn scored(&self, scoring: Scoring) -> Context<'_> {
        self.context(if scoring == Scoring::System { Stream::System } else { Stream::Process })
    }
}

#[derive(Clone, Default)]
struct Process {
    history: History,
    program: Option<ProgramId>,
    /// Whether `program` is a path from the trace, or only stands for the latest `comm`.
    executed: bool,
    /// The number of its latest event.
    active: u64,
}

#[derive(Default)]
pub struct Streams {
    /// How many distinct files were referenced, and how many processes seen.
    pub files: u64,
    pub processes: u64,
    pub paths: Paths,
    /// Ids by the address of a path. `pinned` keeps those addresses from being used again.
    addresses: HashMap<usize, FileId>,
    pinned: Vec<Arc<[u8]>>,
    referenced: Vec<bool>,
    system: History,
    slots: HashMap<u32, Slot>,
    table: Vec<Process>,
    free: Vec<Slot>,
    /// The number of the current event, and of the latest that told of a gap.
    clock: u64,
    gap: u64,
}

impl Streams {
    #[inline]
    pub fn follow(&mut self, event: &Event) -> Result<Step> {
        self.clock += 1;
        match &event.op {
            Op::Open(file) | Op::Exec(file) => {
                let file = self.intern_shared(&file.path)?;
                self.files +=
                    u64::from(!std::mem::replace(&mut self.referenced[file.0 as usize], true));
                let slot = self.slot(event.pid);
                if !self.table[slot].executed {
                    let comm = event.comm.as_bytes();
                    let named = (!comm.is_empty()).then(|| self.intern(comm)).transpose()?;
                    self.table[slot].program = named.map(ProgramId);
                }
                let exec = matches!(event.op, Op::Exec(_));
                return Ok(Step::Reference(Reference { file, slot, uid: event.uid, exec }));
            }
            Op::Running(file) => {
                let program = self.intern(&file.path)?;
                let slot = self.slot(event.pid);
                self.table[slot].run(program);
            }
            &Op::Fork { child } if child != event.pid => {
                self.exit(child);
                let parent = self.slot(event.pid);
                let child = self.slot(child);
                self.table[child] = self.table[parent].clone();
                return Ok(Step::Fork { parent, child });
            }
            Op::Exit => self.exit(event.pid),
            Op::Lost { .. } | Op::Probes { .. } => {
                (self.system, self.gap) = (History::default(), self.clock)
            }
            Op::Boot { .. } => {
                self.system = History::default();
                (self.slots, self.table, self.free) = Default::default();
            }
            _ => {}
        }
        Ok(Step::Nothing)
    }

    #[inline]
    pub fn view(&self, reference: &Reference) -> View<'_> {
        let Reference { slot, uid, .. } = *reference;
        let process = &self.table[slot];
        View {
            slot,
            uid,
            program: process.program,
            system: &self.system,
            process: &process.history,
        }
    }

    /// Makes the reference part of the past.
    #[inline]
    pub fn advance(&mut self, reference: &Reference) {
        let process = &mut self.table[reference.slot];
        self.system.push(reference.file);
        process.history.push(reference.file);
        if reference.exec {
            process.run(reference.file);
        }
    }

    /// A native trace gives out one allocation for each path, which spares hashing its bytes.
    #[inline]
    fn intern_shared(&mut self, path: &Arc<[u8]>) -> Result<FileId> {
        let address = Arc::as_ptr(path).addr();
        if let Some(&id) = self.addresses.get(&address) {
            return Ok(id);
        }
        let id = self.intern(path)?;
        if Arc::strong_count(path) > 1 {
            // No more than the files, so that memory does not grow with the trace.
            if self.pinned.len() >= MAX_PINNED.min(self.paths.len()) {
                self.addresses.clear();
                self.pinned.clear();
            }
            self.addresses.insert(address, id);
            self.pinned.push(path.clone());
        }
        Ok(id)
    }

    #[inline]
    fn intern(&mut self, path: &[u8]) -> Result<FileId> {
        let id = self.paths.intern(path)?;
        self.referenced.resize(self.paths.len(), false);
        Ok(id)
    }

    #[inline]
    fn slot(&mut self, pid: u32) -> Slot {
        let slot = self.slots.get(&pid).copied().unwrap_or_else(|| self.admit(pid));
        let process = &mut self.table[slot];
        if process.active < self.gap {
            process.history = History::default();
        }
        process.active = self.clock;
        slot
    }

    fn admit(&mut self, pid: u32) -> Slot {
        if self.slots.len() == MAX_PROCESSES {
            let mut live: Vec<_> =
                self.slots.iter().map(|(&pid, &slot)| (self.table[slot].active, pid)).collect();
            live.sort_unstable();
            live[..MAX_PROCESSES / 2].iter().for_each(|&(_, pid)| self.exit(pid));
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.table.push(Process::default());
            self.table.len() - 1
        });
        self.table[slot] = Process::default();
        self.slots.insert(pid, slot);
        self.processes += 1;
        slot
    }

    fn exit(&mut self, pid: u32) {
        self.free.extend(self.slots.remove(&pid));
    }
}

impl Process {
    fn run(&mut self, program: FileId) {
        (self.program, self.executed) = (Some(ProgramId(program)), true);
    }
}
