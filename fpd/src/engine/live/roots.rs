//! Follows which processes share a container's root, and asks once for each root's model.
//!
//! A root is known by descent: a process has its parent's until an event says that it has another.
//! The kernel's own names for a root are given out again as soon as its container is gone.

use hashlink::LruCache;

use crate::engine::model::RootId;
use crate::engine::plan::{Action, LaunchId};
use crate::engine::settings::{Settings, is_under};
use crate::engine::tuning::images::ROOTS;
use crate::engine::tuning::live::MAX_PROCESSES;
use crate::trace::{Event, File, Flags, Op};

/// Where an image keeps its models.
const IMAGE_MODELS: &str = "/usr/share/fpd/models.d";

pub struct Roots {
    /// Only of the processes in containers.
    by_pid: LruCache<u32, RootId>,
    searched: LruCache<RootId, Stage>,
    last_id: u64,
}

/// How far a container's start has got.
#[derive(Clone, Copy)]
enum Stage {
    /// This process has come in from the host, and has yet to execute anything.
    Entered(u32),
    /// The same, and this launch reads for the image's entry point meanwhile.
    Foreseen(LaunchId),
    Running,
}

impl Default for Roots {
    fn default() -> Self {
        Self { by_pid: LruCache::new(MAX_PROCESSES), searched: LruCache::new(ROOTS), last_id: 0 }
    }
}

impl Roots {
    pub fn of(&self, pid: u32) -> RootId {
        self.by_pid.peek(&pid).copied().unwrap_or_default()
    }

    /// `came_from_host` tells whether the process's launch began under the host's root.
    pub fn follow(
        &mut self,
        event: &Event,
        came_from_host: impl Fn() -> bool,
        settings: &Settings,
    ) -> Option<Action> {
        match &event.op {
            Op::Exec(file) | Op::Open(file) | Op::Load(file) | Op::Lookup(file)
                if file.flags.contains(Flags::FOREIGN) =>
            {
                let root = self.enter(event.pid, file);
                let Event { pid, uid, .. } = *event;
                let is_excluded = |folder: &Vec<u8>| is_under(IMAGE_MODELS.as_bytes(), folder);
                if self.searched.get(&root).is_some()
                    || !settings.covers_user(uid)
                    || settings.paths.exclude.iter().any(is_excluded)
                {
                    return None;
                }
                let cold = file.flags.contains(Flags::COLD);
                let stage = match event.op {
                    // A build may start hundreds of warm sandboxes a second.
                    Op::Exec(_) if file.flags.contains(Flags::ROUTINE) && !cold => return None,
                    Op::Exec(_) => Stage::Running,
                    Op::Open(_) if came_from_host() => Stage::Entered(pid),
                    _ if cold => Stage::Running,
                    _ => return None,
                };
                self.searched.insert(root, stage);
                return Some(Action::FindImageModel { root, pid, uid });
            }
            Op::Exec(_) | Op::Exit => drop(self.by_pid.remove(&event.pid)),
            Op::Fork { child } => match self.by_pid.get(&event.pid).copied() {
                Some(root) => drop(self.by_pid.insert(*child, root)),
                None => drop(self.by_pid.remove(child)),
            },
            // Any process may have changed its root unseen.
            Op::Lost { .. } => self.by_pid.clear(),
            _ => {}
        }
        None
    }

    /// The process that is still setting up the container under this root.
    pub fn runtime_in(&self, root: RootId) -> Option<u32> {
        if let Stage::Entered(pid) = self.searched.peek(&root)? { Some(*pid) } else { None }
    }

    pub fn note_stand_in(&mut self, root: RootId, launch: LaunchId) {
        self.searched.insert(root, Stage::Foreseen(launch));
    }

    /// Returns the launch that has stood in for this exec.
    pub fn note_exec(&mut self, pid: u32) -> Option<LaunchId> {
        let root = self.of(pid);
        let before = std::mem::replace(self.searched.get_mut(&root)?, Stage::Running);
        if let Stage::Foreseen(launch) = before { Some(launch) } else { None }
    }

    /// The search could not be made, so the root's next launch or cold open asks again.
    pub fn retry(&mut self, root: RootId) {
        self.searched.remove(&root);
    }

    fn enter(&mut self, pid: u32, file: &File) -> RootId {
        let known = self.by_pid.get(&pid).filter(|_| !file.flags.contains(Flags::NEW_ROOT));
        known.copied().unwrap_or_else(|| {
            self.last_id += 1;
            self.by_pid.insert(pid, RootId(self.last_id));
            RootId(self.last_id)
        })
    }
}
