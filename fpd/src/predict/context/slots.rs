//! What followed each context, in a hash table of bounded size.

use crate::predict::FileId;

const WAYS: usize = 4;

/// The table doubles from the first size to the last, which is 2.75 MiB.
const FIRST_BUCKETS: usize = 88;
const LAST_BUCKETS: usize = FIRST_BUCKETS << 9;

/// The hash of a context. Never 0, which marks a free slot.
pub type Key = u32;

#[derive(Clone, Copy, Default)]
pub struct Slot {
    key: Key,
    pub last: FileId,
    /// The latest successor other than `last`, or `last` again if there was none.
    pub other: FileId,
    /// How many times running `last` has repeated.
    pub repeats: u8,
    /// How many times running `other` had repeated when it was displaced.
    pub other_repeats: u8,
    /// How far back in its own stream `last` had been referenced before, counted from 1. Else 0.
    pub distance: u8,
    /// How many times running that distance has repeated.
    pub distance_repeats: u8,
}

impl Slot {
    pub fn record(&mut self, next: FileId, distance: u8) {
        if next == self.last {
            self.repeats = self.repeats.saturating_add(1);
        } else {
            (self.other, self.other_repeats) = (self.last, self.repeats);
            (self.last, self.repeats) = (next, 0);
        }
        let again = distance == self.distance;
        self.distance_repeats = if again { self.distance_repeats.saturating_add(1) } else { 0 };
        self.distance = distance;
    }
}

/// One cache line. Contexts that came again move to its front.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket([Slot; WAYS]);

pub struct Slots {
    buckets: Vec<Bucket>,
    added: usize,
    max_buckets: usize,
}

impl Default for Slots {
    fn default() -> Self {
        Self {
            buckets: vec![Bucket::default(); FIRST_BUCKETS],
            added: 0,
            max_buckets: LAST_BUCKETS,
        }
    }
}

impl Slots {
    #[inline]
    fn index(&self, key: Key) -> usize {
        ((u64::from(key) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Slot> {
        self.buckets[self.index(key)].0.iter().find(|slot| slot.key == key)
    }

    #[inline]
    pub fn reuse(&mut self, key: Key) -> Option<&mut Slot> {
        let index = self.index(key);
        let slots = &mut self.buckets[index].0;
        let way = slots.iter().position(|slot| slot.key == key)?;
        let forward = way.saturating_sub(1);
        if way > 0 {
            slots.swap(way, forward);
        }
        Some(&mut slots[forward])
    }

    /// In a full bucket a newcomer enters the back half, so that a scan through files that never
    /// come again cannot flush the front.
    pub fn add(&mut self, key: Key, next: FileId, distance: u8) {
        self.added += 1;
        // At a quarter full, hardly a bucket has overflowed.
        if self.added > self.buckets.len() && 2 * self.buckets.len() <= self.max_buckets {
            self.grow();
        }
        self.place(Slot { key, last: next, other: next, distance, ..Slot::default() });
    }

    fn place(&mut self, slot: Slot) {
        let index = self.index(slot.key);
        let slots = &mut self.buckets[index].0;
        let way = slots.iter().position(|slot| slot.key == 0).unwrap_or(WAYS / 2);
        slots.copy_within(way..WAYS - 1, way + 1);
        slots[way] = slot;
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![Bucket::default(); self.buckets.len() * 2];
        for bucket in std::mem::replace(&mut self.buckets, larger) {
            bucket.0.into_iter().filter(|slot| slot.key != 0).for_each(|slot| self.place(slot));
        }
    }

    pub fn limit(&mut self, bytes: usize) {
        self.max_buckets = LAST_BUCKETS.min(bytes / size_of::<Bucket>());
    }

    pub fn footprint(&self) -> usize {
        self.buckets.len() * size_of::<Bucket>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_stops_growing_at_its_limit_and_still_takes_new_contexts() {
        let mut slots = Slots::default();
        slots.limit(100_000);
        let key = |number: u32| number.wrapping_mul(0x9e37_79b9) | 1;
        (0..50_000).for_each(|number| slots.add(key(number), FileId(number), 0));
        assert!((50_000..=100_000).contains(&slots.footprint()));
        assert_eq!(slots.get(key(49_999)).map(|slot| slot.last), Some(FileId(49_999)));
    }
}
