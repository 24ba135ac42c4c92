//! The engine: events in, decisions out. It does no I/O and reads no clock, so a recording replays
//! to the decisions that the live daemon made.

mod action;
mod boot;
mod explain;
mod files;
mod launch;
mod launches;
mod model;
mod pages;
mod plan;
mod process;
mod query;
mod recording;
mod reference;
mod routine;
mod run;
mod runs;
mod settings;
mod snapshot;
#[cfg(test)]
mod tests;
mod tracker;
mod vote;

use foldhash::HashMap;

pub use action::{
    Action, Actor, Ancestors, Batch, Decision, JobId, LaunchId, Need, Purpose, Request, RequestKey,
    digest,
};
pub use explain::Explanation;
pub use pages::{PageRange, PageSet};
pub use query::Selection;
pub use runs::RunId;
pub use settings::{Policy, Rule, Settings, is_under};
pub use snapshot::SavedRun;

use crate::predict::{History, ProgramId};
use crate::trace::{Event, File, Op, Touch};
use boot::Boot;
use files::Space;
use launches::Launches;
use model::Model;
use process::{Process, YoungFiles};
use run::{RunKind, StepKind};
use vote::{Vote, Voter};

pub const SECOND: u64 = 1_000_000_000;

/// Processes past this many are not followed.
const MAX_PROCESSES: usize = 16_384;
/// For how many users the last launch is remembered.
const MAX_USERS: usize = 1024;

pub struct Engine {
    model: Model,
    vote: Vote,
    processes: HashMap<u32, Process>,
    launches: Launches,
    young: YoungFiles,
    boot: Option<Boot>,
    /// By user, a digest of the last program that no other launch started.
    last_launch: HashMap<u32, u32>,
    /// When launches were last checked for expiry.
    swept: u64,
    /// Touch events stand for misses on this kernel.
    sees_misses: bool,
    pub predictions: u64,
    pub correct: u64,
}

/// How much is known.
pub struct Size {
    pub programs: usize,
    pub runs: usize,
    pub files: usize,
    pub processes: usize,
    pub bytes: usize,
}

impl Engine {
    pub fn new(settings: Settings) -> Self {
        let mut engine = Self {
            model: Model::new(settings),
            vote: Vote::default(),
            processes: HashMap::default(),
            launches: Launches::default(),
            young: YoungFiles::default(),
            boot: None,
            last_launch: HashMap::default(),
            swept: 0,
            sees_misses: false,
            predictions: 0,
            correct: 0,
        };
        engine.retrain();
        engine
    }

    pub fn configure(&mut self, settings: Settings) {
        if settings != self.model.settings {
            self.model.settings = settings;
            self.model.fit();
            self.retrain();
        }
    }

    /// Rebuilds the predictors from the stored runs. Call it after restoring some.
    pub fn retrain(&mut self) {
        self.processes.values_mut().for_each(|process| process.standing = None);
        self.vote.rebuild(&self.model);
    }

    pub fn handle(&mut self, event: &Event, out: &mut Vec<Action>) {
        if event.ts.abs_diff(self.swept) >= SECOND {
            self.sweep(event.ts, out);
        }
        self.wake_the_due(event.ts, out);
        match &event.op {
            Op::Open(file) => self.open(event, file, out),
            Op::Exec(file) => self.exec(event, file, out),
            Op::Load(file) => self.beside(event, StepKind::Load, file, out),
            Op::Lookup(file) => self.beside(event, StepKind::Lookup, file, out),
            Op::Touch(touch) => self.touch(event, *touch, out),
            Op::Running(file) => self.adopt(event.pid, file, out),
            Op::Fork { child } => self.fork(event.pid, *child, out),
            Op::Exit => self.exit(event.pid, out),
            Op::Lost { .. } => self.drop_processes(out),
            Op::Boot { id } => {
                self.end_boot(event.ts);
                self.boot =
                    Some(Boot::new(*id, event.ts.saturating_add(self.model.settings.boot_nanos)));
                self.plan_boot(None, out);
            }
            Op::Tick | Op::Command(_) | Op::Discard { .. } | Op::Probes { .. } => {}
        }
        self.launches.fit(&mut self.model, out);
    }

    /// Sets how many bytes a plan may run ahead of its launch.
    pub fn set_window(&mut self, _bytes: u64) {}

    /// Whether the mere passing of time would end something. If so, send [`Op::Tick`].
    pub fn awaits_time(&self) -> bool {
        !self.launches.is_empty() || self.boot.is_some()
    }

