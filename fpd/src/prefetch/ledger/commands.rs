//! Which processes make up one start.
//!
//! To a person, starting a service is one launch, however many scripts and helpers it runs on the way.
//! So a program that is executed belongs to the *command* that led to it, if that is young and has not
//! paused. An interactive shell pauses, so each line that is typed is a command of its own.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;

use crate::clock::Moment;
use crate::prefetch::CommandId;
use crate::trace::{Event, Op};

/// A command takes in further programs until it has paused for this long, and up to this age.
pub const PAUSE: Duration = Duration::from_secs(1);
const LONGEST_START: Duration = Duration::from_mins(1);
const PROCESSES: usize = 16_384;
const COMMANDS: usize = 4096;
const UNITS: usize = 256;
/// The most waits of one `execve` that are told apart.
const EXEC_WAITS: usize = 64;

struct Command {
    began: Moment,
    active: Moment,
    /// The container or service that it runs in, if any.
    unit: Arc<[u8]>,
    /// Its first process, while that lives.
    leader: Option<u32>,
}

#[derive(Default)]
struct Process {
    command: Option<CommandId>,
    /// The unit of its next exec.
    unit: Arc<[u8]>,
    /// When each of its waits in `execve` began and ended. They belong to the program that follows.
    exec_waits: Vec<(Moment, Moment)>,
}

pub struct Commands {
    processes: LruCache<u32, Process>,
    commands: LruCache<CommandId, Command>,
    /// The latest of each container or service. Its manager starts the steps of its start one by one.
    units: LruCache<Arc<[u8]>, CommandId>,
    last_id: u64,
}

impl Default for Commands {
    fn default() -> Self {
        Self {
            processes: LruCache::new(PROCESSES),
            commands: LruCache::new(COMMANDS),
            units: LruCache::new(UNITS),
            last_id: 0,
        }
    }
}

impl Commands {
    pub fn new_id(&mut self) -> CommandId {
        self.last_id += 1;
        CommandId(self.last_id)
    }

    /// The process's command. One whose start was not seen gets a new one.
    pub fn of(&mut self, pid: u32, now: Moment) -> CommandId {
        self.known(pid).unwrap_or_else(|| self.begin(pid, Arc::default(), now))
    }

    pub fn known(&self, pid: u32) -> Option<CommandId> {
        self.processes.peek(&pid)?.command
    }

    /// When its start began. For what a command does long after its start, that is now.
    pub fn start_of(&self, id: CommandId, now: Moment) -> Moment {
        let began = self.commands.peek(&id).map(|command| command.began);
        began.filter(|&at| now.abs_diff(at) < LONGEST_START).unwrap_or(now)
    }

    /// Whether a further program may join it after all that it has run so far has ended.
    pub fn may_go_on(&self, id: CommandId) -> bool {
        self.commands.peek(&id).is_some_and(|it| it.leader.is_some() || !it.unit.is_empty())
    }

    pub fn note_activity(&mut self, id: CommandId, now: Moment) {
        if let Some(command) = self.commands.get_mut(&id) {
            command.active = command.active.max(now);
        }
    }

    pub fn note_exec_wait(&mut self, pid: u32, span: (Moment, Moment)) {
        let waits = &mut self.process(pid).exec_waits;
        if waits.len() == EXEC_WAITS {
            waits.pop();
        }
        waits.push(span);
    }

    /// Returns the waits of the `execve` that the event ends, if it is an exec.
    pub fn observe(&mut self, event: &Event) -> Vec<(Moment, Moment)> {
        let (pid, now) = (event.pid, event.at());
        match &event.op {
            Op::Fork { child } => {
                let process = Process { command: self.known(pid), ..Process::default() };
                self.processes.insert(*child, process);
            }
            Op::Command(command) => self.process(pid).unit = command.unit.clone(),
            Op::Exec(_) => return self.exec(pid, now),
            Op::Exit => {
                let id = self.processes.remove(&pid).and_then(|process| process.command);
                if let Some(command) = id.and_then(|id| self.commands.get_mut(&id)) {
                    command.active = now;
                    command.leader = command.leader.filter(|&leader| leader != pid);
                }
            }
            _ => {}
        }
        Vec::new()
    }

