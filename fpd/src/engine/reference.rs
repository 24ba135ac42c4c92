//! The engine's answer to a reference: score the standing prediction, learn, then predict.

use super::action::{Action, Actor, Decision, LaunchId, Stamp, digest};
use super::files::Space;
use super::launch::Launch;
use super::pages::PageRange;
use super::process::{Process, Standing};
use super::routine::{Aside, Dormant};
use super::run::{Label, RunKind, StepKind};
use super::settings::is_under;
use super::{Engine, MAX_PROCESSES, MAX_USERS};
use crate::predict::{FileId, History, ProgramId};
use crate::trace::{Event, File, Flags};

/// A lookup comes with no filesystem, so these are known by name.
const IN_MEMORY: [&[u8]; 4] = [b"/proc", b"/sys", b"/dev", b"/run"];

impl Engine {
    pub(super) fn open(&mut self, event: &Event, file: &File, out: &mut Vec<Action>) {
        let lasting = self.young.is_lasting(event, file, |pid| self.processes.contains_key(&pid));
        if !lasting || !self.model.settings.covers_path(&file.path) {
            return;
        }
        let Some(process) =
            self.processes.get(&event.pid).filter(|process| self.covers(event, &process.path))
        else {
            return;
        };
        let (launch, space) = (process.launch, process.space_of(file));
        let kind =
            if file.flags.contains(Flags::DIRECTORY) { StepKind::List } else { StepKind::Open };
        let step = || Aside { kind, space, file: file.clone(), link: 0 };
        let dormant = self.put_aside(launch, event, step, out);
        let Some(process) = self.processes.get_mut(&event.pid) else { return };
        if dormant {
            return process.pass_over(file);
        }
        let actor = process.actor(event, file);
        let launch = self.launch_for(event, actor.foreign, out);
        let id = self.model.files.intern_opened(space, event.uid, file);
        self.score_and_learn(event, id, out);
        self.record(launch, event, kind, id, file, out);
        if !file.flags.contains(Flags::ROUTINE) || self.looping_program(event.pid).is_none() {
            self.predict(&actor, id, file, out);
        } else if let Some(process) = self.processes.get_mut(&event.pid) {
            // A vote costs about as much as the open, and would name nothing that needs reading.
            process.pass_over(file);
        }
        self.model.files.release(id);
    }

    /// An exec is the old program's last reference, and the start of the new one's launch.
    pub(super) fn exec(&mut self, event: &Event, file: &File, out: &mut Vec<Action>) {
        let room = self.processes.len() < MAX_PROCESSES || self.processes.contains_key(&event.pid);
        let covered = self.model.settings.covers_program(&file.path, event.comm.as_bytes());
        if !room || file.flags.contains(Flags::PARTIAL) || !covered {
            return self.exit(event.pid, out);
        }
        if !self.model.settings.covers_user(event.uid) {
            // A server starts as root, and may go on as a user who is covered.
            return self.adopt(event.pid, file, out);
        }
        let abroad = Space::foreign(Stamp::of(file.size, file.mtime).0);
        let foreign = file.flags.contains(Flags::FOREIGN);
        let space = if foreign { abroad } else { Space::HOST };
        let id = self.model.files.intern_opened(space, event.uid, file);
        let (origin, parent, history) = self.spawn(event, space, id, file, out).unwrap_or_default();
        let nested = self
            .launches
            .get(parent)
            .is_some_and(|launch| launch.recording.label.kind == RunKind::Launch);
        self.exit(event.pid, out);

        let label = Label {
            kind: RunKind::Launch,
            program: ProgramId(id),
            uid: event.uid,
            comm: event.comm,
            origin,
        };
        let mut launch =
            Launch::new(self.launches.next_id(), label, foreign, event.ts, &mut self.model);
        let [a, b, c, _] =
            self.launches.get(parent).map(|parent| parent.ancestors).unwrap_or_default();
        launch.ancestors = [parent, a, b, c];
        if !nested
            && (self.last_launch.len() < MAX_USERS || self.last_launch.contains_key(&event.uid))
        {
            launch.after = self.last_launch.insert(event.uid, digest(&[&file.path]));
        }
        let path = self.model.files.path(id);
        // The process takes over the hold on its program.
        let process = Process {
            program: label.program,
            path,
            abroad,
            history,
            unheard: None,
            launch: Some(launch.id),
            standing: None,
        };
        let (actor, launch_id) = (process.actor(event, file), launch.id);
        // The boot's run needs every file, and a program that is not known needs learning.
        let dormant = file.flags.contains(Flags::ROUTINE)
            && !file.flags.contains(Flags::COLD)
            && self.boot.is_none()
            && launch.own_run(&self.model).is_some();
        self.launches.insert(launch);
        self.record(Some(launch_id), event, StepKind::Start, id, file, out);
        let process = self.processes.entry(event.pid).insert_entry(process).into_mut();
        if dormant {
            process.pass_over(file);
            self.launches.make_dormant(launch_id, Dormant::new(actor), event.ts);
        } else {
            self.wake(launch_id, out);
            self.predict(&actor, id, file, out);
        }
    }

