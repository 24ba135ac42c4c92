//! Reads the files of a folder under a process's root, with that process's rights.
//!
//! The rules are those of prefetching: no symlink is followed, only regular files are opened, and a
//! network or FUSE mount needs its opt-in and is read from a child process. Every call can block.

use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use procfs::process::Process;
use rustix::fs::{Dir, FileType};
use serde::{Deserialize, Serialize};

use super::shared::Shared;
use super::sys::backing::Backing;
use super::sys::credentials::Credentials;
use super::sys::mounts::Mounts;
use super::sys::open::LookupContext;
use super::{Prefetcher, Skip};

/// The most children that wait for one network or FUSE mount, so that a hung one holds few threads.
const READS_PER_MOUNT: usize = 16;
/// A child gives up after this long. The launch that it reads for is usually over by then.
const PATIENCE: Duration = Duration::from_secs(30);
/// An overlay's layers are also looked for in the mounts of so many of a process's ancestors.
const GENERATIONS: usize = 3;

#[derive(Clone)]
pub struct FolderReader {
    shared: Arc<Shared>,
    /// The mount's device for each child that is reading.
    reading: Arc<Mutex<Vec<u64>>>,
}

/// One process's root, as a [`FolderReader`] sees it.
pub struct ProcessRoot<'a> {
    reader: &'a FolderReader,
    pid: u32,
    credentials: Credentials,
    mounts: Arc<Mounts>,
}

#[derive(Serialize, Deserialize)]
struct Task {
    context: LookupContext,
    path: Vec<u8>,
    want: Want,
    leased: Vec<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Want {
    /// So many of a folder's names at most, each followed by a zero.
    Names(usize),
    /// So many of a file's bytes at most.
    Bytes(u64),
}

impl Prefetcher {
    pub fn folder_reader(&self) -> FolderReader {
        FolderReader { shared: self.shared.clone(), reading: Arc::default() }
    }
}

impl FolderReader {
    /// Fails with [`Skip::Dropped`] if the process is gone.
    pub fn root_of(&self, pid: u32, uid: u32) -> Result<ProcessRoot<'_>, Skip> {
        let mounts = Arc::new(Mounts::of(&format!("/proc/{pid}")).ok_or(Skip::Dropped)?);
        Ok(ProcessRoot { reader: self, pid, credentials: Credentials::of(uid, pid), mounts })
    }

    fn run_in_child(&self, task: &Task, device: u64) -> Result<Vec<u8>, Skip> {
        {
            let mut reading = self.reading.lock();
            if reading.iter().filter(|&&it| it == device).count() >= READS_PER_MOUNT {
                return Err(Skip::QueueFull);
            }
            reading.push(device);
        }
        let result = task.run_in_child().unwrap_or(Err(Skip::Failed));
        let mut reading = self.reading.lock();
        if let Some(at) = reading.iter().position(|&it| it == device) {
            reading.swap_remove(at);
        }
        result
    }
}

