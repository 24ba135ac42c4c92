//! A read-only file that answers as late as a slower disk would.
//!
//! One thread takes requests and works out when each is due, and another answers them at that time.
//! Any number of requests are thus in flight at once, at the price of two wake-ups each.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fuser::ReplyData;

use super::cache::Mapping;
use super::fuse_file::{Content, FuseFile, raise_priority};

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

    /// Like a network filesystem's server in another zone, or a volume of the cheaper kind.
    pub const FIVE_MILLISECONDS: Self =
        Self { latency: Duration::from_millis(5), ..Self::ONE_MILLISECOND };

    /// Like a volume that is restored on demand from an object store, or one in another region.
    pub const TWENTY_MILLISECONDS: Self =
        Self { latency: Duration::from_millis(20), ..Self::ONE_MILLISECOND };

    /// The volume that a cloud gives unless asked for more.
    pub const CLOUD: Self =
        Self { bytes_per_second: 125_000_000, requests_per_second: 3_000, ..Self::ONE_MILLISECOND };

    /// Storage behind a link of 100 Mbit/s.
    pub const NARROW: Self = Self {
        latency: Duration::from_millis(2),
        bytes_per_second: 12_000_000,
        ..Self::ONE_MILLISECOND
    };

    /// A small volume that has used up its burst credit.
    pub const FEW_REQUESTS: Self = Self { requests_per_second: 100, ..Self::ONE_MILLISECOND };

    /// When a request is due that arrives `now` at a disk that is taken until `busy_until`.
    pub(crate) fn schedule(&self, busy_until: &mut Instant, now: Instant, bytes: u32) -> Instant {
        let second = Duration::from_secs(1);
        let turn = (second * bytes / self.bytes_per_second).max(second / self.requests_per_second);
        let start = now.max(*busy_until);
        *busy_until = start + turn;
        start + self.latency.max(turn)
    }
}

/// The mounted filesystem.
pub struct SlowFile {
    file: FuseFile,
    hang: Arc<Hang>,
}

/// Lets a test make the server stop answering.
#[derive(Default)]
struct Hang {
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
        let hang = Arc::<Hang>::default();
        let busy_until = Mutex::new(Instant::now());
        let size = file.metadata()?.len();
        let server = Server { size, speed, busy_until, answers, hang: hang.clone() };
        Ok(Self { file: FuseFile::mount(server, folder)?, hang })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The server sticks at its next open, and takes no further request until the guard is dropped.
    pub fn hang(&self) -> MutexGuard<'_, ()> {
        let guard = self.hang.lock.lock().unwrap_or_else(PoisonError::into_inner);
        self.hang.reached.store(false, Ordering::SeqCst);
        guard
    }

    /// Whether an open has arrived since [`Self::hang`].
    pub fn is_stuck(&self) -> bool {
        self.hang.reached.load(Ordering::SeqCst)
    }
}

struct Answer {
    due: Instant,
    offset: usize,
    size: usize,
    reply: ReplyData,
}

fn answer(content: &Mapping, answers: &Receiver<Answer>) {
    raise_priority();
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
    hang: Arc<Hang>,
}

impl Content for Server {
    const READ_ONLY: bool = true;

    fn size(&self) -> u64 {
        self.size
    }

    fn open(&self) {
        self.hang.reached.store(true, Ordering::SeqCst);
        drop(self.hang.lock.lock());
    }

    fn read(&self, offset: u64, size: u32, reply: ReplyData) {
        let mut busy_until = self.busy_until.lock().unwrap_or_else(PoisonError::into_inner);
        let due = self.speed.schedule(&mut busy_until, Instant::now(), size);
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
