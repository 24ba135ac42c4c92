//! Does next to nothing for a routine launch: one of many, all of them warm so far.
//!
//! Such a launch is dormant. Its steps are put aside, and nothing is planned, predicted or learned.
//! It wakes once it is watched, as it is from its first uncached or novel files on, or once it has
//! lasted long enough for the work to be negligible. It then catches up on those steps. One that
//! ends dormant only counts as another launch of its likeliest run.

use std::sync::Arc;

use super::action::{Action, Actor, LaunchId};
use super::files::Space;
use super::run::StepKind;
use super::{Engine, SECOND};
use crate::trace::{Event, File, Flags};

/// A launch wakes at this age, or with this many steps put aside.
pub const DORMANCY: u64 = SECOND / 5;
pub const MAX_ASIDE: usize = 1024;

pub struct Dormant {
    actor: Actor,
    aside: Vec<Aside>,
    /// Its memory.
    pub burden: usize,
}

/// A step that has not been recorded.
pub struct Aside {
    pub kind: StepKind,
    pub space: Space,
    pub file: File,
    pub link: u32,
}

impl Dormant {
    pub fn new(actor: Actor) -> Self {
        Self { actor, aside: Vec::new(), burden: 0 }
    }

    fn takes(&self, kind: StepKind, file: &File) -> bool {
        let stirs =
            kind == StepKind::Lookup || file.flags.is_watched() || file.flags.contains(Flags::COLD);
        !stirs && self.aside.len() < MAX_ASIDE
    }
}

impl Engine {
    /// When the next dormant launch is due to wake. Send [`crate::trace::Op::Tick`] then.
    pub fn next_waking(&self) -> Option<u64> {
        self.launches.first_dormant().map(|(_, due)| due)
    }

    /// The program of a process that only goes round the same files. An open of its that is flagged
    /// as routine gets no prediction, unless it ends the loop.
    pub fn looping_program(&self, pid: u32) -> Option<&Arc<[u8]>> {
        let process = self.processes.get(&pid)?;
        self.launches.get(process.launch)?.recording.is_looping().then_some(&process.path)
    }

    pub(super) fn wake_the_due(&mut self, now: u64, out: &mut Vec<Action>) {
        while let Some((id, _)) = self.launches.first_dormant().filter(|&(_, due)| due <= now) {
            self.wake(id, out);
        }
    }

    /// Returns whether the launch is dormant, and has taken the step. One that cannot take it wakes.
    pub(super) fn put_aside(
        &mut self,
        launch: Option<LaunchId>,
        event: &Event,
        step: impl FnOnce() -> Aside,
        out: &mut Vec<Action>,
    ) -> bool {
        let Some(id) = launch.filter(|&id| self.launches.is_dormant(id)) else { return false };
        let (step, files) = (step(), &self.model.files);
        let taken = self.launches.update(launch, |launch| {
            let dormant = launch.dormant.as_mut().filter(|dormant| {
                dormant.actor.uid == event.uid && dormant.takes(step.kind, &step.file)
            })?;
            launch.last_event = event.ts;
            // Its pages may have been read for an ancestor, or in idle time.
            if step.kind.opens_data()
                && let Some(file) = files.find(step.space, &step.file.path)
            {
                out.push(Action::Opened { file });
            }
            dormant.burden += 2 * size_of::<Aside>() + step.file.path.len();
            dormant.aside.push(step);
            Some(())
        });
        let taken = taken.flatten().is_some();
        if !taken {
            self.wake(id, out);
        }
        taken
    }

    /// Wakes its ancestors too, whose plans reach on to the programs that come after it.
    pub(super) fn wake(&mut self, id: LaunchId, out: &mut Vec<Action>) {
        let ancestors = self.launches.get(Some(id)).map(|launch| launch.ancestors);
        for id in ancestors.into_iter().flatten().rev().flatten().chain([id]) {
            if let Some(dormant) = self.launches.take_dormant(id) {
                self.catch_up(id, dormant, out);
            }
        }
    }

    fn catch_up(&mut self, id: LaunchId, dormant: Dormant, out: &mut Vec<Action>) {
        let (Dormant { actor, aside, .. }, model) = (dormant, &mut self.model);
        self.launches.update(Some(id), |launch| {
            for Aside { kind, space, file, link } in &aside {
                let id = model.files.intern_opened(*space, actor.uid, file);
                launch.note(*kind, id, file, *link, model);
                model.files.release(id);
            }
            let trigger = aside.last().map_or(&actor.program, |step| &step.file.path);
            launch.replan(model, &actor, trigger, out);
        });
    }
}