    fn exec(&mut self, pid: u32, now: Moment) -> Vec<(Moment, Moment)> {
        let Process { command, unit, mut exec_waits } = std::mem::take(self.process(pid));
        // Drops the waits of an earlier call, which failed.
        exec_waits.retain(|&(_, ended)| now.abs_diff(ended) < LONGEST_START);
        // An exec can be reported after a wait that began later than it did.
        let began = exec_waits.first().map_or(now, |&(began, _)| began.min(now));
        let goes_on = |id: &CommandId| {
            self.commands.peek(id).is_some_and(|command| {
                command.unit == unit
                    && began < command.active + PAUSE
                    && began.abs_diff(command.began) < LONGEST_START
            })
        };
        match command.into_iter().chain(self.units.peek(&unit).copied()).find(goes_on) {
            Some(id) => {
                self.process(pid).command = Some(id);
                self.commands
                    .peek_mut(&id)
                    .into_iter()
                    .for_each(|it| it.began = it.began.min(began));
                self.note_activity(id, now);
            }
            None => {
                let id = self.begin(pid, unit, began);
                self.note_activity(id, now);
            }
        }
        exec_waits
    }

    fn begin(&mut self, pid: u32, unit: Arc<[u8]>, now: Moment) -> CommandId {
        let id = self.new_id();
        if !unit.is_empty() {
            self.units.insert(unit.clone(), id);
        }
        self.commands.insert(id, Command { began: now, active: now, unit, leader: Some(pid) });
        self.process(pid).command = Some(id);
        id
    }

    fn process(&mut self, pid: u32) -> &mut Process {
        if !self.processes.contains_key(&pid) {
            self.processes.insert(pid, Process::default());
        }
        self.processes.entry(pid).or_insert_with(Process::default)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::{self, File};

    /// Process `parent` starts a program in this unit, so many milliseconds in.
    fn start(commands: &mut Commands, parent: u32, unit: &str, millis: u32) -> CommandId {
        let (child, ts) = (1000 + millis, u64::from(millis) * 1_000_000);
        let command = trace::Command { unit: unit.as_bytes().into(), ..Default::default() };
        let ops = [Op::Fork { child }, Op::Command(command), Op::Exec(File::default())];
        for (pid, op) in [parent, child, child].into_iter().zip(ops) {
            commands.observe(&Event { pid, ..Event::system(ts, op) });
        }
        commands.of(child, Moment::from_nanos(ts))
    }

    #[test]
    fn a_scripts_programs_are_one_command_and_a_pause_begins_another() {
        let commands = &mut Commands::default();
        let script = start(commands, 1, "", 0);
        assert_eq!([start(commands, 1000, "", 500), start(commands, 1500, "", 1400)], [script; 2]);
        assert_ne!(start(commands, 1000, "", 3000), script);
        assert_ne!(start(commands, 1, "", 3001), start(commands, 1, "", 3002));
    }

    #[test]
    fn the_steps_of_a_service_are_one_command_and_never_that_of_whoever_started_it() {
        let commands = &mut Commands::default();
        let runtime = start(commands, 1, "", 0);
        let first_step = start(commands, 1000, "db.service", 10);
        assert_ne!(first_step, runtime);
        assert_ne!(start(commands, 1, "web.service", 20), first_step);
        assert_eq!(start(commands, 1, "db.service", 30), first_step);
    }

    #[test]
    fn a_command_begins_at_its_exec_or_at_its_first_wait_whichever_is_earlier() {
        let at = |millis: u64| Moment::from_nanos(millis * 1_000_000);
        for (wait, began) in [(5, 5), (15, 10)] {
            let commands = &mut Commands::default();
            commands.note_exec_wait(7, (at(wait), at(wait + 1)));
            let exec = Event::system(at(10).as_nanos(), Op::Exec(File::default()));
            commands.observe(&Event { pid: 7, ..exec });
            assert_eq!(commands.start_of(commands.known(7).unwrap(), at(20)), at(began));
        }
    }

    #[test]
    fn a_service_that_never_pauses_still_has_an_end_to_its_start() {
        let commands = &mut Commands::default();
        let ids = (0..240).map(|step| start(commands, 1, "runner.service", 500 * step));
        assert_eq!(ids.collect::<std::collections::BTreeSet<_>>().len(), 2);
    }
}
