//! A read-only file that answers as a hard disk would: 7,200 turns a minute, and one head.
//!
//! The file spans the head's whole stroke. Like a SATA drive, it picks the nearest of the requests
//! in its queue, so a reader gains from sending many at once.

use std::collections::VecDeque;
use std::fs::File;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fuser::ReplyData;

use super::cache::Mapping;
use super::fuse_file::{Content, FuseFile, raise_priority};

const BYTES_PER_SECOND: f64 = 150e6;
const HALF_A_TURN: Duration = Duration::from_micros(4167);
/// A seek's time grows with the root of its distance. These two give a mean of 8.5 ms.
const SHORTEST_SEEK: Duration = Duration::from_millis(1);
const LONGEST_SEEK: Duration = Duration::from_millis(15);
/// That of SATA's command queue.
const QUEUE_DEPTH: usize = 32;
/// A request that has waited this long goes next, as under Linux's deadline scheduler.
const DEADLINE: Duration = Duration::from_millis(500);

/// The mounted filesystem.
pub struct RotatingFile(FuseFile);

impl RotatingFile {
    /// Serves the bytes of `source`, which must not change, from `folder`.
    pub fn mount(source: &Path, folder: &Path) -> Result<Self> {
        let file = File::open(source)?;
        let size = file.metadata()?.len();
        let content = Mapping::new(&file)?;
        // The real disk's delays would add to the model's.
        content.pin().context("cannot lock the rotating file in memory")?;
        let (requests, arrivals) = mpsc::channel();
        thread::spawn(move || answer(&content, Head { size, position: 0 }, &arrivals));
        Ok(Self(FuseFile::mount(Server { size, requests }, folder)?))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

#[derive(Clone, Copy)]
struct Request {
    arrived: Instant,
    offset: u64,
    bytes: u64,
}

struct Head {
    /// Of the disk, in bytes.
    size: u64,
    /// The end of the last read.
    position: u64,
}

impl Head {
    /// The head seeks, or lets a short gap pass below it.
    fn time_to_reach(&self, offset: u64) -> Duration {
        let stroke = offset.abs_diff(self.position) as f64 / self.size as f64;
        let seek = SHORTEST_SEEK + (LONGEST_SEEK - SHORTEST_SEEK).mul_f64(stroke.sqrt());
        let pass = offset.checked_sub(self.position).map_or(Duration::MAX, transfer_time);
        pass.min(seek + HALF_A_TURN)
    }

    /// The index of the request to serve next. `queue` is in the order of arrival.
    fn choose(&self, queue: impl Iterator<Item = Request>, now: Instant) -> usize {
        let cost = |&(index, request): &(usize, Request)| {
            let is_overdue = index == 0 && now - request.arrived > DEADLINE;
            (!is_overdue, self.time_to_reach(request.offset))
        };
        queue.take(QUEUE_DEPTH).enumerate().min_by_key(cost).map_or(0, |(index, _)| index)
    }

    /// Returns how long it takes.
    fn read(&mut self, request: Request) -> Duration {
        let time = self.time_to_reach(request.offset) + transfer_time(request.bytes);
        self.position = request.offset + request.bytes;
        time
    }
}

fn transfer_time(bytes: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND)
}

fn answer(content: &Mapping, mut head: Head, arrivals: &Receiver<(Request, ReplyData)>) {
    raise_priority();
    // SAFETY: `RotatingFile::mount` is given only files that stay as they are.
    let content = unsafe { content.bytes() };
    let mut queue = VecDeque::new();
    let mut busy_until = Instant::now();
    loop {
        if queue.is_empty() {
            queue.extend(arrivals.recv());
        }
        queue.extend(arrivals.try_iter());
        let next = head.choose(queue.iter().map(|(request, _)| *request), busy_until);
        let Some((request, reply)) = queue.remove(next) else { return };
        busy_until = busy_until.max(request.arrived) + head.read(request);
        thread::sleep(busy_until.saturating_duration_since(Instant::now()));
        let rest = content.get(request.offset as usize..).unwrap_or_default();
        reply.data(&rest[..rest.len().min(request.bytes as usize)]);
    }
}

struct Server {
    size: u64,
    requests: Sender<(Request, ReplyData)>,
}

impl Content for Server {
    const READ_ONLY: bool = true;

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, size: u32, reply: ReplyData) {
        let request = Request { arrived: Instant::now(), offset, bytes: size.into() };
        let _ = self.requests.send((request, reply));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 4 << 30;

    #[test]
    fn reading_on_is_free_and_a_seek_costs_by_its_distance() {
        let head = Head { size: SIZE, position: 4096 };
        let micros = |offset| head.time_to_reach(offset).as_micros();
        assert_eq!(micros(4096), 0);
        assert_eq!(micros(4096 + 15_000), 100);
        assert_eq!(micros(4096 + SIZE / 4), 12_167);
        assert!(micros(0) > 5_167, "a step back waits for the platter");
    }

    #[test]
    fn the_nearest_request_goes_first_until_the_oldest_is_overdue() {
        let head = Head { size: SIZE, position: 0 };
        let arrived = Instant::now();
        let queue = [SIZE / 2, 8192, SIZE / 4].map(|offset| Request { arrived, offset, bytes: 1 });
        assert_eq!(head.choose(queue.into_iter(), arrived), 1);
        assert_eq!(head.choose(queue.into_iter(), arrived + 2 * DEADLINE), 0);
    }
}