    /// Whether a program that has just been launched is waiting for the disk.
    /// Stores everything that is still being recorded.
    pub fn finish(&mut self, out: &mut Vec<Action>) {
        self.drop_processes(out);
        self.end_boot(self.swept);
    }

    pub fn revision(&self) -> u64 {
        self.model.revision
    }

    pub fn voters(&self) -> &[Voter] {
        &self.vote.voters
    }

    pub fn size(&self) -> Size {
        let Model { files, runs, .. } = &self.model;
        Size {
            programs: runs.programs(),
            runs: runs.len(),
            files: files.len(),
            processes: self.processes.len(),
            bytes: files.bytes() + runs.bytes() + self.vote.bytes() + self.launches.bytes(),
        }
    }

    fn sweep(&mut self, now: u64, out: &mut Vec<Action>) {
        self.swept = now;
        self.launches.end_where(|launch| launch.has_expired(now), &mut self.model, out);
        if self.boot.as_ref().is_some_and(|boot| now >= boot.until) {
            self.end_boot(now);
        }
    }

    fn end_boot(&mut self, now: u64) {
        if let Some(boot) = self.boot.take() {
            boot.commit(now, &mut self.model);
        }
    }

    fn plan_boot(&mut self, uid: Option<u32>, out: &mut Vec<Action>) {
        let boots = self.model.runs.iter().filter(|(_, run)| {
            run.label.kind == RunKind::Boot && uid.is_none_or(|uid| uid == run.label.uid)
        });
        let ids: Vec<RunId> = boots.map(|(id, _)| id).collect();
        if self.model.settings.policy == Policy::Lookahead {
            out.extend(
                self.warm(&ids, Purpose::Boot, self.model.settings.launch_bytes)
                    .into_iter()
                    .map(Action::Fetch),
            );
        }
    }

    fn touch(&mut self, event: &Event, touch: Touch, out: &mut Vec<Action>) {
        let mut owner = self.processes.get(&event.pid).and_then(|process| process.launch);
        // A descriptor may come from the parent, as with `cat < file`.
        for _ in 0..2 {
            let found = self.launches.update(owner, |launch| {
                launch.last_event = event.ts;
                owner = launch.ancestors[0];
                launch.recording.touch(touch, &mut self.model.files)
            });
            if let Some(Some((file, pages))) = found {
                out.push(if self.sees_misses {
                    Action::Missed { file, pages }
                } else {
                    Action::Used { file, pages }
                });
                break;
            }
        }
        if let Some(boot) = &mut self.boot {
            boot.touch(event.uid, touch, &mut self.model);
        }
    }

    fn adopt(&mut self, pid: u32, program: &File, out: &mut Vec<Action>) {
        self.exit(pid, out);
        if self.processes.len() < MAX_PROCESSES {
            let (id, entry) = self.model.files.intern(Space::HOST, &program.path);
            let abroad = Space::foreign(digest(&[&program.path]));
            let process = Process {
                program: ProgramId(id),
                path: entry.path.clone(),
                abroad,
                history: History::default(),
                unheard: None,
                launch: None,
                standing: None,
            };
            self.processes.insert(pid, process);
        }
    }

    fn fork(&mut self, parent: u32, child: u32, out: &mut Vec<Action>) {
        // If the pid is known, its last owner's exit was not seen.
        self.exit(child, out);
        if self.processes.len() < MAX_PROCESSES
            && let Some(parent) = self.processes.get_mut(&parent)
        {
            // The standing prediction moves to the child, so that it has one outcome.
            let process = Process { standing: parent.standing.take(), ..parent.clone() };
            self.model.files.hold(process.program.0);
            self.launches.update(process.launch, |launch| launch.members += 1);
            self.processes.insert(child, process);
        }
    }

    fn exit(&mut self, pid: u32, out: &mut Vec<Action>) {
        if let Some(process) = self.processes.remove(&pid) {
            out.extend(process.standing.map(|standing| standing.outcome(false)));
            self.launches.leave(process.launch, &mut self.model, out);
            self.model.files.release(process.program.0);
        }
    }

    /// After a loss nothing is known of any process: not its last reference, nor that it lives.
    fn drop_processes(&mut self, out: &mut Vec<Action>) {
        self.launches.end_where(|_| true, &mut self.model, out);
        for (_, process) in self.processes.drain() {
            self.model.files.release(process.program.0);
        }
    }
}
