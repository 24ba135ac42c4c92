//! An LRU cache of whole files, alone and with each prediction inserted.
//!
//! A file is in an LRU cache of n files if fewer than n others were used since its last use. So
//! one count of those distances gives the hit ratio of every size at once (Mattson's method).

use serde::Serialize;

use super::entry;
use crate::predict::{Candidate, FileId};

pub const CACHE_SIZES: [usize; 7] = [25, 50, 100, 250, 500, 1000, 2000];

#[derive(Serialize)]
pub struct CacheRow {
    pub spec: String,
    pub size: usize,
    pub hit_ratio: f64,
    pub plain_hit_ratio: f64,
    /// The smallest cache that hits as often without prediction.
    pub matching_size: usize,
}

pub struct Cache {
    references: u64,
    plain: Stack,
    predicted: Vec<Stack>,
}

impl Cache {
    pub fn new(predictors: usize) -> Self {
        Self {
            references: 0,
            plain: Stack::default(),
            predicted: vec![Stack::default(); predictors],
        }
    }

    pub fn add_plain(&mut self, file: FileId) {
        self.references += 1;
        self.plain.reference(file);
    }

    /// A reference, and the prediction that followed it.
    pub fn add_predicted(&mut self, predictor: usize, file: FileId, prediction: &[Candidate]) {
        let stack = &mut self.predicted[predictor];
        stack.reference(file);
        for candidate in prediction.iter().rev() {
            stack.promote(candidate.file);
        }
    }

    pub fn rows(&self, specs: &[String]) -> Vec<CacheRow> {
        let plain = self.plain.hits_by_size();
        let at = |hits: &[u64], size: usize| hits[size.min(hits.len() - 1)];
        let ratio = |hits| hits as f64 / self.references as f64;
        let mut rows = Vec::new();
        for (spec, stack) in specs.iter().zip(&self.predicted) {
            let hits = stack.hits_by_size();
            rows.extend(CACHE_SIZES.map(|size| CacheRow {
                spec: spec.clone(),
                size,
                hit_ratio: ratio(at(&hits, size)),
                plain_hit_ratio: ratio(at(&plain, size)),
                matching_size: plain.partition_point(|&plain| plain < at(&hits, size)),
            }));
        }
        rows
    }
}

/// All files in the order of their last use.
#[derive(Clone, Default)]
struct Stack {
    /// The tick of each file's last use, or 0.
    used: Vec<usize>,
    /// A Fenwick tree over ticks, with a 1 at each that is some file's last use.
    tree: Vec<i32>,
    tick: usize,
    files: usize,
    /// How many references found that many files above their own.
    depths: Vec<u64>,
}

impl Stack {
    fn reference(&mut self, file: FileId) {
        let mut at = *entry(&mut self.used, file);
        if at != 0 {
            let mut depth = self.files;
            while at > 0 {
                depth = depth.wrapping_sub(self.tree[at] as usize);
                at &= at - 1;
            }
            self.depths[depth] += 1;
        }
        self.promote(file);
    }

    fn promote(&mut self, file: FileId) {
        if self.tick + 1 >= self.tree.len() {
            self.renumber();
        }
        self.tick += 1;
        match std::mem::replace(entry(&mut self.used, file), self.tick) {
            0 => {
                self.files += 1;
                self.depths.push(0);
            }
            earlier => self.mark(earlier, -1),
        }
        self.mark(self.tick, 1);
    }

    fn mark(&mut self, mut at: usize, change: i32) {
        while let Some(sum) = self.tree.get_mut(at) {
            *sum += change;
            at += at & at.wrapping_neg();
        }
    }

    /// Closes the gaps between ticks, so that the tree's size follows the files and not the trace.
    fn renumber(&mut self) {
        let mut ticks: Vec<&mut usize> = self.used.iter_mut().filter(|tick| **tick != 0).collect();
        ticks.sort_unstable();
        for (rank, tick) in ticks.into_iter().enumerate() {
            *tick = rank + 1;
        }
        self.tick = self.files;
        self.tree = vec![0; 4 * self.used.len() + 64];
        (1..=self.files).for_each(|tick| self.mark(tick, 1));
    }

    /// From size 0 to the size that holds every file.
    fn hits_by_size(&self) -> Vec<u64> {
        let sums = self.depths.iter().scan(0, |sum, count| {
            *sum += count;
            Some(*sum)
        });
        [0].into_iter().chain(sums).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_give_the_hits_of_a_real_lru_cache_of_every_size() {
        let mut stack = Stack::default();
        let mut caches: Vec<_> = (1..40).map(|size| (hashlink::LruCache::new(size), 0)).collect();
        for step in 0..5000u32 {
            let file = FileId(step * step / 7 % 37);
            let predicted = step % 3 == 0;
            if predicted {
                stack.promote(file)
            } else {
                stack.reference(file)
            }
            for (cache, hits) in &mut caches {
                *hits += u64::from(cache.insert(file, ()).is_some() && !predicted);
            }
        }
        let hits = stack.hits_by_size();
        for (cache, expected) in caches {
            assert_eq!(hits[cache.capacity().min(hits.len() - 1)], expected);
        }
    }
}
