//! Follows the processes and launches of the moment, and answers each of their events.

mod boot;
mod episodes;
mod head_start;
mod launch;
mod launches;
mod prediction;
mod process;
mod recording;
mod roots;
mod siblings;
mod touches;
mod untraced;

use std::sync::Arc;

use foldhash::HashMap;
use hashlink::{LinkedHashMap, LruCache};

pub use boot::Boot;
pub use launches::Launches;
pub use untraced::CachedFile;

use super::model::{
    ChildCommand, Entry, EntryKind, Identity, JobKind, Model, Stamp, Traits, digest,
};
use super::plan::{Action, LaunchId, Vote, file_id};
use super::settings::{Settings, is_under};
use super::tuning::live::{MAX_PROCESSES, MAX_USERS, PROCESS_SILENCE};
use crate::clock::Moment;
use crate::trace::{Command, Event, File, Flags};
use launch::Launch;
use process::{Process, YoungFiles};
use roots::Roots;
use touches::OpenedFiles;

/// A lookup comes with no filesystem, so these are known by name.
const IN_MEMORY: [&[u8]; 4] = [b"/proc", b"/sys", b"/dev", b"/run"];
/// Stands for a program that has no path, where its launcher is not known either.
const NAMELESS: &[u8] = b"memfd";
/// The most commands that wait for their exec, which is the very next event of their process.
const WAITING_COMMANDS: usize = 1024;

/// The rest of the engine, and where actions go.
pub struct Context<'a> {
    pub model: &'a mut Model,
    pub vote: &'a mut Vote,
    pub out: &'a mut Vec<Action>,
}

pub struct Live {
    /// The longest silent comes first.
    processes: LinkedHashMap<u32, Process>,
    commands: LruCache<u32, Command>,
    pub launches: Launches,
    pub roots: Roots,
    young: YoungFiles,
    opened: OpenedFiles,
    pub boot: Option<Boot>,
    /// Users who have just shown up in the boot. Their homes may not have been mounted before.
    pub boot_arrivals: Vec<u32>,
    /// By user, a digest of the last program that no other launch started.
    pub last_launch: HashMap<u32, u32>,
    /// Opens, lookups and touches are not being reported.
    asleep: bool,
}

impl Default for Live {
    fn default() -> Self {
        Self {
            processes: LinkedHashMap::default(),
            commands: LruCache::new(WAITING_COMMANDS),
            launches: Launches::default(),
            roots: Roots::default(),
            young: YoungFiles::default(),
            opened: OpenedFiles::default(),
            boot: None,
            boot_arrivals: Vec::new(),
            last_launch: HashMap::default(),
            asleep: false,
        }
    }
}

impl Live {
    pub fn processes(&self) -> usize {
        self.processes.len()
    }

    /// Call it for every event of a process, before any other method.
    pub fn hear(&mut self, event: &Event) {
        if let Some(process) = self.processes.to_back(&event.pid) {
            process.last_event = event.at();
        }
    }

    pub fn command(&mut self, pid: u32, command: &Command) {
        self.commands.insert(pid, command.clone());
    }

