//! How often the next file is missing from a short list of a file's earlier successors.
//!
//! The four policies are those of Figure 4 in Amer, Long, Pâris and Burns, "File Access
//! Prediction with Adjustable Accuracy".

use foldhash::HashMap;
use serde::Serialize;
use smallvec::SmallVec;

use super::entry;
use crate::predict::{FileId, History};
use crate::replay::ratio::ratio;

const LONGEST: usize = 10;

/// Miss rates of lists of one length.
#[derive(Serialize)]
pub struct ListRow {
    pub length: usize,
    pub lru: Option<f64>,
    pub lfu: Option<f64>,
    /// The first successors stay for good.
    pub r#static: Option<f64>,
    /// An oracle that knows the next file if that ever came within `length` references of this one.
    pub optimal: Option<f64>,
}

#[derive(Default)]
pub struct Lists {
    files: Vec<FileLists>,
    /// The fewest references that ever lay between one file and a later one.
    nearest: HashMap<(FileId, FileId), u8>,
    trials: u64,
    /// By length, in the order of [`ListRow`].
    misses: [[u64; 4]; LONGEST],
}

/// A shorter LRU or static list is the start of a longer one. That does not hold for LFU.
#[derive(Default)]
struct FileLists {
    latest: SmallVec<[FileId; 4]>,
    earliest: SmallVec<[FileId; 4]>,
    /// Successors and their counts, the latest first.
    frequent: [SmallVec<[(FileId, u32); 2]>; LONGEST],
}

impl Lists {
    pub fn add(&mut self, history: &History, next: FileId) {
        let Some(last) = history.back(0) else { return };
        let lists = entry(&mut self.files, last);
        let recency = lists.latest.iter().position(|&file| file == next);
        let arrival = lists.earliest.iter().position(|&file| file == next);
        let distance = self.nearest.get(&(last, next)).map(|&between| between.into());
        self.trials += 1;
        for (index, (misses, list)) in self.misses.iter_mut().zip(&mut lists.frequent).enumerate() {
            let holds = |place: Option<usize>| place.is_some_and(|place| place <= index);
            let hits =
                [holds(recency), use_lfu(list, index + 1, next), holds(arrival), holds(distance)];
            for (misses, hit) in misses.iter_mut().zip(hits) {
                *misses += u64::from(!hit);
            }
        }
        lists.latest.retain(|file| *file != next);
        lists.latest.insert(0, next);
        lists.latest.truncate(LONGEST);
        if arrival.is_none() && lists.earliest.len() < LONGEST {
            lists.earliest.push(next);
        }
        for (age, earlier) in
            (0..LONGEST as u8).map_while(|age| Some((age, history.back(age.into())?)))
        {
            let nearest = self.nearest.entry((earlier, next)).or_insert(age);
            *nearest = age.min(*nearest);
        }
    }

    pub fn rows(&self) -> Vec<ListRow> {
        let row = |(index, misses): (usize, &[u64; 4])| {
            let [lru, lfu, r#static, optimal] = misses.map(|misses| ratio(misses, self.trials));
            ListRow { length: index + 1, lru, lfu, r#static, optimal }
        };
        self.misses.iter().enumerate().map(row).collect()
    }
}

/// Puts `next` first, and tells whether it was there. The rarest makes room, the oldest of equals.
fn use_lfu(list: &mut SmallVec<[(FileId, u32); 2]>, length: usize, next: FileId) -> bool {
    let count = list.iter().position(|&(file, _)| file == next).map(|place| list.remove(place).1);
    if list.len() == length
        && let Some(rarest) = (0..length).rev().min_by_key(|&place| list[place].1)
    {
        list.remove(rarest);
    }
    list.insert(0, (next, count.unwrap_or(0).saturating_add(1)));
    count.is_some()
}
