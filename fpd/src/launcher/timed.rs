//! Times one launch of a command, and leaves nothing of it running.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open};

use super::check::Check;
use super::output::{KEPT_BYTES, Output};
use super::reading::{QUIET, Reading};
use super::ready::{self, Ready, pause_after};
use super::tree::{self, Tree};
use super::{Identity, StopSignals, cpu_of_children};
use crate::text::escape;

/// How long to wait between looks for a sign whose time is noted as it comes.
const RELAXED_PAUSE: Duration = Duration::from_millis(50);

/// A check that has not passed in this time, before the command starts, is waiting for the command.
const FIRST_CHECK: Duration = Duration::from_secs(1);

/// How long a check has to pass once all of the command has ended.
const LAST_CHECK: Duration = Duration::from_millis(500);

/// A command that is ready is watched until it stops reading, but no longer than this.
const LONGEST_WATCH: Duration = Duration::from_secs(10);

/// Reading less than this after being ready is a server's housekeeping.
const LEAST_READ_ON: u64 = 1 << 20;

pub struct Launcher {
    identity: Identity,
    words: Vec<OsString>,
    ready: Ready,
    check: Option<Check>,
    timeout: Option<Duration>,
    signals: StopSignals,
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub elapsed: Duration,
    /// The CPU time of all its processes, up to the end of the launch.
    pub cpu: Duration,
    /// Only [`Launcher::time_and_watch`] looks for it.
    pub read_on: Option<ReadOn>,
}

/// What a command read after it was called ready.
#[derive(Clone, Copy)]
pub struct ReadOn {
    pub bytes: u64,
    pub duration: Duration,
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
        let check = Check::of(&ready)?;
        Ok(Self { identity, words, ready, check, timeout, signals: StopSignals::catch()? })
    }

    fn name(&self) -> String {
        escape(self.words.first().map_or(&[], |program| program.as_encoded_bytes()))
    }

    pub fn time(&self) -> Result<Timing> {
        self.run(|_, timing| Ok(timing))
    }

    /// Also tells `on_ready` when the launch was over, and then sees whether the command reads on.
    pub fn time_and_watch(&self, on_ready: impl FnOnce(Instant)) -> Result<Timing> {
        self.run(|run, timing| {
            on_ready(run.started + timing.elapsed);
            let is_over = matches!(self.ready, Ready::Exits | Ready::StopsReading);
            Ok(Timing { read_on: if is_over { None } else { self.watch(run)? }, ..timing })
        })
    }

    /// Calls `when_ready` before the command's processes are ended.
    fn run(&self, when_ready: impl FnOnce(&mut Run, Timing) -> Result<Timing>) -> Result<Timing> {
        self.check_signals()?;
        self.ensure_not_ready()?;
        let cpu_before = cpu_of_children();
        let mut run = self.start().with_context(|| format!("cannot run {}", self.name()))?;
        let timing = self.wait_and_ask(&mut run).and_then(|(elapsed, cpu_of_checks)| {
            let reaped = cpu_of_children().saturating_sub(cpu_before + cpu_of_checks);
            let cpu = reaped + tree::cpu(&mut Tree::default());
            when_ready(&mut run, Timing { elapsed, cpu, read_on: None })
        });
        // What it says when we end it is not why it failed.
        let timing = timing.map_err(|error| match error.downcast::<Failure>() {
            Ok(failure) => Failure { output: run.last_words(), ..failure }.into(),
            Err(error) => error,
        });
        let ended = tree::end(&mut run.child, || run.outputs.iter_mut().for_each(Output::drain));
        let timing = timing?;
        ensure!(ended, "a process of {} does not end, even when killed", self.name());
        Ok(timing)
    }

    /// A sign that shows before the start says nothing about the command.
    fn ensure_not_ready(&self) -> Result<()> {
        if let Ready::Listens(port) = self.ready {
            ensure!(
                !ready::is_listening(port),
                "port {port} is taken already; stop what listens there"
            );
        }
        let Some(check) = &self.check else { return Ok(()) };
        let asked = Instant::now();
        let ask = || {
            let mut cpu = Duration::ZERO;
            check.ask(&self.identity, &|| asked.elapsed() < FIRST_CHECK, &mut cpu).is_ok()
        };
        ensure!(
            !thread::scope(|scope| scope.spawn(ask).join().unwrap_or(false)),
            "the check for readiness passes before {} has started; stop or remove what it finds",
            self.name()
        );
        Ok(())
    }

    /// Returns how long the launch took, and the processor time of the checks meanwhile.
    fn wait_and_ask(&self, run: &mut Run) -> Result<(Duration, Duration)> {
        let passed = OnceLock::new();
        let Some(check) = &self.check else {
            return Ok((self.wait(run, &passed)?, Duration::ZERO));
        };
        let is_wanted = AtomicBool::new(true);
        let ask = || {
            let answers = check.repeat(&self.identity, &|| is_wanted.load(Ordering::Relaxed));
            answers.ready_at.inspect(|&at| _ = passed.set(at));
            answers
        };
        let (elapsed, answers) = thread::scope(|scope| {
            let asking = scope.spawn(ask);
            let elapsed = self.wait(run, &passed);
            is_wanted.store(false, Ordering::Relaxed);
            (elapsed, asking.join().unwrap_or_default())
        });
        elapsed.map(|elapsed| (elapsed, answers.cpu)).map_err(|mut error| {
            if let Some((failure, why)) = error.downcast_mut::<Failure>().zip(answers.refusal) {
                failure.reason += &format!(" (the last try: {why})");
            }
            error
        })
    }

    fn watch(&self, run: &mut Run) -> Result<Option<ReadOn>> {
        let began = Instant::now();
        let mut tree = Tree::default();
        let mut reading = Reading::since(began);
        reading.look(&mut tree);
        let at_first = reading.total();
        let mut bytes = 0;
        while reading.last.elapsed() < QUIET && began.elapsed() < LONGEST_WATCH {
            thread::sleep(RELAXED_PAUSE);
            self.check_signals()?;
            run.outputs.iter_mut().for_each(Output::drain);
            reading.look(&mut tree);
            bytes = reading.total().bytes_since(at_first).max(bytes);
        }
        Ok((bytes >= LEAST_READ_ON).then(|| ReadOn { bytes, duration: reading.last - began }))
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

    /// Returns how long the launch took. `passed` is set once a check has passed.
    fn wait(&self, run: &mut Run, passed: &OnceLock<Instant>) -> Result<Duration> {
        let failure = |what: String| Failure {
            reason: format!("{} {what}", self.name()),
            output: Vec::new(),
        };
        let mut exit = Some(pidfd_open(Pid::from_child(&run.child), PidfdFlags::empty())?);
        let mut tree = Tree::default();
        let mut reading = Reading::since(run.started);
        let mut next_look = run.started;
        let mut ended_at = None;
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

            if let Some(&passed) = passed.get() {
                return Ok(passed - run.started);
            }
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
                // A command may end as soon as it has answered, or made what the check looks for.
                Ready::Answers(_) | Ready::Passes(_)
                    if all_ended && ended_at.get_or_insert(now).elapsed() < LAST_CHECK => {}
                Ready::Prints(_) | Ready::Listens(_) | Ready::Answers(_) | Ready::Passes(_)
                    if all_ended && !more_output =>
                {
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
                    Ready::Listens(_) | Ready::StopsReading => pause_after(now.elapsed()),
                    _ => RELAXED_PAUSE,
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
