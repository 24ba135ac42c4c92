//! Whether a guess pays, the chance that each kind has earned, and how much may be wasted.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::kinds::KINDS;
use crate::clock::Moment;
use crate::prefetch::{DiskRecord, Load};
use crate::trace::PAGE;

const MIB: u64 = 1 << 20;
const HOUR: Duration = Duration::from_hours(1);

/// A local SSD answers in about 0.1 ms, and network storage in 0.5 ms or more.
const LEAST_LATENCY: Duration = Duration::from_micros(500);
/// One slow read, as after a disk's rest, does not make a slow disk.
const LEAST_SAMPLES: u32 = 3;
/// A read of about the kernel's usual readahead, for data or for inodes.
pub const LARGER_READ_PAGES: RangeInclusive<u32> = 24..=33;
/// About the processor time of one guess, in the event loop and the workers.
const EFFORT: Duration = Duration::from_micros(100);

/// A launch may have this much read in vain, and as much again as it has needed so far. So it reads
/// at most about twice what it would have read.
const FIRST_WASTE_LIMIT: u64 = 8 * MIB;
const HIGHEST_WASTE_LIMIT: u64 = 256 * MIB;
/// A guess of this worth may use all of the limit on waste. A poorer one gets a share in proportion, which
/// leaves room for the better ones that may follow.
const FULL_WORTH: f32 = 0.8;
/// A small read spares a round trip for fewer bytes than the kernel's readahead of so many pages does.
/// Its worth rises accordingly, up to a limit.
const LARGE_READ_PAGES: f32 = 32.0;
const MOST_FOR_SMALLNESS: f32 = 2.5;
/// What all launches together may waste: at once, and in each further hour.
pub const HOURLY_WASTE: u64 = 1024 * MIB;

/// A launch moves a kind's chance this far towards its own result, if it has tried so many bytes.
const LESSON: f32 = 0.125;
const LESSON_BYTES: f32 = MIB as f32;
/// A chance returns halfway to its first value in this time, so a kind that has failed is tried again.
const HALF_LIFE: Duration = Duration::from_hours(6);

/// `None` until the disk has been measured.
pub fn is_slow(disk: &DiskRecord) -> Option<bool> {
    (disk.latency_samples >= LEAST_SAMPLES).then(|| disk.latency() >= LEAST_LATENCY)
}

/// The record, with no more bandwidth than shows in the `quickest` of the launches' own larger reads.
/// The record itself learns of a cap only once fpd has kept the disk at it.
pub fn with_bandwidth_seen(disk: DiskRecord, quickest: Duration) -> DiskRecord {
    let transfer = quickest.saturating_sub(disk.latency());
    if disk.bandwidth_is_capped || transfer < disk.latency() {
        return disk;
    }
    let seen = f64::from(*LARGER_READ_PAGES.end()) * PAGE as f64 / transfer.as_secs_f64();
    DiskRecord {
        bytes_per_second: seen.max(disk.bytes_per_second),
        bandwidth_is_capped: true,
        ..disk
    }
}

/// Whether to read so many pages, for which the launch would need so many round trips.
///
/// A right guess spares the time in which the disk would have idled, and a wrong one takes up the
/// disk. So nothing pays where the launch alone keeps the disk at one of its caps.
pub fn pays(disk: &DiskRecord, chance: f32, pages: u32, round_trips: f64) -> bool {
    let load = Load { requests: round_trips.ceil() as u64, bytes: u64::from(pages) * PAGE };
    let idle = disk.wait_for(round_trips, load).saturating_sub(disk.service(load));
    let service = disk.service(Load { requests: load.bytes.div_ceil(MIB), ..load });
    chance * idle.as_secs_f32() > (1.0 - chance) * service.as_secs_f32() + EFFORT.as_secs_f32()
}

/// How a guess of so many pages ranks against others, for its turn and for the limit on waste.
pub fn worth(chance: f32, pages: u32) -> f32 {
    chance * (LARGE_READ_PAGES / pages as f32).clamp(1.0, MOST_FOR_SMALLNESS)
}

/// The bytes that one launch has had guessed, and what came of them.
#[derive(Default)]
pub struct Stakes {
    /// The bytes that it has read itself, or has used of the guessed ones.
    needed: u64,
    /// The bytes that are asked for, and not answered yet.
    pub pending: u64,
    read: u64,
    used: u64,
    /// By kind: the bytes that were read, each times its offer's weight, and those that were used.
    results: [(f32, f32); KINDS.len()],
    /// Some of its uses were not seen, so it says nothing of the kinds' chances.
    pub is_partly_unseen: bool,
}

impl Stakes {
    pub fn note_own_read(&mut self, bytes: u64) {
        self.needed = self.needed.saturating_add(bytes);
    }

    pub fn note_read(&mut self, kind: usize, weight: f32, bytes: u64) {
        self.read += bytes;
        self.results[kind].0 += weight * bytes as f32;
    }

    pub fn note_use(&mut self, kind: usize, bytes: u64) {
        self.used += bytes;
        self.needed = self.needed.saturating_add(bytes);
        self.results[kind].1 += bytes as f32;
    }

    /// The use of a folder or an inode cannot be seen, so it counts as waste.
    pub fn note_metadata(&mut self, bytes: u64) {
        self.read += bytes;
    }

    pub fn unused_bytes(&self) -> u64 {
        self.read.saturating_sub(self.used) + self.pending
    }

    /// Whether so many more may be risked, where the hour's budget has `room` for this launch.
    pub fn allows(&self, bytes: u64, worth: f32, room: u64) -> bool {
        let limit = FIRST_WASTE_LIMIT.saturating_add(self.needed).min(HIGHEST_WASTE_LIMIT);
        let share = (limit as f32 * (worth / FULL_WORTH).min(1.0)) as u64;
        self.unused_bytes() + bytes <= share.min(room)
    }
}

pub struct Odds {
    /// By kind, as of `settled_at`.
    chances: [f32; KINDS.len()],
    /// The waste that the hours since have not made up for, as of the same time.
    wasted: u64,
    settled_at: Moment,
}

impl Default for Odds {
    fn default() -> Self {
        Self {
            chances: KINDS.map(|kind| kind.first_chance),
            wasted: 0,
            settled_at: Moment::default(),
        }
    }
}

impl Odds {
    /// The chance of the kind's best guesses.
    pub fn chance(&self, kind: usize) -> f32 {
        self.chances[kind]
    }

    pub fn left_this_hour(&self, now: Moment) -> u64 {
        HOURLY_WASTE.saturating_sub(self.wasted_at(now))
    }

    fn wasted_at(&self, now: Moment) -> u64 {
        let hours = (now - self.settled_at).div_duration_f64(HOUR);
        self.wasted.saturating_sub((hours * HOURLY_WASTE as f64) as u64)
    }

    /// Learns from a launch that has ended.
    pub fn settle(&mut self, stakes: &Stakes, now: Moment) {
        self.wasted = self.wasted_at(now) + stakes.read.saturating_sub(stakes.used);
        let kept = 0.5f32.powf((now - self.settled_at).div_duration_f32(HALF_LIFE));
        self.settled_at = now;
        for ((chance, kind), (tried, used)) in
            self.chances.iter_mut().zip(KINDS).zip(stakes.results)
        {
            *chance = kind.first_chance + (*chance - kind.first_chance) * kept;
            if tried > 0.0 && !stakes.is_partly_unseen {
                let result = (used / tried).min(1.0);
                *chance += (result - *chance) * LESSON * (tried / LESSON_BYTES).min(1.0);
            }
        }
    }
}