impl ProcessRoot<'_> {
    /// At most `limit` names, sorted, without `.` and `..`.
    pub fn list(&self, folder: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Skip> {
        let text = self.run(folder, Want::Names(limit))?;
        let names = text.split(|&byte| byte == 0).filter(|name| !name.is_empty());
        let mut names: Vec<Vec<u8>> = names.map(Vec::from).collect();
        names.sort();
        Ok(names)
    }

    /// Fails with [`Skip::Budget`], having read nothing, if the file is longer than `limit`.
    pub fn read(&self, path: &[u8], limit: u64) -> Result<Vec<u8>, Skip> {
        self.run(path, Want::Bytes(limit))
    }

    fn run(&self, path: &[u8], want: Want) -> Result<Vec<u8>, Skip> {
        let shared = &self.reader.shared;
        let rules = &shared.limits().mounts;
        // A sandbox's root or a volume may be in memory, where prefetching has nothing to do.
        let location = match self.mounts.walk(path, rules)? {
            location if location.mount.kind == "tmpfs" => location,
            _ => self.mounts.locate(path, rules)?,
        };
        let mut tables = vec![self.mounts.clone()];
        if !location.mount.layers.is_empty() {
            tables.extend(outer_tables(self.pid));
        }
        let backing = Backing::of(location.mount, &tables, rules)?;
        let context = LookupContext {
            root: format!("/proc/{}/root", self.pid),
            shares_our_root: false,
            credentials: self.credentials.clone(),
            mount: location.mount.clone(),
        };
        let leased = shared.leases.list().on(location.mount, &backing.devices());
        let task = Task { context, path: path.into(), want, leased };
        let result = match location.remote.or(backing.remote.as_ref()) {
            Some(remote) => self.reader.run_in_child(&task, remote.dev),
            // A thread of its own, since it takes on the user's credentials.
            None => std::thread::scope(|scope| {
                let thread = std::thread::Builder::new().spawn_scoped(scope, || task.run());
                thread.ok().and_then(|it| it.join().ok()).unwrap_or(Err(Skip::Failed))
            }),
        };
        let is_gone = || std::fs::read_link(&task.context.root).is_err();
        result.map_err(|reason| if is_gone() { Skip::Dropped } else { reason })
    }
}

/// The mounts of the process's ancestors, one of which may have mounted its overlay, and ours.
fn outer_tables(pid: u32) -> impl Iterator<Item = Arc<Mounts>> {
    let parent = |&pid: &i32| Some(Process::new(pid).ok()?.stat().ok()?.ppid).filter(|&it| it > 1);
    let ancestors = std::iter::successors(parent(&pid.cast_signed()), parent).take(GENERATIONS);
    let processes = ancestors.map(|pid| format!("/proc/{pid}")).chain(["/proc/self".into()]);
    processes.filter_map(|process| Mounts::of(&process).map(Arc::new))
}

impl Task {
    fn run(&self) -> Result<Vec<u8>, Skip> {
        let found = self.context.find(&self.path)?;
        let mut bytes = Vec::new();
        match self.want {
            Want::Names(limit) => {
                let entries = Dir::new(found.open(FileType::Directory, &[])?)?;
                let entries = entries.map_while(Result::ok);
                let named = entries.filter(|it| !matches!(it.file_name().to_bytes(), b"." | b".."));
                named.take(limit).for_each(|it| bytes.extend(it.file_name().to_bytes_with_nul()));
            }
            Want::Bytes(limit) if found.stat.stx_size > limit => return Err(Skip::Budget),
            Want::Bytes(limit) => {
                let file = std::fs::File::from(found.open(FileType::RegularFile, &self.leased)?);
                // With room for all of it, it is asked for in one read.
                bytes.reserve(found.stat.stx_size as usize + 1);
                file.take(limit).read_to_end(&mut bytes).map_err(|_| Skip::Failed)?;
            }
        }
        Ok(bytes)
    }

    /// A thread that waits for a FUSE server would keep the daemon from exiting. The probes know our
    /// children by the thread that starts them, which must not be the main one.
    fn run_in_child(&self) -> Option<Result<Vec<u8>, Skip>> {
        let message = postcard::to_stdvec(self).ok()?;
        let mut command = Command::new("/proc/self/exe");
        command.args(["reader", "--once"]).env_clear().current_dir("/");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().ok()?;
        let sent = child.stdin.take().map(|mut input| input.write_all(&message));
        let output = child.wait_with_output().ok()?;
        sent?.ok()?;
        postcard::from_bytes(&output.stdout).ok()
    }
}

/// The child's side: runs the one task on standard input.
pub fn serve_once() -> io::Result<()> {
    let mut message = Vec::new();
    io::stdin().read_to_end(&mut message)?;
    let task: Task = postcard::from_bytes(&message).map_err(io::Error::other)?;
    std::thread::Builder::new().spawn(|| {
        std::thread::sleep(PATIENCE);
        std::process::exit(1)
    })?;
    let mut output = io::stdout().lock();
    output.write_all(&postcard::to_stdvec(&task.run()).map_err(io::Error::other)?)?;
    output.flush()
}
