//! A trace as a script: what each process does in turn, and for how long it computes in between.
//!
//! A gap between two events of a process, less its recorded waits, is taken for CPU time. So a trace
//! from any disk, cold or warm, gives the same script.

use std::time::Duration;

use anyhow::{Result, ensure};
use foldhash::HashMap;

use super::files::{Files, NodeId};
use super::report::Assumptions;
use crate::clock::Moment;
use crate::engine::PageRange;
use crate::text::size;
use crate::trace::{Event, File, Flags, Op, PAGE};

/// What one simulation takes in.
pub const MAX_EVENTS: usize = 4_000_000;
const MAX_USED_BYTES: u64 = 256 << 30;
const LONGEST_NANOS: u64 = Duration::from_hours(3650 * 24).as_nanos() as u64;
/// Where a trace starts whose times are no dates.
const SOME_DATE: u64 = Duration::from_secs(1_700_000_000).as_nanos() as u64;

/// What stands in for the data that other tools' traces lack.
pub const ASSUMED_GAP: Duration = Duration::from_micros(100);
pub const ASSUMED_SIZE: u64 = 32 << 10;
pub const ASSUMED_HEAD: u64 = 2 << 20;

/// A fault maps up to 16 pages. A use of half as many, out of order, is taken for one.
const FAULT_PAGES: u32 = 8;

/// What a step needs from the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// The folders on the way, and the inode.
    Name(NodeId),
    /// Also the folder's entries, as a listing or a failed lookup needs them.
    Entries(NodeId),
    Pages(NodeId, PageRange),
    /// The process drops the file from the cache.
    Discard(NodeId),
}

impl Access {
    pub fn node(self) -> NodeId {
        let (Self::Name(node) | Self::Entries(node) | Self::Pages(node, _) | Self::Discard(node)) =
            self;
        node
    }
}

pub struct Step {
    pub event: Event,
    /// False for a read that is only assumed. The probes do not report it.
    pub is_recorded: bool,
    pub access: Option<Access>,
    /// The CPU time before it. It starts once the process's previous step and `after` are done.
    pub gap: Duration,
    /// The fork that made the process, the end of a child that it waited for, or for a process whose
    /// parent is not in the trace, the latest end before its start.
    pub after: Option<usize>,
    pub is_first: bool,
    pub next: Option<usize>,
}

pub struct Script {
    pub start: Moment,
    pub steps: Vec<Step>,
    pub files: Files,
    pub assumptions: Assumptions,
}

impl Script {
    /// There must be no more than [`MAX_EVENTS`].
    pub fn new(mut events: Vec<Event>) -> Result<Self> {
        let mut assumptions = Assumptions::default();
        events.retain(|event| match event.op {
            Op::Lost { .. } | Op::Probes { awake: false } => {
                assumptions.has_gaps = true;
                false
            }
            Op::Probes { .. } | Op::Tick | Op::Boot { .. } | Op::Prefetch(_) | Op::Cpu { .. } => {
                false
            }
            _ => true,
        });
        let start = put_in_order(&mut events, &mut assumptions);
        let files = list_files(&mut events, &mut assumptions);
        let mut writer = Writer {
            script: Self { start, steps: Vec::new(), files, assumptions },
            processes: HashMap::default(),
            opened: HashMap::default(),
            latest_end: None,
        };
        let last: HashMap<u32, usize> = events.iter().map(|event| event.pid).zip(0..).collect();
        for (index, event) in events.into_iter().enumerate() {
            let is_last = event.op == Op::Exit || last.get(&event.pid) == Some(&index);
            writer.add(event, is_last);
        }
        let bytes = |step: &Step| match step.access {
            Some(Access::Pages(_, pages)) => u64::from(pages.count()) * PAGE,
            _ => 0,
        };
        let used: u64 = writer.script.steps.iter().map(bytes).sum();
        ensure!(
            used <= MAX_USED_BYTES,
            "its processes read {}, and a simulation takes {}; replay a part of it",
            size(used),
            size(MAX_USED_BYTES)
        );
        Ok(writer.script)
    }

    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.steps.iter().filter(|step| step.is_recorded).map(|step| &step.event)
    }
}

