//! A stand-in for a lazily loaded layer, with one file of zeroes. Like stargz, it fetches a whole
//! chunk for any read in it, and does so again for each read that comes before the chunk has.

use std::collections::HashSet;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fuser::ReplyData;

use super::fuse_file::{Content, FuseFile};

const FETCH_TIME: Duration = Duration::from_millis(100);

pub struct LazyLayer {
    file: FuseFile,
    chunks: Chunks,
}

#[derive(Clone, Default)]
struct Chunks(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    present: HashSet<u64>,
    fetches: u64,
    in_flight: u64,
    most_in_flight: u64,
}

struct Server {
    size: u64,
    chunks: Chunks,
}

impl LazyLayer {
    pub const CHUNK: u64 = 4 << 20;

    /// `source` is the mount's name, such as `stargz`.
    pub fn mount(folder: &Path, source: &str, size: u64) -> Result<Self> {
        let chunks = Chunks::default();
        let server = Server { size, chunks: chunks.clone() };
        Ok(Self { file: FuseFile::mount_as(server, folder, Some((source, "rawBridge")))?, chunks })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// How many fetches there have been, and the most that ran at once. Then forgets all chunks.
    pub fn take_fetches(&self) -> (u64, u64) {
        let mut state = self.chunks.lock();
        state.present.clear();
        (std::mem::take(&mut state.fetches), std::mem::take(&mut state.most_in_flight))
    }
}

impl Chunks {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn fetch(&self, chunk: u64) {
        let mut state = self.lock();
        if state.present.contains(&chunk) {
            return;
        }
        state.fetches += 1;
        state.in_flight += 1;
        state.most_in_flight = state.most_in_flight.max(state.in_flight);
        drop(state);
        thread::sleep(FETCH_TIME);
        let mut state = self.lock();
        state.in_flight -= 1;
        state.present.insert(chunk);
    }
}

impl Content for Server {
    const READ_ONLY: bool = true;

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, size: u32, reply: ReplyData) {
        let end = self.size.min(offset + u64::from(size));
        let chunks = self.chunks.clone();
        thread::spawn(move || {
            (offset / LazyLayer::CHUNK..end.div_ceil(LazyLayer::CHUNK))
                .for_each(|it| chunks.fetch(it));
            reply.data(&vec![0; end.saturating_sub(offset) as usize]);
        });
    }
}