    /// The old program's side of an exec. Returns the new one's origin, parent and history.
    fn spawn(
        &mut self,
        event: &Event,
        space: Space,
        id: FileId,
        file: &File,
        out: &mut Vec<Action>,
    ) -> Option<(u32, Option<LaunchId>, History)> {
        let old = self.processes.get(&event.pid)?;
        let heard = || old.history.back(0).map(|last| self.model.files.path(last));
        let last = old.unheard.clone().or_else(heard).unwrap_or_default();
        let (link, parent, history) =
            (digest(&[&old.path, &last]), old.launch, old.history.clone());
        let step = || Aside { kind: StepKind::Spawn, space, file: file.clone(), link };
        if !self.put_aside(parent, event, step, out) {
            self.score_and_learn(event, id, out);
            self.launches.update(parent, |launch| {
                launch.last_event = event.ts;
                if launch.recording.label.uid == event.uid
                    && launch.note(StepKind::Spawn, id, file, link, &mut self.model)
                {
                    launch.retract(&self.model, out);
                }
            });
        }
        Some((link, parent, history))
    }

    /// Records what a launch needs, though no predictor sees it.
    pub(super) fn beside(
        &mut self,
        event: &Event,
        kind: StepKind,
        file: &File,
        out: &mut Vec<Action>,
    ) {
        let Some(process) = self.processes.get(&event.pid) else { return };
        let own = self
            .launches
            .get(process.launch)
            .is_some_and(|launch| launch.recording.label.uid == event.uid);
        if !own
            || file.flags.intersects(Flags::PARTIAL | Flags::TEMPORARY)
            || !self.model.settings.covers_path(&file.path)
            || kind == StepKind::Lookup
                && IN_MEMORY.iter().any(|folder| is_under(&file.path, folder))
        {
            return;
        }
        let (launch, space) = (process.launch, process.space_of(file));
        if self.put_aside(launch, event, || Aside { kind, space, file: file.clone(), link: 0 }, out)
        {
            return;
        }
        // Anyone can look up any name, so a lookup proves no right to the file.
        let id = match kind {
            StepKind::Lookup => self.model.files.intern(space, &file.path).0,
            _ => self.model.files.intern_opened(space, event.uid, file),
        };
        self.record(launch, event, kind, id, file, out);
        self.model.files.release(id);
    }

    fn covers(&self, event: &Event, program: &[u8]) -> bool {
        self.model.settings.covers_user(event.uid)
            && self.model.settings.covers_program(program, event.comm.as_bytes())
    }

