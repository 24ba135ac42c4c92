//! Asks a server over and over whether it is ready: by an HTTP request, or by a command.
//!
//! The asking has a thread of its own. The probes follow only the main thread's children, so a
//! check's command is not taken for a part of the launch.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process_group, pidfd_open};

use super::http::Url;
use super::output::Output;
use super::ready::pause_after;
use super::{Identity, Ready, cpu_of_children};

/// How often a running command is asked whether it is still wanted.
const PATIENCE: Duration = Duration::from_millis(50);

pub enum Check {
    Http(Url, Vec<SocketAddr>),
    Command([OsString; 3]),
}

/// What came of asking.
#[derive(Default)]
pub struct Answers {
    pub ready_at: Option<Instant>,
    /// Why the last try failed.
    pub refusal: Option<String>,
    /// What the check's commands used.
    pub cpu: Duration,
}

impl Check {
    /// None if this sign shows without asking.
    pub fn of(ready: &Ready) -> Result<Option<Self>> {
        Ok(match ready {
            Ready::Answers(url) => {
                let addresses = url.addresses().with_context(|| format!("cannot find {url}"))?;
                Some(Self::Http(url.clone(), addresses))
            }
            Ready::Passes(line) => {
                Some(Self::Command(["/bin/sh".into(), "-c".into(), line.clone()]))
            }
            _ => None,
        })
    }

    /// Asks until the answer is yes, or is no longer wanted.
    pub fn repeat(&self, identity: &Identity, is_wanted: &dyn Fn() -> bool) -> Answers {
        let mut answers = Answers::default();
        while is_wanted() {
            let asked = Instant::now();
            match self.ask(identity, is_wanted, &mut answers.cpu) {
                Ok(()) => return Answers { ready_at: Some(Instant::now()), ..answers },
                // A try that we cut short says less than the one before it.
                Err(_) if !is_wanted() && answers.refusal.is_some() => {}
                Err(error) => answers.refusal = Some(format!("{error:#}")),
            }
            thread::sleep(pause_after(asked.elapsed()).min(2 * PATIENCE));
        }
        answers
    }

    /// Fails with the reason if the server is not ready.
    pub fn ask(
        &self,
        identity: &Identity,
        is_wanted: &dyn Fn() -> bool,
        cpu: &mut Duration,
    ) -> Result<()> {
        match self {
            Self::Http(url, addresses) => {
                let status = url.status(addresses, is_wanted)?;
                anyhow::ensure!((200..300).contains(&status), "status {status}");
                Ok(())
            }
            Self::Command(words) => run(identity, words, is_wanted, cpu),
        }
    }
}

fn run(
    identity: &Identity,
    words: &[OsString],
    is_wanted: &dyn Fn() -> bool,
    cpu: &mut Duration,
) -> Result<()> {
    let (mut errors, stderr) = Output::pipe()?;
    let mut command = identity.command(words)?;
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(stderr).process_group(0);
    let mut child = command.spawn().context("cannot run /bin/sh")?;
    let pid = Pid::from_child(&child);
    let exit = pidfd_open(pid, PidfdFlags::empty());
    while let Ok(exit) = &exit
        && is_wanted()
    {
        let mut fds = vec![PollFd::new(exit, PollFlags::IN)];
        fds.extend(errors.source().map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        let _ = poll(&mut fds, PATIENCE.try_into().ok().as_ref());
        if !fds[0].revents().is_empty() {
            break;
        }
        errors.drain();
    }
    // It is not reaped yet, so the group is still its own.
    let _ = kill_process_group(pid, Signal::KILL);
    let before = cpu_of_children();
    let status = child.wait()?;
    *cpu += cpu_of_children().saturating_sub(before);
    errors.drain();
    let complaint = errors.last_lines().pop().map(|line| format!(": {line}")).unwrap_or_default();
    anyhow::ensure!(status.success(), "{status}{complaint}");
    Ok(())
}
