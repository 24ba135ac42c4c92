//! Serves requests on network and FUSE mounts from a process of their own.
//!
//! A thread that waits for a FUSE server which has taken its request cannot even be killed, and
//! would keep the daemon from exiting. A process can be left behind.

use std::io::{self, BufReader, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::fetch::Task;
use crate::engine::PageSet;
use crate::prefetch::work::Skip;

const MAX_MESSAGE: u32 = 4 << 20;

#[derive(Serialize, serde::Deserialize)]
enum Reply {
    /// May these be read? The answer is a `Result<(), Skip>`.
    Missing(PageSet),
    Done(Result<(), Skip>),
}

pub struct Reader {
    child: Child,
    input: Option<ChildStdin>,
    output: BufReader<ChildStdout>,
}

impl Reader {
    /// The probes know our children by the thread that starts them: call this from a worker.
    pub fn start() -> Option<Self> {
        let mut command = Command::new("/proc/self/exe");
        command
            .arg("reader")
            .env_clear()
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut child = command.spawn().ok()?;
        Some(Self {
            input: child.stdin.take(),
            output: BufReader::new(child.stdout.take()?),
            child,
        })
    }

    /// Like [`Task::serve`]. The outer error means that the process is gone.
    pub fn serve(
        &mut self,
        task: &Task,
        mut approve: impl FnMut(&PageSet) -> Result<(), Skip>,
    ) -> io::Result<Result<(), Skip>> {
        let input = self.input.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
        send(input, task)?;
        loop {
            match receive(&mut self.output)? {
                Reply::Missing(pages) => send(input, &approve(&pages))?,
                Reply::Done(result) => return Ok(result),
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.input = None;
        let _ = self.child.wait();
    }
}

/// The other end: serves tasks from standard input until the daemon closes it.
pub fn serve() -> io::Result<()> {
    let (mut input, mut output) = (io::stdin().lock(), io::stdout().lock());
    while let Ok(task) = receive::<Task>(&mut input) {
        let approve = |pages: &PageSet| {
            send(&mut output, &Reply::Missing(pages.clone()))
                .and_then(|()| receive(&mut input))
                .unwrap_or(Err(Skip::Dropped))
        };
        let result = task.serve(
            |_| Ok(()),
            approve,
            |time| {
                std::thread::sleep(time);
                true
            },
        );
        send(&mut output, &Reply::Done(result))?;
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
