//! Takes the probes' events while a command runs once, for `fpd record` and `fpd why`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::Child;
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::process::{Pid, Signal, kill_process};

use super::names;
use super::ready::ReadyArgs;
use crate::launcher::{Identity, StopSignals, cpu_of_children, exit_code};
use crate::probe::{BATCH, Probes, now};
use crate::trace::{Event, Op};

/// How soon the end of a command or a recording is noticed.
const PAUSE: Duration = Duration::from_millis(50);

/// Is handed the events in batches. An empty batch shows that time has passed.
pub type Sink<'a> = &'a mut (dyn FnMut(&[Event]) -> Result<()> + Send);

/// A command, and how to run it.
pub struct Capture<'a> {
    pub identity: Identity,
    pub words: &'a [OsString],
    pub ready: &'a ReadyArgs,
    /// Whether our standard output holds a result, so that the command's goes to standard error.
    pub needs_stdout: bool,
    /// The events end after this long, though the command goes on.
    pub duration: Option<Duration>,
}

/// How the command's launch ended.
pub struct Ending {
    pub exit_code: u8,
    /// When it was called ready, on the clock of events.
    pub ready_at: Option<u64>,
    pub cpu: Duration,
}

impl Capture<'_> {
    /// Must be called on the main thread, whose children alone are traced.
    pub fn run(self, probes: Probes, sink: Sink<'_>) -> Result<Ending> {
        if self.ready.is_given() {
            self.run_until_ready(probes, sink)
        } else {
            self.run_to_exit(probes, sink)
        }
    }

    fn run_until_ready(self, probes: Probes, sink: Sink<'_>) -> Result<Ending> {
        let launcher = self.ready.launcher(self.identity, self.words)?;
        let end = OnceLock::new();
        let (timing, followed) = thread::scope(|scope| {
            let following = scope.spawn(|| follow(probes, sink, || end.get().copied()));
            let timing = launcher.time_and_watch(|ready_at| {
                end.get_or_init(|| now().saturating_sub(ready_at.elapsed().as_nanos() as u64));
            });
            end.get_or_init(now);
            (timing, following.join().map_err(|_| anyhow!("a thread failed")))
        });
        let timing = timing?;
        followed??;
        self.ready.warn(timing.read_on);
        Ok(Ending { exit_code: 0, ready_at: end.into_inner(), cpu: timing.cpu })
    }

    fn run_to_exit(self, probes: Probes, sink: Sink<'_>) -> Result<Ending> {
        let signals = StopSignals::catch()?;
        let cpu_before = cpu_of_children();
        let mut command = self.identity.command(self.words)?;
        if self.needs_stdout {
            command.stdout(io::stderr());
        }
        let program = names::shown(command.get_program());
        let mut child = command.spawn().with_context(|| format!("cannot run {program}"))?;
        let started = Instant::now();
        let followed = follow(probes, sink, || {
            let is_due = self.duration.is_some_and(|limit| started.elapsed() >= limit);
            (has_ended(&mut child, signals.take()) || is_due).then(now)
        });
        // The command is not ours to kill, even when the trace has failed or is long enough.
        while !has_ended(&mut child, signals.take()) {
            thread::sleep(PAUSE);
        }
        let exit_code = exit_code(child.wait()?);
        followed?;
        Ok(Ending { exit_code, ready_at: None, cpu: cpu_of_children().saturating_sub(cpu_before) })
    }
}

/// Passes on a signal that we got, unless a terminal has sent it to the command too.
fn has_ended(child: &mut Child, signal: Option<Signal>) -> bool {
    let ended = !matches!(child.try_wait(), Ok(None));
    let from_terminal = |signal: &Signal| *signal == Signal::INT && io::stdin().is_terminal();
    if let Some(signal) = signal.filter(|signal| !ended && !from_terminal(signal)) {
        let _ = kill_process(Pid::from_child(child), signal);
    }
    ended
}

/// Hands `sink` the events up to the time that `end` gives, once it gives one.
pub fn follow(
    mut probes: Probes,
    sink: Sink<'_>,
    mut end: impl FnMut() -> Option<u64>,
) -> Result<()> {
    let mut waiter = probes.waiter()?;
    let mut batch = Vec::new();
    let mut ended = None;
    let mut skipped = 0;
    loop {
        ended = ended.or_else(&mut end);
        waiter.note(probes.drain(&mut batch));
        let is_late = |event: &Event| ended.is_some_and(|end| event.ts > end);
        let drained = batch.len() < BATCH || batch.last().is_some_and(is_late);
        batch.retain(|event| !is_late(event) || matches!(event.op, Op::Lost { .. }));
        if drained {
            probes.check_losses(&mut batch);
            let count = probes.skipped().saturating_sub(skipped);
            skipped += count;
            batch.extend((count > 0).then(|| Event::system(now(), Op::Lost { count })));
        }
        sink(&batch)?;
        match (drained, ended) {
            (true, Some(_)) => return Ok(()),
            (true, None) => waiter.wait(PAUSE),
            (false, _) => {}
        }
        batch.clear();
    }
}
