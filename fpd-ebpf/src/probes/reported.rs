//! Lets each page and name be reported once for each watch.
//!
//! An interpreter looks up the same names many times, and a parser reads one page in many pieces.
//! The table is small and forgets on a collision, which only costs a repeated record.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use fpd_common::record::digest;

use super::mark::Mark;

/// A digest of the watch and the thing picks a slot, and the tag that is kept there.
#[map]
static REPORTED: Array<[u32; 2]> = Array::with_max_entries(SLOTS, 0);
const SLOTS: u32 = 32_768;

/// A longer name is reported every time.
const NAME_WORDS: usize = 32;

/// What is reported.
#[derive(Clone, Copy)]
pub enum Item {
    Name { digest: u64 },
    File { mapping: u64, ino: u64 },
    Pages { file: u64, first: u64, last: u64 },
    Discard { file: u64 },
    Miss { file: u64 },
}

/// Whether the watch meets this for the first time. If so, the watch goes on for longer.
#[inline(always)]
pub fn is_first(mark: &mut Mark, item: Item, now: u64) -> bool {
    let (kind, a, b, c) = match item {
        Item::Name { digest } => (0, digest, 0, 0),
        Item::File { mapping, ino } => (1, mapping, ino, 0),
        Item::Pages { file, first, last } => {
            (2, file, first, last ^ u64::from(mark.evictions) << 48)
        }
        Item::Discard { file } => (3, file, 0, 0),
        Item::Miss { file } => (3, file, 1, 0),
    };
    let key = digest([u64::from(mark.generation) << 2 | kind, a, b, c]);
    let Some(slot) = REPORTED.get_ptr_mut((key >> 49) as u32 % SLOTS) else { return true };
    // SAFETY: an array's values live as long as the map. A race only loses a tag.
    let slot = unsafe { &mut *slot };
    let tag = (key >> 17) as u32;
    if slot[0] == tag || slot[1] == tag {
        return false;
    }
    *slot = [tag, slot[0]];
    mark.note_news(now);
    true
}

/// A digest of the `len` bytes at the start of `text`. `now` makes that of a long name unique.
#[inline(always)]
pub fn name_digest(text: &[u64; NAME_WORDS], len: u64, now: u64) -> u64 {
    if len >= 8 * NAME_WORDS as u64 {
        return now;
    }
    let mut sum = len;
    for (index, &word) in text.iter().enumerate() {
        let left = len - 8 * index as u64;
        if left < 8 {
            // What follows the name is left over from an earlier one.
            return digest([sum, word & ((1 << (8 * left)) - 1), 0, 0]);
        }
        sum = (sum.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
    sum
}