    /// An exec is the old program's last reference, and the start of the new one's launch.
    pub fn exec(&mut self, event: &Event, file: &File, context: &mut Context<'_>) {
        let command = self.commands.remove(&event.pid).unwrap_or_default();
        let old = self.processes.get(&event.pid);
        let mut identity = identify(event, file);
        identity.set_user(event.uid, command.owner);
        identity.folder = command.folder.clone();
        identity.unit = command.unit.clone();
        identity.root = self.roots.of(event.pid);
        identity.origin = old.map_or(0, |old| digest(&[&old.identity.program, &old.latest]));
        let parent_service = old.and_then(|old| old.first_launch);
        // A program in a memfd has no path, so it goes by that of its launcher.
        let nameless = file.flags.contains(Flags::PARTIAL);
        if nameless {
            identity.program = old.map_or(NAMELESS.into(), |old| old.identity.program.clone());
            identity.stamp = Stamp::of(file.size, 0);
        }
        let settings = &context.model.settings;
        if !settings.covers_program(&identity.program, event.comm.as_bytes()) {
            return self.exit(event.pid, context);
        }
        let mut process = Process::new(identity.clone(), command, event.at());
        if !settings.covers_user(event.uid) {
            // A server starts as root, and may go on as a user who is covered.
            return self.insert(event.pid, process, context);
        }

        let file = &File { path: identity.program.clone(), ..file.clone() };
        let parent = self.leave_for_child(event, file, &mut process, context);
        let arguments = process.arguments.clone();
        // An old trace has no arguments, and every child of a build would pass for the same.
        let parent_service = parent_service.filter(|_| !arguments.is_empty() && !nameless);
        let sibling = self.launches.join_sibling(parent_service, &identity, &arguments, event.at());
        let id = sibling.unwrap_or_else(|| self.launches.next_id());
        process.launch = Some(id);
        process.first_launch = Some(id);
        if sibling.is_some() {
            self.insert(event.pid, process, context);
            if !file.flags.contains(Flags::ROUTINE) {
                self.launches.start_planning(id, context);
            }
            return self.reference(event, &Entry::new(EntryKind::Program, file), file, context);
        }
        let mut launch = Launch::new(id, identity, arguments, event.pid, event.at(), context.model);
        let parent_launch = self.launches.get(parent);
        let [a, b, c, _] = parent_launch.map(|parent| parent.ancestors).unwrap_or_default();
        launch.ancestors = [parent, a, b, c];
        launch.coverage.start = !self.asleep;
        launch.coverage.end = !self.asleep;
        let nested = parent_launch.is_some_and(|parent| parent.identity().kind == JobKind::Launch);
        if !nested
            && (self.last_launch.len() < MAX_USERS || self.last_launch.contains_key(&event.uid))
        {
            launch.after = self.last_launch.insert(event.uid, digest(&[&file.path]));
        }
        context.out.extend(launch.unknown.then(|| Action::Unknown(launch.actor.clone())));
        // The boot's job needs every file, and a program that is not known needs learning.
        let deferred = file.flags.contains(Flags::ROUTINE)
            && !file.flags.contains(Flags::COLD)
            && self.boot.is_none()
            && launch.planner.matcher.best_mergeable().is_some();
        self.insert(event.pid, process, context);
        self.launches.insert(launch, deferred || nameless, &context.model.settings.tuning);
        self.launches.note_parent(id, parent_service);
        if nameless {
            // It has no first file to set its plan going.
            self.launches
                .update(Some(id), |launch| launch.coverage.lookups = file.flags.is_watched());
            return self.launches.start_planning(id, context);
        }
        if !deferred {
            self.launches.start_planning(id, context);
        }
        self.reference(event, &Entry::new(EntryKind::Program, file), file, context);
    }

    /// The old program's side of an exec. Returns its launch.
    fn leave_for_child(
        &mut self,
        event: &Event,
        file: &File,
        child: &mut Process,
        context: &mut Context<'_>,
    ) -> Option<LaunchId> {
        let launch = self.processes.get(&event.pid)?.launch;
        if !self.launches.get(launch).is_some_and(|launch| launch.deferred) && !self.asleep {
            let process = self.processes.get_mut(&event.pid)?;
            prediction::score_and_learn(process, event, child.program.0, context);
        }
        child.history = self.processes.get(&event.pid)?.history.clone();
        let command = ChildCommand {
            nth: 0,
            origin: child.identity.origin,
            arguments: child.arguments.clone(),
        };
        self.launches.update(launch, |launch| {
            if launch.identity().runs_as() == event.uid {
                launch.note_child(file, command, event.at(), context.model, context.out);
                // A launch with no other process ends with this exec, and needs no further plan.
                if launch.members > 1 {
                    launch.plan(launch.actor.pid, &file.path, context.model, context.out);
                }
            }
        });
        launch
    }