/// Makes the times dates that never go back, and returns the first.
fn put_in_order(events: &mut [Event], assumptions: &mut Assumptions) -> Moment {
    let first = events.iter().map(|event| event.ts).find(|&ts| ts > 0).unwrap_or(0);
    let start = if (SOME_DATE / 2..SOME_DATE * 2).contains(&first) { first } else { SOME_DATE };
    assumptions.lacks_times = events.iter().all(|event| event.ts <= first);
    assumptions.lacks_waits = !events.iter().any(|event| match &event.op {
        Op::Exec(file) | Op::Open(file) => file.flags.is_watched(),
        op => matches!(op, Op::Wait(_)),
    });
    let mut latest = Moment::from_nanos(start);
    for event in events {
        let recorded = start + event.ts.saturating_sub(first).min(LONGEST_NANOS);
        event.ts = recorded.max(latest.as_nanos());
        latest = Moment::from_nanos(event.ts);
        latest += if assumptions.lacks_times { ASSUMED_GAP } else { Duration::ZERO };
    }
    Moment::from_nanos(start)
}

/// Also gives a size to each file that lacks one, and finds out how its pages are used.
fn list_files(events: &mut [Event], assumptions: &mut Assumptions) -> Files {
    let mut files = Files::default();
    let mut opened: HashMap<(u64, u64), (NodeId, u32)> = HashMap::default();
    for event in events {
        let is_program = !matches!(event.op, Op::Open(_));
        match &mut event.op {
            Op::Open(file) | Op::Exec(file) | Op::Load(file) => {
                let has_no_data = file.flags.intersects(Flags::DIRECTORY | Flags::TEMPORARY);
                if (file.size, file.dev, file.ino) == (0, 0, 0) && !has_no_data {
                    file.size = ASSUMED_SIZE;
                    assumptions.unsized_files.insert(files.add(file));
                }
                let id = files.add(file);
                files.nodes[id].is_mapped |= is_program;
                opened.insert((file.dev, file.ino), (id, 0));
            }
            Op::Touch(touch) => {
                let Some((id, read_to)) = opened.get_mut(&(touch.dev, touch.ino)) else { continue };
                let node = &mut files.nodes[*id];
                node.has_touches = true;
                let is_in_order = touch.first == 0 || touch.first.abs_diff(*read_to) <= 1;
                node.is_mapped |= !is_in_order && touch.count >= FAULT_PAGES;
                *read_to = touch.first.saturating_add(touch.count);
            }
            _ => {}
        }
    }
    files
}

#[derive(Default)]
struct Process {
    parent: Option<u32>,
    latest: Option<usize>,
    /// What its next step comes after, besides its own latest.
    after: Option<usize>,
    /// The recorded time up to which its life has been accounted for, and the CPU time in that since
    /// its latest step.
    accounted: u64,
    computed: u64,
    has_program: bool,
}

struct Writer {
    script: Script,
    processes: HashMap<u32, Process>,
    opened: HashMap<(u64, u64), NodeId>,
    /// The last step of the process that ended last, and its recorded time.
    latest_end: Option<(usize, u64)>,
}

