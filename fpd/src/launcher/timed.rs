//! Times one launch of a command, and leaves nothing of it running.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open};

use super::output::{KEPT_BYTES, Output};
use super::ready::{self, QUIET, Reading, Ready};
use super::tree::{self, Tree};
use super::{Identity, StopSignals};
use crate::text::escape;

/// How long to wait between looks: for what wakes us by itself, and at least for what does not.
const RELAXED_PAUSE: Duration = Duration::from_millis(50);
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);

/// A pause lasts this many times as long as the look before it, to leave the CPU to the command.
const PAUSE_PER_LOOK: u32 = 5;

pub struct Launcher {
    identity: Identity,
    words: Vec<OsString>,
    ready: Ready,
    timeout: Option<Duration>,
    signals: StopSignals,
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub elapsed: Duration,
    /// Of all its processes, up to their end.
    pub cpu: Duration,
}

/// A run that went wrong, with the command's last words.
#[derive(Debug)]
pub struct Failure {
    reason: String,
    pub output: Vec<String>,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}

impl std::error::Error for Failure {}

/// A signal asked us to stop.
#[derive(Debug)]
pub struct Interrupted(pub Signal);

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// A command that has been started.
struct Run {
    child: Child,
    started: Instant,
    /// Standard error, then standard output.
    outputs: [Output; 2],
}

impl Launcher {
    pub fn new(
        identity: Identity,
        words: Vec<OsString>,
        ready: Ready,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        if let Ready::Prints(text) = &ready {
            ensure!(text.len() <= KEPT_BYTES / 2, "the text to wait for is longer than 4 KiB");
        }
        tree::adopt_orphans()?;
        Ok(Self { identity, words, ready, timeout, signals: StopSignals::catch()? })
    }

    fn name(&self) -> String {
        escape(self.words.first().map_or(&[], |program| program.as_encoded_bytes()))
    }

    pub fn time(&self) -> Result<Timing> {
        self.check_signals()?;
        if let Ready::Listens(port) = self.ready {
            ensure!(
                !ready::is_listening(port),
                "port {port} is taken already; stop what listens there"
            );
        }
        let cpu_before = cpu_of_children()?;
        let mut run = self.start().with_context(|| format!("cannot run {}", self.name()))?;
        let elapsed = self.wait(&mut run);
        // What it says when we end it is not why it failed.
        let elapsed = elapsed.map_err(|error| match error.downcast::<Failure>() {
            Ok(failure) => Failure { output: run.last_words(), ..failure }.into(),
            Err(error) => error,
        });
        let ended = tree::end(&mut run.child, || run.outputs.iter_mut().for_each(Output::drain));
        let elapsed = elapsed?;
        ensure!(ended, "a process of {} does not end, even when killed", self.name());
        Ok(Timing { elapsed, cpu: cpu_of_children()?.saturating_sub(cpu_before) })
    }

    fn check_signals(&self) -> Result<()> {
        self.signals.take().map_or(Ok(()), |signal| Err(Interrupted(signal).into()))
    }

    fn start(&self) -> Result<Run> {
        let open =
            if matches!(self.ready, Ready::Prints(_)) { Output::terminal } else { Output::pipe };
        let (errors, stderr) = open()?;
        let (results, stdout) = open()?;
        let mut command = self.identity.command(&self.words)?;
        command.stdin(Stdio::null()).stdout(stdout).stderr(stderr);
        let detach = || {
            rustix::process::setsid()?;
            Ok(rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?)
        };
        // SAFETY: between fork and exec, the closure only makes system calls, and allocates nothing.
        unsafe { command.pre_exec(detach) };
        let started = Instant::now();
        Ok(Run { child: command.spawn()?, started, outputs: [errors, results] })
    }

    /// Returns how long the launch took.
    fn wait(&self, run: &mut Run) -> Result<Duration> {
        let failure = |what: String| Failure {
            reason: format!("{} {what}", self.name()),
            output: Vec::new(),
        };
        let mut exit = Some(pidfd_open(Pid::from_child(&run.child), PidfdFlags::empty())?);
        let mut tree = Tree::default();
        let mut reading = Reading::since(run.started);
        let mut next_look = run.started;
        loop {
            let sources = run.outputs.iter().filter_map(Output::source);
            let sources = sources.chain(exit.as_ref().map(std::os::fd::AsFd::as_fd));
            let mut fds: Vec<_> =
                sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            let pause = next_look.saturating_duration_since(Instant::now());
            // A signal ends the wait early, and is seen below.
            let _ = poll(&mut fds, pause.try_into().ok().as_ref());
            let now = Instant::now();
            let elapsed = now - run.started;
            self.check_signals()?;

            let status = run.child.try_wait()?;
            // A server may have left a child to do its work. Asked before the last output is read.
            let all_ended =
                status.is_some() && (self.ready == Ready::Exits || tree.is_empty(&mut run.child));
            let mut more_output = false;
            for output in &mut run.outputs {
                more_output |= output.read();
                if matches!(&self.ready, Ready::Prints(text) if output.shows(text)) {
                    return Ok(elapsed);
                }
            }
            if let Some(status) = status {
                exit = None;
                if !status.success() {
                    bail!(failure(format!(
                        "failed ({status}); give a command that succeeds each time"
                    )));
                }
            }
            match self.ready {
                Ready::Exits if all_ended => return Ok(elapsed),
                Ready::StopsReading if all_ended && now - reading.last < QUIET => {
                    return Ok(elapsed);
                }
                Ready::Prints(_) | Ready::Listens(_) if all_ended && !more_output => {
                    bail!(failure(format!("ended, and did not {}", self.ready)));
                }
                _ if now < next_look => continue,
                Ready::Listens(port) if ready::is_listening(port) => return Ok(elapsed),
                Ready::StopsReading => {
                    reading.look(&mut tree);
                    if reading.last.elapsed() >= QUIET {
                        return Ok(reading.last - run.started);
                    }
                }
                _ => {}
            }
            if let Some(timeout) = self.timeout.filter(|&timeout| elapsed >= timeout) {
                let timeout = humantime::format_duration(timeout);
                bail!(failure(format!("did not {} within {timeout}; see --timeout", self.ready)));
            }
            next_look = Instant::now()
                + match self.ready {
                    Ready::Exits | Ready::Prints(_) => RELAXED_PAUSE,
                    _ => SHORTEST_PAUSE.max(now.elapsed() * PAUSE_PER_LOOK),
                };
        }
    }
}

impl Run {
    /// The end of its standard error, or else of its standard output.
    fn last_words(&mut self) -> Vec<String> {
        self.outputs.iter_mut().for_each(Output::drain);
        let mut texts = self.outputs.iter().map(Output::last_lines);
        texts.find(|lines| !lines.is_empty()).unwrap_or_default()
    }
}

fn cpu_of_children() -> Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    let micros = (usage.user_time() + usage.system_time()).num_microseconds();
    Ok(Duration::from_micros(micros.unsigned_abs()))
}
