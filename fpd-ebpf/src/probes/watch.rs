//! Which processes are watched: their pages and lookups are reported too.
//!
//! Those hooks are hot, and the hundredth warm launch of a compiler teaches nothing. So each
//! program has an allowance of watched launches. Past it a launch is routine, until it opens files
//! that are not cached or are new to its program.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, LruHashMap};
use fpd_common::record::{Cache, FileRecord, digest, flag};

use super::mark::Mark;
use super::process::Process;
use super::reported::{Item, is_first};

/// The allowance grows by one launch in this time.
const LAUNCH_NANOS: u64 = 4_000_000_000;
/// How many launches may overdraw it: any, and those that open new files.
const ANY_LAUNCHES: u64 = 8;
const NOVEL_LAUNCHES: u64 = 40;

/// One new small file, such as a compiler's input, does not make a launch novel. Two do, or a
/// large one, whose pages are worth knowing.
const NOVELTY: u8 = 2;
const SMALL_BYTES: u64 = 64 << 10;

const NOT_LEARNED: u32 =
    flag::CREATED | flag::TEMPORARY | flag::WRITE_ONLY | flag::PARTIAL | flag::HANDLE;

/// By program: when its allowance is whole again. The daemon removes those that it found cold.
#[map]
static LAUNCHES: LruHashMap<u64, u64> = LruHashMap::with_max_entries(4096, 0);

/// The files that each program's watched launches have opened. A pair's digest picks a set and a
/// tag, and a set keeps its four latest tags. It is small, so as to stay in the processor's cache.
#[map]
static KNOWN: Array<[u16; 4]> = Array::with_max_entries(KNOWN_SETS, 0);
const KNOWN_SETS: u32 = 4096;

/// Returns `WATCHED`, `ROUTINE`, or 0 if there is no room for its mark.
#[inline(always)]
pub fn at_exec(process: &Process, exec: &FileRecord) -> u32 {
    let program = exec.program();
    let now = exec.header.ts;
    if exec.flags & flag::COLD != 0 {
        refill(program);
    }
    let (mark, verdict) = if draw(program, now, ANY_LAUNCHES) {
        (Mark::watching(program, now), flag::WATCHED)
    } else {
        (Mark::routine(program, now, NOVELTY), flag::ROUTINE)
    };
    if mark.put(process.tgid, now) { verdict } else { 0 }
}

/// Returns whether the process is watched from this open on. `waits` says that it is likely to wait
/// for the disk.
#[inline(always)]
pub fn at_open(process: Process, open: &FileRecord, waits: bool) -> bool {
    let now = open.header.ts;
    let cold = open.flags & flag::COLD != 0;
    // A process that starts to wait for the disk is worth learning from, however old it is.
    let Some(mark) = process.mark else {
        return cold && Mark::watching(0, now).put(process.tgid, now);
    };
    if waits {
        refill(mark.program);
    }
    if !mark.watched(now) {
        if !cold && !turns_novel(mark, open) {
            return false;
        }
        mark.resume(now);
    }
    note_open(mark, open);
    if let Some((set, tag)) = slot_for_new_file(mark.program, open) {
        *set = [tag, set[0], set[1], set[2]];
    }
    true
}

#[inline(always)]
fn turns_novel(mark: &mut Mark, open: &FileRecord) -> bool {
    let now = open.header.ts;
    if mark.novelty_left == 0
        || now >= mark.until
        || slot_for_new_file(mark.program, open).is_none()
    {
        return false;
    }
    let weight = if open.size > SMALL_BYTES { NOVELTY } else { 1 };
    mark.novelty_left = mark.novelty_left.saturating_sub(weight);
    mark.novelty_left == 0 && draw(mark.program, now, NOVEL_LAUNCHES)
}

/// Has a watched process's pages reported once more where the daemon no longer knows of them.
#[inline(always)]
fn note_open(mark: &mut Mark, open: &FileRecord) {
    let now = open.header.ts;
    if mark.has_been_quiet(now) {
        mark.report_afresh(now);
    }
    let Cache { mapping, ino } = open.cache;
    let known = !is_first(mark, Item::File { mapping, ino }, now);
    // A file that is opened again and is not cached may have been evicted since it was read.
    if known && open.flags & flag::COLD != 0 {
        mark.evictions = mark.evictions.wrapping_add(1);
    }
}

/// Takes one launch from the allowance, unless `overdraft` launches are owed already.
#[inline(always)]
fn draw(program: u64, now: u64, overdraft: u64) -> bool {
    // SAFETY: the value is copied at once, and any bytes are a time.
    let whole_at = unsafe { LAUNCHES.get(program) }.map_or(now, |&at| at.max(now));
    let allowed = whole_at - now <= (overdraft - 1) * LAUNCH_NANOS;
    if allowed {
        let _ = LAUNCHES.insert(program, whole_at + LAUNCH_NANOS, 0);
    }
    allowed
}

/// A program that was cold may well be so again.
#[inline(always)]
fn refill(program: u64) {
    if let Some(whole_at) = LAUNCHES.get_ptr_mut(program) {
        // SAFETY: the map's values are preallocated and never freed.
        unsafe { *whole_at = 0 };
    }
}

/// Where the file would be noted, if it is worth learning and new to the program.
#[inline(always)]
fn slot_for_new_file(program: u64, open: &FileRecord) -> Option<(&'static mut [u16; 4], u16)> {
    if program == 0 || open.flags & NOT_LEARNED != 0 {
        return None;
    }
    let pair = digest([program, open.cache.mapping, open.cache.ino, open.size]);
    let tag = (pair >> 32) as u16;
    // SAFETY: an array's values live as long as the map. A race only loses a tag.
    let set = unsafe { &mut *KNOWN.get_ptr_mut((pair >> 48) as u32 % KNOWN_SETS)? };
    (set[0] != tag && set[1] != tag && set[2] != tag && set[3] != tag).then_some((set, tag))
}
