//! A volume that is restored from a snapshot on demand, served as the one file of a FUSE filesystem.
//!
//! The first read of each chunk waits for it to load. Chunks load in parallel, within a limit on the
//! rate. Later reads and all writes are answered at once. Times are those of the guest's clock.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use anyhow::Result;
use fuser::{Errno, ReplyData};

use super::clock::GuestClock;
use crate::lab::fuse_file::{Content, FuseFile, raise_priority};

const CHUNK: u64 = 512 << 10;
const LOAD_TIME: Duration = Duration::from_millis(100);
/// How long a chunk takes at 250 MB/s.
const TURN: Duration = Duration::from_nanos(CHUNK * 4);
/// How often the guest's clock is read while a request waits.
const POLL: Duration = Duration::from_millis(2);

/// When each chunk that was asked for is there.
#[derive(Default)]
struct Loads {
    due: HashMap<u64, Duration>,
    busy_until: Duration,
    /// The latest time that was read from the clock.
    now: Duration,
}

impl Loads {
    /// Starts loading those of `chunks` that are new, and returns when all are there.
    fn start(&mut self, chunks: RangeInclusive<u64>) -> Duration {
        let Self { due, busy_until, now } = self;
        let mut load = || {
            let start = (*now).max(*busy_until);
            *busy_until = start + TURN;
            start + LOAD_TIME
        };
        chunks.map(|chunk| *due.entry(chunk).or_insert_with(&mut load)).max().unwrap_or_default()
    }

    fn has(&self, mut chunks: RangeInclusive<u64>) -> bool {
        chunks.all(|chunk| self.due.get(&chunk).is_some_and(|&due| due <= self.now))
    }
}

pub struct Volume {
    file: FuseFile,
    shared: Arc<Shared>,
}

struct Shared {
    content: File,
    loads: Mutex<Loads>,
}

impl Shared {
    fn loads(&self) -> MutexGuard<'_, Loads> {
        self.loads.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Volume {
    /// Serves `image` from `folder`, and writes to it. Without a clock, it is all loaded already.
    pub fn mount(image: &Path, folder: &Path, clock: Option<GuestClock>) -> Result<Self> {
        let content = File::options().read(true).write(true).open(image)?;
        let size = content.metadata()?.len();
        let shared = Arc::new(Shared { content, loads: Mutex::default() });
        let slow_reads = clock.map(|clock| {
            let (sender, receiver) = mpsc::channel();
            let shared = shared.clone();
            thread::spawn(move || answer_when_loaded(&shared, clock, &receiver));
            sender
        });
        let server = Server { size, shared: shared.clone(), slow_reads };
        Ok(Self { file: FuseFile::mount(server, folder)?, shared })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn chunks_loaded(&self) -> usize {
        self.shared.loads().due.len()
    }

    /// How many chunks arrived in each half second, from the first on.
    pub fn timeline(&self) -> Vec<usize> {
        let loads = self.shared.loads();
        let first = loads.due.values().min().copied().unwrap_or_default();
        let mut counts = Vec::new();
        for &due in loads.due.values() {
            let slot = ((due - first).as_millis() / 500) as usize;
            counts.resize(counts.len().max(slot + 1), 0);
            counts[slot] += 1;
        }
        counts
    }
}

struct Read {
    offset: u64,
    size: u32,
    reply: ReplyData,
}

impl Read {
    fn chunks(&self) -> RangeInclusive<u64> {
        self.offset / CHUNK..=(self.offset + u64::from(self.size.max(1)) - 1) / CHUNK
    }

    fn answer(self, content: &File) {
        let mut bytes = vec![0; self.size as usize];
        match content.read_at(&mut bytes, self.offset) {
            Ok(length) => self.reply.data(&bytes[..length]),
            Err(_) => self.reply.error(Errno::EIO),
        }
    }
}

/// Ends with the guest or the mount. A reply that is dropped reports an I/O error by itself.
fn answer_when_loaded(shared: &Shared, mut clock: GuestClock, reads: &Receiver<Read>) {
    raise_priority();
    let mut waiting: BTreeMap<Duration, Vec<Read>> = BTreeMap::new();
    loop {
        let first = match reads.recv_timeout(if waiting.is_empty() { Duration::MAX } else { POLL })
        {
            Err(RecvTimeoutError::Disconnected) => return,
            received => received.ok(),
        };
        let Ok(now) = clock.now() else { return };
        let mut loads = shared.loads();
        loads.now = now;
        for read in first.into_iter().chain(reads.try_iter()) {
            waiting.entry(loads.start(read.chunks())).or_default().push(read);
        }
        drop(loads);
        while let Some(due) = waiting.first_entry().filter(|first| *first.key() <= now) {
            due.remove().into_iter().for_each(|read| read.answer(&shared.content));
        }
    }
}

struct Server {
    size: u64,
    shared: Arc<Shared>,
    slow_reads: Option<Sender<Read>>,
}

impl Content for Server {
    const READ_ONLY: bool = false;

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, size: u32, reply: ReplyData) {
        let read = Read { offset, size, reply };
        // QEMU itself reads the first page, before it can tell the time.
        let is_ready = offset == 0 && size <= 4096 || self.shared.loads().has(read.chunks());
        match self.slow_reads.as_ref().filter(|_| !is_ready) {
            Some(slow_reads) => drop(slow_reads.send(read)),
            None => read.answer(&self.shared.content),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.shared.content.write_all_at(data, offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_slow_once_and_many_load_together_at_the_rate() {
        let mut loads = Loads::default();
        assert_eq!(loads.start(7..=7), LOAD_TIME);
        loads.now = LOAD_TIME / 2;
        assert!(!loads.has(7..=7));
        assert_eq!(loads.start(7..=7), LOAD_TIME);
        loads.now = Duration::from_secs(1);
        assert!(loads.has(7..=7) && !loads.has(7..=8));

        let gigabyte = loads.start(100..=100 + 1_000_000_000 / CHUNK) - loads.now - LOAD_TIME;
        assert!(gigabyte.abs_diff(Duration::from_secs(4)) < TURN, "{gigabyte:?}");
    }
}