    pub fn open(&mut self, event: &Event, file: &File, context: &mut Context<'_>) {
        let settings = &context.model.settings;
        let lasting = self.young.is_lasting(event, file, |pid| self.processes.contains_key(&pid));
        if !lasting || !self.is_covered(event, settings) || !settings.covers_path(&file.path) {
            return self.opened.note_ignored(file);
        }
        let Some(id) = self.launch_for(event, file, context) else { return };
        if self.launches.get(Some(id)).is_some_and(|it| it.deferred && it.needs_plan_after(file)) {
            self.launches.start_planning(id, context);
        }
        let kind =
            if file.flags.contains(Flags::DIRECTORY) { EntryKind::Folder } else { EntryKind::File };
        self.reference(event, &Entry::new(kind, file), file, context);
    }

    fn is_covered(&self, event: &Event, settings: &Settings) -> bool {
        self.processes.get(&event.pid).is_some_and(|process| {
            settings.covers_user(event.uid)
                && settings.covers_program(&process.identity.program, event.comm.as_bytes())
        })
    }

    /// Records an ELF interpreter or a lookup, neither of which the predictors see.
    pub fn note(&mut self, event: &Event, kind: EntryKind, file: &File, context: &mut Context<'_>) {
        let id = self.processes.get(&event.pid).and_then(|process| process.launch);
        let Some(launch) = self.launches.get(id).filter(|it| it.identity().runs_as() == event.uid)
        else {
            return;
        };
        let is_lookup = kind == EntryKind::Name;
        if file.flags.intersects(Flags::PARTIAL | Flags::TEMPORARY)
            || !context.model.settings.covers_path(&file.path)
            || is_lookup && IN_MEMORY.iter().any(|folder| is_under(&file.path, folder))
        {
            return;
        }
        // Lookups are reported only once a launch is watched.
        if launch.deferred && (is_lookup || launch.needs_plan_after(file)) {
            self.launches.start_planning(launch.id, context);
        }
        self.record(id, event, &Entry::new(kind, file), file, context);
    }

    fn record(
        &mut self,
        id: Option<LaunchId>,
        event: &Event,
        entry: &Entry,
        file: &File,
        context: &mut Context<'_>,
    ) {
        self.launches.update(id, |launch| {
            launch.note(entry, file, event.at(), context.model, context.out);
            launch.plan(event.pid, &file.path, context.model, context.out);
            if let Some(boot) = self.boot.as_mut().filter(|_| !entry.has(Traits::FOREIGN))
                && boot.note(launch.identity(), entry, file, context.model)
                && event.uid != 0
            {
                self.boot_arrivals.push(event.uid);
            }
        });
        self.launches.pass_on_withheld(id, context.out);
    }

    /// Records a reference, scores the prediction that waited for it, and makes the next.
    fn reference(&mut self, event: &Event, entry: &Entry, file: &File, context: &mut Context<'_>) {
        let Some(process) = self.processes.get_mut(&event.pid) else { return };
        let launch_id = process.launch;
        let Some(launch) = self.launches.get(launch_id) else { return };
        self.opened.note(file, entry.kind, launch, context.model);
        let id = file_id(entry);
        let deferred = launch.deferred;
        if !deferred {
            context.vote.files.note_open(id, entry, launch.identity());
        }
        if !deferred && entry.kind != EntryKind::Program {
            prediction::score_and_learn(process, event, id, context);
        }
        self.record(launch_id, event, entry, file, context);
        // In a loop, a vote costs about as much as the open and names nothing that needs reading.
        let in_loop = file.flags.contains(Flags::ROUTINE)
            && self.looping_program(event.pid, &context.model.settings).is_some();
        let Some(process) = self.processes.get_mut(&event.pid) else { return };
        process.latest = file.path.clone();
        if deferred || in_loop {
            process.break_history();
        } else {
            process.history.push(id);
            prediction::predict(process, &mut self.launches, event, id, file, context);
        }
    }

    /// Takes in a process whose exec was not seen.
    pub fn adopt(&mut self, event: &Event, program: &File, context: &mut Context<'_>) {
        let process = Process::new(identify(event, program), Command::default(), event.at());
        self.insert(event.pid, process, context);
    }

