//! Serves requests on network and FUSE mounts from a process of their own.
//!
//! A thread that waits for a FUSE server which has taken its request cannot even be killed, and
//! would keep the daemon from exiting. A process can be left behind.

use std::io::{self, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::fetch::{Grant, Missing, Task};
use crate::prefetch::payoff::CacheCheck;
use crate::prefetch::{Found, Skip};

const MAX_MESSAGE: u32 = 4 << 20;

#[derive(Serialize, Deserialize)]
enum Operation {
    Serve,
    /// The answer is a `Result<CacheCheck, Skip>`.
    CacheCheck,
    /// The answer is a `Result<Found, Skip>`.
    Inspect,
}

#[derive(Serialize, Deserialize)]
enum Reply {
    /// Which of these may be read? The answer is a `Result<Option<Grant>, Skip>`.
    Missing(Missing),
    Done(Result<Option<Duration>, Skip>),
}

/// A worker's process. It is started when first needed, and again after it has failed.
#[derive(Default)]
pub struct Reader(Option<Process>);

impl Reader {
    /// Like [`Task::serve`].
    pub fn serve(
        &mut self,
        task: &Task,
        mut approve: impl FnMut(Missing) -> Result<Option<Grant>, Skip>,
    ) -> Result<Option<Duration>, Skip> {
        self.exchange(|input, output| {
            send(input, &(Operation::Serve, task))?;
            loop {
                match receive(output)? {
                    Reply::Missing(missing) => send(input, &approve(missing))?,
                    Reply::Done(result) => return Ok(result),
                }
            }
        })
    }

    /// Like [`Task::check_cache`].
    pub fn check_cache(&mut self, task: &Task) -> Result<CacheCheck, Skip> {
        self.exchange(|input, output| {
            send(input, &(Operation::CacheCheck, task))?;
            receive(output)
        })
    }

    /// Like [`Task::inspect`].
    pub fn inspect(&mut self, task: &Task) -> Result<Found, Skip> {
        self.exchange(|input, output| {
            send(input, &(Operation::Inspect, task))?;
            receive(output)
        })
    }

    fn exchange<T>(
        &mut self,
        talk: impl FnOnce(&mut ChildStdin, &mut BufReader<ChildStdout>) -> io::Result<Result<T, Skip>>,
    ) -> Result<T, Skip> {
        let mut process = self.0.take().or_else(Process::start).ok_or(Skip::Failed)?;
        let input = process.child.stdin.as_mut().ok_or(Skip::Failed)?;
        let result = talk(input, &mut process.output).map_err(|_| Skip::Failed)?;
        self.0 = Some(process);
        result
    }
}

struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Process {
    /// The probes know our children by the thread that starts them: call this from a worker.
    fn start() -> Option<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg("reader").env_clear().current_dir("/");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().ok()?;
        Some(Self { output: BufReader::new(child.stdout.take()?), child })
    }
}

impl Drop for Process {
    /// Waiting closes its input first, which ends it.
    fn drop(&mut self) {
        let _ = self.child.wait();
    }
}

/// The other end: serves tasks from standard input until the daemon closes it.
pub fn serve() -> io::Result<()> {
    let mut input = io::stdin().lock();
    let mut output = io::stdout().lock();
    while let Ok((operation, task)) = receive::<(Operation, Task)>(&mut input) {
        match operation {
            Operation::CacheCheck => send(&mut output, &task.check_cache())?,
            Operation::Inspect => send(&mut output, &task.inspect())?,
            Operation::Serve => {
                let result = task.serve(|missing| {
                    send(&mut output, &Reply::Missing(missing))
                        .and_then(|()| receive(&mut input))
                        .unwrap_or(Err(Skip::Dropped))
                });
                send(&mut output, &Reply::Done(result))?;
            }
        }
    }
    Ok(())
}

fn send(pipe: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    let body = postcard::to_stdvec(message).map_err(io::Error::other)?;
    pipe.write_all(&[&(body.len() as u32).to_le_bytes(), body.as_slice()].concat())?;
    pipe.flush()
}

fn receive<T: DeserializeOwned>(pipe: &mut impl Read) -> io::Result<T> {
    let mut len = [0; 4];
    pipe.read_exact(&mut len)?;
    let mut body = vec![0; u32::from_le_bytes(len).min(MAX_MESSAGE) as usize];
    pipe.read_exact(&mut body)?;
    postcard::from_bytes(&body).map_err(io::Error::other)
}
