//! What is kept about a process from one hook to the next.
//!
//! Every open and page fault asks for it. So it lies in an array, at the low bits of the thread
//! group's id, where a hash table would cost several cache misses.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use fpd_common::settings::WATCH_RECORDS;

use super::kernel::now;

/// Two processes want the same slot only if their ids are a multiple of this apart.
const SLOTS: u32 = 32_768;

#[map]
static MARKS: Array<Mark> = Array::with_max_entries(SLOTS, 0);

/// A process is watched for at least the first time, then for as long as it meets something new
/// within the second, and for at most the third.
const WATCH_NANOS: u64 = 30_000_000_000;
const QUIET_NANOS: u64 = 10_000_000_000;
const LONGEST_NANOS: u64 = 600_000_000_000;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Mark {
    /// When its watch ends, or its chance of one.
    pub until: u64,
    /// When its watch began, and when that last met something new.
    began: u64,
    news_at: u64,
    /// Whose allowance it draws on. 0 if its exec was not seen.
    pub program: u64,
    /// 0 in a free slot. [`Mark::put`] sets it.
    pub tgid: u32,
    /// Tells this watch's reports from those of all others.
    pub generation: u32,
    pub records_left: u32,
    /// From this second of the clock on, a miss counts as turning cold.
    pub quiet_from: u32,
    /// Moves when pages that were reported may have been evicted, so that they are reported again.
    pub evictions: u16,
    /// Not 0 while a routine launch may yet be watched.
    pub novelty_left: u8,
    /// Not 0 if the process reads for the daemon.
    pub ours: u8,
}

impl Mark {
    pub const PLAIN: Self = Self {
        until: 0,
        began: 0,
        news_at: 0,
        program: 0,
        tgid: 0,
        generation: 0,
        records_left: 0,
        quiet_from: 0,
        evictions: 0,
        novelty_left: 0,
        ours: 0,
    };
    pub const OURS: Self = Self { ours: 1, ..Self::PLAIN };

    #[inline(always)]
    pub fn watching(program: u64, now: u64) -> Self {
        Self {
            until: now + WATCH_NANOS,
            began: now,
            news_at: now,
            program,
            generation: now as u32,
            records_left: WATCH_RECORDS,
            ..Self::PLAIN
        }
    }

    #[inline(always)]
    pub fn routine(program: u64, now: u64, novelty_left: u8) -> Self {
        Self { until: now + WATCH_NANOS, program, novelty_left, ..Self::PLAIN }
    }

    #[inline(always)]
    pub fn of(tgid: u32) -> Option<&'static mut Self> {
        slot(tgid).filter(|mark| mark.tgid == tgid)
    }

    /// Returns false if the slot is needed by another process that is watched, or is ours.
    #[inline(always)]
    pub fn put(self, tgid: u32, now: u64) -> bool {
        let free = |old: &&mut Self| old.tgid == tgid || old.ours == 0 && !old.watched(now);
        let slot = slot(tgid).filter(|old| self.ours != 0 || free(old));
        slot.map(|slot| *slot = Self { tgid, ..self }).is_some()
    }

    #[inline(always)]
    pub fn remove(tgid: u32) {
        if let Some(mark) = Self::of(tgid) {
            *mark = Self::PLAIN;
        }
    }

    #[inline(always)]
    pub fn watched(&self, now: u64) -> bool {
        self.records_left > 0 && now < self.until
    }

    /// The time, if the process is watched. The clock is slow, so it is read last.
    #[inline(always)]
    pub fn watched_now(&mut self) -> Option<u64> {
        if self.records_left == 0 {
            return None;
        }
        let now = now();
        if now >= self.until {
            self.records_left = 0;
            return None;
        }
        Some(now)
    }

    #[inline(always)]
    pub fn note_news(&mut self, now: u64) {
        self.records_left = self.records_left.saturating_sub(1);
        self.news_at = now;
        self.until = self.until.max(now + QUIET_NANOS).min(self.began + LONGEST_NANOS);
    }

    /// Whether the daemon has ended the launch by now, for lack of anything new.
    #[inline(always)]
    pub fn has_been_quiet(&self, now: u64) -> bool {
        now.saturating_sub(self.news_at) >= QUIET_NANOS
    }

    /// Has the process watched from now on, with all its pages and names reported once more.
    #[inline(always)]
    pub fn resume(&mut self, now: u64) {
        if self.watched(now) {
            self.report_afresh(now);
        } else {
            let Self { tgid, quiet_from, program, .. } = *self;
            *self = Self { tgid, quiet_from, ..Self::watching(program, now) };
        }
    }

    /// From now on, all pages and names are reported once more.
    #[inline(always)]
    pub fn report_afresh(&mut self, now: u64) {
        self.generation = now as u32;
        self.news_at = now;
    }
}

#[inline(always)]
fn slot(tgid: u32) -> Option<&'static mut Mark> {
    // SAFETY: an array's values live as long as the map. Threads may race on the counters, which
    // only blurs the budget.
    MARKS.get_ptr_mut(tgid % SLOTS).map(|mark| unsafe { &mut *mark })
}
