//! A slow file that can play the best that any prefetcher could do on it.
//!
//! It notes the reads of one launch. As the oracle, it starts all of those at once, in their order
//! and within the disk's rates, and answers a read as soon as its blocks have arrived. So it knows
//! folders and inodes as well as data, wastes nothing, and needs no processor.
//!
//! Writes take no time and stay in memory, so a database can run on a shared image.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result};
use fuser::ReplyData;

use crate::lab::Speed;
use crate::lab::cache::Mapping;
use crate::lab::fuse_file::{Content, FuseFile, raise_priority};

/// A loop device reads and writes whole sectors.
const SECTOR: u64 = 512;
const BLOCK: u64 = 4096;

/// Byte ranges, in the order in which they were read.
pub type Reading = Vec<Range<u64>>;

/// The mounted filesystem.
pub struct OracleFile {
    file: FuseFile,
    state: Shared,
}

#[derive(Clone)]
struct Shared(Arc<Mutex<State>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct State {
    speed: Speed,
    busy_until: Instant,
    mode: Mode,
    /// By the number of the sector.
    written: BTreeMap<u64, Box<[u8]>>,
}

enum Mode {
    Slow,
    Noting(Reading),
    /// When each block arrives.
    Oracle(HashMap<u64, Instant>),
}

impl State {
    fn new(speed: Speed) -> Self {
        Self { speed, busy_until: Instant::now(), mode: Mode::Slow, written: BTreeMap::new() }
    }

    fn foresee(&mut self, reading: &Reading, now: Instant) {
        let mut arrivals = HashMap::new();
        let mut busy_until = now;
        for range in reading {
            let due = self.speed.schedule(&mut busy_until, now, (range.end - range.start) as u32);
            blocks(range).for_each(|block| _ = arrivals.entry(block).or_insert(due));
        }
        self.mode = Mode::Oracle(arrivals);
    }

    /// When a read is answered. One that the oracle did not foresee need not queue behind it.
    fn due(&mut self, range: Range<u64>, now: Instant) -> Instant {
        let foreseen = match &mut self.mode {
            Mode::Slow => None,
            Mode::Noting(reading) => {
                reading.push(range);
                return now;
            }
            Mode::Oracle(arrivals) => {
                blocks(&range).try_fold(now, |due, block| Some(due.max(*arrivals.get(&block)?)))
            }
        };
        let bytes = (range.end - range.start) as u32;
        foreseen.unwrap_or_else(|| self.speed.schedule(&mut self.busy_until, now, bytes))
    }
}

fn blocks(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK..range.end.div_ceil(BLOCK)
}

impl OracleFile {
    /// Serves the bytes of `source`, which must not change, from `folder`.
    pub fn mount(source: &Path, folder: &Path, speed: Speed) -> Result<Self> {
        let file = File::open(source)?;
        let content = Mapping::new(&file)?;
        // The real disk's delays would add to the model's.
        content.pin().context("cannot lock the slow file in memory")?;
        let state = Shared(Arc::new(Mutex::new(State::new(speed))));
        let (answers, arrivals) = mpsc::channel();
        let server = Server { size: file.metadata()?.len(), state: state.clone(), answers };
        let shared = state.clone();
        thread::spawn(move || answer(&content, &shared, &arrivals));
        Ok(Self { file: FuseFile::mount(server, folder)?, state })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Answers at once while `work` runs, and returns what was read.
    pub fn noting<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Reading)> {
        self.state.lock().mode = Mode::Noting(Reading::new());
        let result = work();
        let mode = std::mem::replace(&mut self.state.lock().mode, Mode::Slow);
        let Mode::Noting(reading) = mode else { anyhow::bail!("the mode has changed") };
        Ok((result?, reading))
    }

    /// Plays the oracle while `work` runs.
    pub fn foreseeing<T>(&self, reading: &Reading, work: impl FnOnce() -> T) -> T {
        self.state.lock().foresee(reading, Instant::now());
        let result = work();
        self.state.lock().mode = Mode::Slow;
        result
    }
}

type Answer = (Range<u64>, ReplyData);

fn answer(content: &Mapping, state: &Shared, arrivals: &Receiver<(Instant, Answer)>) {
    raise_priority();
    // SAFETY: `OracleFile::mount` is given only files that stay as they are.
    let content = unsafe { content.bytes() };
    let mut waiting = BTreeMap::<(Instant, u64), Answer>::new();
    for number in 0.. {
        while let Some(next) = waiting.first_entry().filter(|it| it.key().0 <= Instant::now()) {
            let (range, reply) = next.remove();
            reply.data(&read(content, &state.lock().written, range));
        }
        let next_due = waiting.keys().next().map(|&(due, _)| due);
        let pause =
            next_due.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        match arrivals.recv_timeout(pause) {
            Ok((due, answer)) => drop(waiting.insert((due, number), answer)),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn read<'a>(
    content: &'a [u8],
    written: &BTreeMap<u64, Box<[u8]>>,
    range: Range<u64>,
) -> Cow<'a, [u8]> {
    let mut data = Cow::from(&content[range.start as usize..range.end as usize]);
    for (sector, bytes) in written.range(range.start / SECTOR..range.end / SECTOR) {
        let start = (sector * SECTOR - range.start) as usize;
        data.to_mut()[start..start + bytes.len()].copy_from_slice(bytes);
    }
    data
}

struct Server {
    size: u64,
    state: Shared,
    answers: Sender<(Instant, Answer)>,
}

impl Content for Server {
    const READ_ONLY: bool = false;

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, size: u32, reply: ReplyData) {
        let range = offset.min(self.size)..self.size.min(offset + u64::from(size));
        let due = self.state.lock().due(range.clone(), Instant::now());
        let _ = self.answers.send((due, (range, reply)));
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let sectors = (offset / SECTOR..).zip(data.chunks(SECTOR as usize).map(Box::from));
        self.state.lock().written.extend(sectors);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oracle_pays_the_latency_once_and_keeps_to_the_disks_bandwidth() {
        const MB: u64 = 256 * BLOCK;
        let speed = Speed { bytes_per_second: 100 << 20, ..Speed::TWENTY_MILLISECONDS };
        let mut state = State::new(speed);
        let start = Instant::now();
        state.foresee(&(0..100).map(|part| part * MB..(part + 1) * MB).collect(), start);
        let mut answered = |offset, millis| {
            let now = start + Duration::from_millis(millis);
            (state.due(offset..offset + BLOCK, now) - start).as_millis()
        };
        assert_eq!(answered(0, 0), 20);
        assert_eq!(answered(MB, 50), 50);
        assert_eq!(answered(99 * MB, 50), 1010);
        assert_eq!(answered(200 * MB, 50), 70);
    }

    #[test]
    fn a_read_shows_what_was_written() {
        let written = [(2, Box::from([7; 512]))].into();
        let data = read(&[1; 4096], &written, 512..2048);
        assert_eq!(*data, [[1; 512], [7; 512], [1; 512]].concat());
    }
}
