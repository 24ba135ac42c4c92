//! A FUSE filesystem with one read-only file, which answers as late as a slower disk would.
//!
//! One thread takes requests and works out when each is due, and another answers them at that time.
//! Any number of requests are thus in flight at once, at the price of two wake-ups each.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};
use std::{io, thread};

use anyhow::{Context, Result};
use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData,
    ReplyEntry, ReplyOpen, Request, SessionACL,
};

use super::cache::Mapping;

const NAME: &str = "file";
const FILE: INodeNo = INodeNo(2);
const FOREVER: Duration = Duration::from_secs(1 << 30);

/// A disk model: requests take turns at the two rates, and then wait out the latency together.
#[derive(Clone, Copy)]
pub struct Speed {
    pub latency: Duration,
    pub bytes_per_second: u32,
    pub requests_per_second: u32,
}

impl Speed {
    /// Like a cloud's network block storage.
    pub const ONE_MILLISECOND: Self = Self {
        latency: Duration::from_millis(1),
        bytes_per_second: 250_000_000,
        requests_per_second: 16_000,
    };

    /// Like a volume that is restored on demand from an object store, or one in another region.
    pub const TWENTY_MILLISECONDS: Self =
        Self { latency: Duration::from_millis(20), ..Self::ONE_MILLISECOND };

    /// When a request is due that arrives `now` at a disk that is taken until `busy_until`.
    fn schedule(&self, busy_until: &mut Instant, now: Instant, bytes: u32) -> Instant {
        let second = Duration::from_secs(1);
        let turn = (second * bytes / self.bytes_per_second).max(second / self.requests_per_second);
        let start = now.max(*busy_until);
        *busy_until = start + turn;
        start + self.latency.max(turn)
    }
}

/// The mounted filesystem.
pub struct SlowFile {
    path: PathBuf,
    gate: Arc<Gate>,
    _session: BackgroundSession,
}

#[derive(Default)]
struct Gate {
    lock: Mutex<()>,
    reached: AtomicBool,
}

impl SlowFile {
    /// Serves the bytes of `source`, which must not change, from `folder`.
    pub fn mount(source: &Path, folder: &Path, speed: Speed) -> Result<Self> {
        let file = File::open(source)?;
        let content = Mapping::new(&file)?;
        // The real disk's delays would add to the model's.
        content.pin().context("cannot lock the slow file in memory")?;
        let (answers, due) = mpsc::channel();
        thread::spawn(move || answer(&content, &due));
        let gate = Arc::<Gate>::default();
        let busy_until = Mutex::new(Instant::now());
        let size = file.metadata()?.len();
        let server = Server { size, speed, busy_until, answers, gate: gate.clone() };
        let mut config = fuser::Config::default();
        config.mount_options = vec![MountOption::RO, MountOption::DefaultPermissions];
        config.acl = SessionACL::All;
        fs::create_dir_all(folder)?;
        let mount = || {
            // The server's threads inherit this from ours.
            hurry();
            fuser::spawn_mount(server, folder, &config)
        };
        let session = thread::scope(|scope| scope.spawn(mount).join().expect("mounting panicked"));
        let session = session.context("cannot mount a FUSE filesystem")?;
        Ok(Self { path: folder.join(NAME), gate, _session: session })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The server sticks at its next open, and takes no further request until the guard is dropped.
    pub fn hang(&self) -> MutexGuard<'_, ()> {
        let guard = self.gate.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.gate.reached.store(false, Ordering::SeqCst);
        guard
    }

    /// Whether an open has arrived since [`Self::hang`].
    pub fn is_stuck(&self) -> bool {
        self.gate.reached.load(Ordering::SeqCst)
    }
}

/// A real disk waits neither for a processor nor for a lazy timer.
fn hurry() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), -20);
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
}

struct Answer {
    due: Instant,
    offset: usize,
    size: usize,
    reply: ReplyData,
}

fn answer(content: &Mapping, answers: &Receiver<Answer>) {
    hurry();
    // SAFETY: `SlowFile::mount` is given only files that stay as they are.
    let content = unsafe { content.bytes() };
    for Answer { due, offset, size, reply } in answers {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let rest = content.get(offset..).unwrap_or_default();
        reply.data(&rest[..size.min(rest.len())]);
    }
}

struct Server {
    size: u64,
    speed: Speed,
    busy_until: Mutex<Instant>,
    answers: Sender<Answer>,
    gate: Arc<Gate>,
}

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, size) =
            if ino == FILE { (FileType::RegularFile, self.size) } else { (FileType::Directory, 0) };
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm: 0o555,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these, the kernel sends a loop device's requests one by one, or a dozen at a time.
        let concurrent = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_background(1024).is_ok()
            && config.set_congestion_threshold(1024).is_ok();
        concurrent.then_some(()).ok_or_else(|| io::Error::other("no asynchronous direct I/O"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == NAME {
            reply.entry(&FOREVER, &self.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.gate.reached.store(true, Ordering::SeqCst);
        drop(self.gate.lock.lock());
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut busy_until = self.busy_until.lock().unwrap_or_else(PoisonError::into_inner);
        let due = self.speed.schedule(&mut busy_until, Instant::now(), size);
        // A reply that is dropped reports an I/O error by itself.
        let _ = self.answers.send(Answer { due, offset: offset as usize, size: size as _, reply });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When the last of `count` requests that arrive together is answered.
    fn burst(count: u32, bytes: u32) -> Duration {
        let now = Instant::now();
        let mut busy_until = now;
        let due = (0..count).map(|_| Speed::ONE_MILLISECOND.schedule(&mut busy_until, now, bytes));
        due.max().unwrap() - now
    }

    #[test]
    fn a_lone_request_takes_the_latency() {
        assert_eq!(burst(1, 4096), Duration::from_millis(1));
    }

    #[test]
    fn small_requests_are_limited_by_their_number_and_large_ones_by_their_bytes() {
        assert_eq!(burst(16_001, 4096), Duration::from_millis(1001));
        assert_eq!(burst(250, 1_000_000), Duration::from_secs(1));
    }
}