    /// The process's launch, or a new episode if that has ended or belongs to another uid.
    fn launch_for(
        &mut self,
        event: &Event,
        foreign: bool,
        out: &mut Vec<Action>,
    ) -> Option<LaunchId> {
        let process = self.processes.get_mut(&event.pid)?;
        match self.launches.get(process.launch) {
            Some(launch) if launch.recording.is_full() => {
                self.launches.end(launch.id, &mut self.model, out)
            }
            Some(launch) if launch.recording.label.uid == event.uid => return process.launch,
            _ => self.launches.leave(process.launch, &mut self.model, out),
        }
        let label = Label {
            kind: RunKind::Episode,
            program: process.program,
            uid: event.uid,
            comm: event.comm,
            origin: 0,
        };
        let episode =
            Launch::new(self.launches.next_id(), label, foreign, event.ts, &mut self.model);
        process.launch = Some(episode.id);
        self.launches.insert(episode);
        process.launch
    }

    fn record(
        &mut self,
        launch: Option<LaunchId>,
        event: &Event,
        kind: StepKind,
        id: FileId,
        file: &File,
        out: &mut Vec<Action>,
    ) {
        self.launches.update(launch, |launch| {
            launch.last_event = event.ts;
            launch.note(kind, id, file, 0, &mut self.model);
            if file.flags.contains(Flags::COLD) && !std::mem::replace(&mut launch.cold, true) {
                out.push(Action::Cold(launch.id));
            }
        });
        if kind.opens_data() && !file.flags.contains(Flags::TOUCHES) {
            self.sees_misses |= file.flags.contains(Flags::MISSES);
            out.push(Action::Opened { file: id });
        } else if matches!(kind, StepKind::Start | StepKind::Load) {
            out.push(Action::Used { file: id, pages: PageRange::head(1) });
        }
        if let Some(boot) = self.boot.as_mut().filter(|_| !file.flags.contains(Flags::FOREIGN))
            && boot.note(event.uid, kind, id, file, &mut self.model)
            && event.uid != 0
        {
            // The user's home may not have been mounted when the boot was first planned.
            self.plan_boot(Some(event.uid), out);
        }
    }

    fn score_and_learn(&mut self, event: &Event, next: FileId, out: &mut Vec<Action>) {
        let Some(process) = self.processes.get_mut(&event.pid) else { return };
        if let Some(standing) = process.standing.take() {
            let used = standing.file == next;
            self.vote.score(&standing.ballots, next);
            self.correct += u64::from(used);
            out.push(standing.outcome(used));
        }
        if process.unheard.is_none() {
            self.vote.learn(&self.model, process.context(event.uid), next);
        }
    }

    fn predict(&mut self, actor: &Actor, current: FileId, trigger: &File, out: &mut Vec<Action>) {
        let Some(process) = self.processes.get_mut(&actor.pid) else { return };
        let model = &self.model;
        process.history.push(current);
        process.unheard = None;
        let allowed = |file| {
            model.files.get(file).is_some_and(|entry| {
                entry.shared_with(actor.uid) && model.settings.covers_path(&entry.path)
            })
        };
        let (ballots, winner) = self.vote.hold(process.context(actor.uid), allowed);
        self.launches.update(process.launch, |launch| {
            launch.replan(model, actor, &trigger.path, out);
            launch.follow_vote(model, actor, current, &ballots, out);
        });
        if let Some((predictor, best)) = winner {
            self.predictions += 1;
            let (id, path) = (self.predictions, model.files.path(best.file));
            let borrowed =
                !model.files.get(best.file).is_some_and(|entry| entry.is_known_to(actor.uid));
            let decision = Decision::Prediction {
                id,
                borrowed,
                trigger: trigger.path.clone(),
                path: path.clone(),
                predictor,
                weight: best.weight,
            };
            out.push(Action::Tell(actor.clone(), decision));
            process.standing = Some(Standing {
                id,
                borrowed,
                actor: actor.clone(),
                file: best.file,
                path,
                ballots,
            });
        }
    }
}
