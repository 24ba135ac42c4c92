//! Finds pages that were evicted between our read and their use.
//!
//! The probes see that a page is touched, but not whether it was still cached. An open tells of a
//! file that has lost all its pages. For larger files, which can lose some, a worker looks again
//! from time to time. The kernel evicts the oldest pages first, so it is enough to look at the
//! oldest pieces that still wait, and to go on for as long as some of those are gone.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::backlog::Route;
use crate::clock::Moment;
use crate::engine::PageSet;
use crate::predict::FileId;
use crate::prefetch::Requester;

/// Pieces of files below this size are not checked.
pub const SMALLEST_FILE: u64 = 256 << 10;
const MAX_PIECES: usize = 8192;
/// A read has surely arrived after this long, and so many times the disk's latency. `mincore` does
/// not show pages that are on their way.
const ARRIVAL: Duration = Duration::from_millis(100);
const ARRIVAL_LATENCIES: u32 = 8;
const PIECES_AT_ONCE: usize = 32;
/// The pause between two looks is this share of the oldest piece's age, within these bounds.
const PAUSES_PER_AGE: u32 = 4;
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct Piece {
    pub requester: Arc<Requester>,
    pub route: Arc<Route>,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub ino: u64,
    pub pages: PageSet,
    /// When it was asked for. In the audit, when it has surely been read.
    pub arrived_by: Moment,
    /// Dead once the ledger no longer waits for the pages' use.
    pub waiting: Weak<()>,
}

impl Piece {
    pub fn matters(&self) -> bool {
        self.waiting.strong_count() > 0 && !self.requester.has_ended()
    }
}

#[derive(Default)]
pub struct Audit {
    /// Oldest first.
    pieces: VecDeque<Piece>,
    not_before: Option<Moment>,
    running: bool,
}

impl Audit {
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn add(&mut self, mut piece: Piece, latency: Duration) {
        piece.arrived_by += ARRIVAL + ARRIVAL_LATENCIES * latency;
        if self.pieces.len() < MAX_PIECES {
            self.pieces.push_back(piece);
        }
    }

    pub fn due(&self) -> Option<Moment> {
        let arrived_by = self.pieces.front().filter(|_| !self.running)?.arrived_by;
        self.not_before.max(Some(arrived_by))
    }

    /// The pieces to look at, if it is time. [`Self::finish`] must follow.
    pub fn start(&mut self, now: Moment) -> Option<Vec<Piece>> {
        self.due().filter(|&at| at <= now)?;
        let arrived = std::iter::from_fn(|| self.pieces.pop_front_if(|it| it.arrived_by <= now));
        let pieces: Vec<Piece> = arrived.filter(Piece::matters).take(PIECES_AT_ONCE).collect();
        self.running = !pieces.is_empty();
        self.running.then_some(pieces)
    }

    /// Takes back the pieces of which something is still cached.
    pub fn finish(&mut self, cached: Vec<Piece>, found_evicted: bool, now: Moment) {
        let age = cached.first().map_or(Duration::ZERO, |oldest| now - oldest.arrived_by);
        let pause = (age / PAUSES_PER_AGE).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.not_before = (!found_evicted).then_some(now + pause);
        cached.into_iter().rev().for_each(|piece| self.pieces.push_front(piece));
        self.running = false;
    }
}