impl Writer {
    fn add(&mut self, event: Event, is_last: bool) {
        let Event { pid, ts, uid, comm, .. } = event;
        let mut process = self.processes.remove(&pid).unwrap_or_else(|| Process {
            after: self.latest_end.map(|(step, _)| step),
            accounted: self.latest_end.map_or(self.script.start.as_nanos(), |(_, ts)| ts),
            ..Process::default()
        });
        let waited = if let Op::Wait(wait) = &event.op { wait.nanos } else { 0 };
        process.computed += ts.saturating_sub(process.accounted).saturating_sub(waited);
        process.accounted = ts;
        if matches!(event.op, Op::Open(_)) && !process.has_program {
            // The engine knows a process by its program.
            let program = File::named(&[b"/", comm.as_bytes(), b" (assumed)"].concat());
            self.push(&mut process, Event { ts, pid, uid, comm, op: Op::Exec(program) }, None);
            self.script.assumptions.processes_without_exec += 1;
        }
        process.has_program |= matches!(event.op, Op::Open(_) | Op::Exec(_) | Op::Running(_));
        let child = if let Op::Fork { child } = event.op { Some(child) } else { None };
        if !matches!(event.op, Op::Wait(_)) {
            let (access, assumed) = (self.access(&event.op), self.assumed_read(&event.op));
            self.push(&mut process, event, access);
            if assumed.is_some() {
                self.push(&mut process, Event { ts, pid, uid, comm, op: Op::Tick }, assumed);
            }
        }
        if let Some(child) = child {
            let Process { latest: after, has_program, .. } = process;
            let new = Process {
                parent: Some(pid),
                after,
                accounted: ts,
                has_program,
                ..Process::default()
            };
            self.processes.insert(child, new);
        }
        if !is_last {
            self.processes.insert(pid, process);
        } else if let Some(end) = process.latest {
            self.latest_end = Some((end, ts));
            // A parent that was silent until its child ended is taken to have waited for it.
            if let Some(parent) = process.parent.and_then(|pid| self.processes.get_mut(&pid))
                && parent.latest.is_some()
            {
                (parent.after, parent.accounted, parent.computed) = (Some(end), ts, 0);
            }
        }
    }

    fn push(&mut self, process: &mut Process, event: Event, access: Option<Access>) {
        let steps = &mut self.script.steps;
        let (index, previous) = (steps.len(), process.latest);
        previous.into_iter().for_each(|previous| steps[previous].next = Some(index));
        process.latest = Some(index);
        steps.push(Step {
            is_recorded: event.op != Op::Tick,
            event,
            access,
            gap: Duration::from_nanos(std::mem::take(&mut process.computed)),
            after: process.after.take(),
            is_first: previous.is_none(),
            next: None,
        });
    }

    fn access(&mut self, op: &Op) -> Option<Access> {
        let files = &self.script.files;
        match op {
            Op::Open(file) | Op::Exec(file) | Op::Load(file) => {
                let id = files.get(&file.path, file.flags.contains(Flags::FOREIGN))?;
                self.opened.insert((file.dev, file.ino), id);
                let node = &files.nodes[id];
                Some(match op {
                    _ if file.flags.contains(Flags::HANDLE) => Access::Name(id),
                    _ if node.is_folder => Access::Entries(id),
                    Op::Open(_) => Access::Name(id),
                    // The kernel has read the program's header by the time that an exec shows.
                    _ => Access::Pages(id, PageRange::head(node.pages().min(1))),
                })
            }
            Op::Lookup(file) => {
                let (id, whole) = files.nearest(&file.path, file.flags.contains(Flags::FOREIGN))?;
                let is_search = !whole && files.nodes[id].is_folder;
                Some(if is_search { Access::Entries(id) } else { Access::Name(id) })
            }
            Op::Touch(touch) => {
                let id = *self.opened.get(&(touch.dev, touch.ino))?;
                let end = touch.first.saturating_add(touch.count).min(files.nodes[id].pages());
                Some(Access::Pages(id, PageRange { start: touch.first.min(end), end }))
            }
            Op::Discard { dev, ino } => {
                self.opened.get(&(*dev, *ino)).copied().map(Access::Discard)
            }
            _ => None,
        }
    }

    /// The read that follows the open of a file of which the trace shows no touches.
    fn assumed_read(&mut self, op: &Op) -> Option<Access> {
        let (Op::Open(file) | Op::Exec(file) | Op::Load(file)) = op else { return None };
        let Script { files, assumptions, .. } = &mut self.script;
        let id = files.get(&file.path, file.flags.contains(Flags::FOREIGN))?;
        let node = &files.nodes[id];
        let is_unread = file.flags.intersects(Flags::WRITE_ONLY | Flags::HANDLE);
        if is_unread || node.has_touches || node.is_folder || node.is_in_memory || node.size == 0 {
            return None;
        }
        assumptions.untouched_files.insert(id);
        Some(Access::Pages(id, PageRange::head(node.pages().min((ASSUMED_HEAD / PAGE) as u32))))
    }
}