    pub fn fork(&mut self, parent: u32, child: u32, context: &mut Context<'_>) {
        // If the pid is known, its last owner's exit was not seen.
        self.exit(child, context);
        if let Some(parent) = self.processes.get_mut(&parent) {
            parent.first_launch.get_or_insert_with(|| self.launches.next_id());
            // The open prediction moves to the child, so that it has one outcome.
            let process = Process { prediction: parent.prediction.take(), ..parent.clone() };
            self.launches.update(process.launch, |launch| launch.members += 1);
            self.insert(child, process, context);
        }
    }

    pub fn exit(&mut self, pid: u32, context: &mut Context<'_>) {
        if let Some(process) = self.processes.remove(&pid) {
            context.out.extend(process.prediction.map(|prediction| prediction.outcome(false)));
            self.launches.leave(process.launch, context);
        }
    }

    fn insert(&mut self, pid: u32, process: Process, context: &mut Context<'_>) {
        self.exit(pid, context);
        self.processes.insert(pid, process);
        if self.processes.len() > MAX_PROCESSES
            && let Some((&longest_silent, _)) = self.processes.front()
        {
            self.exit(longest_silent, context);
        }
    }

    /// Ends the launches that are over, and forgets processes that have long been silent. The exit of
    /// one that was cloned into another cgroup is never seen.
    pub fn expire(&mut self, now: Moment, context: &mut Context<'_>) {
        self.launches.end_where(|launch| launch.has_expired(now), context);
        while let Some((&pid, process)) = self.processes.front()
            && now - process.last_event >= PROCESS_SILENCE
        {
            self.exit(pid, context);
        }
    }

    /// After a loss nothing is known of any process: not its last reference, nor that it lives. What
    /// was requested for their launches stays queued until those expire.
    pub fn lose_events(&mut self) {
        self.launches.update_all(Launch::cut_short);
        self.boot.iter_mut().for_each(|boot| boot.whole = false);
        self.processes.clear();
        self.commands.clear();
    }

    pub fn set_awake(&mut self, awake: bool, now: Moment, context: &mut Context<'_>) {
        if std::mem::replace(&mut self.asleep, !awake) != awake {
            return;
        }
        if awake {
            self.launches.update_all(|launch| launch.resume(now));
        } else {
            self.launches.end_where(|launch| launch.is_quiet(now), context);
            self.launches.update_all(|launch| launch.suspend(now));
        }
        self.boot.iter_mut().for_each(|boot| boot.whole = false);
        self.drop_predictions();
        self.processes.values_mut().for_each(Process::break_history);
    }

    pub fn drop_predictions(&mut self) {
        self.processes.values_mut().for_each(|process| process.prediction = None);
    }

    /// Learns all that is still being recorded, without taking what has yet to come for unused.
    pub fn end_all(&mut self, now: Moment, context: &mut Context<'_>) {
        self.launches.end_where(|launch| launch.is_quiet(now), context);
        self.launches.update_all(|launch| launch.suspend(now));
        self.launches.end_where(|_| true, context);
        self.end_boot(now, context.model);
    }

    pub fn forget_processes(&mut self) {
        self.processes.clear();
    }

    pub fn end_boot(&mut self, now: Moment, model: &mut Model) {
        if let Some(boot) = self.boot.take() {
            boot.finish(now, model);
        }
    }

    pub fn launch_of(&self, pid: u32) -> Option<&Launch> {
        self.launches.get(self.processes.get(&pid)?.launch)
    }

    pub fn looping_program(&self, pid: u32, settings: &Settings) -> Option<&Arc<[u8]>> {
        let process = self.processes.get(&pid)?;
        self.launches
            .get(process.launch)?
            .recording
            .is_looping(settings.tuning.loop_opens)
            .then_some(&process.identity.program)
    }
}

fn identify(event: &Event, program: &File) -> Identity {
    Identity {
        program: program.path.clone(),
        stamp: Stamp::of(program.size, program.mtime),
        uid: event.uid,
        comm: event.comm,
        foreign: program.flags.contains(Flags::FOREIGN),
        privileged: program.flags.contains(Flags::PRIVILEGED),
        ..Identity::default()
    }
}
