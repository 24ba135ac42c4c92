//! The rest of a mapped file: the block around each fault, and all blocks once faults are widespread.

use foldhash::{HashMap, HashSet};

use super::{Kind, Sign};
use crate::engine::PageRange;
use crate::guess::offer::{Offer, Want};
use crate::guess::paths::Path;
use crate::guess::seen::Seen;

const BLOCK_PAGES: u32 = 256;
/// The blocks next to one that is used.
const NEIGHBOUR_WEIGHT: f32 = 0.6;
/// Faults are widespread once they have hit so many blocks, and one in so many of the file's.
const LEAST_BLOCKS: usize = 4;
const SPREAD: usize = 8;
const REST_WEIGHT: f32 = 0.85;
/// The most blocks of one file that are followed.
const MAX_BLOCKS: usize = 1024;

#[derive(Default)]
pub struct Mapped {
    used_blocks: HashMap<Path, HashSet<u32>>,
}

impl Kind for Mapped {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>) {
        let (path, page) = match *sign {
            Sign::Opened { path, is_cold: true, size: ..=BLOCK_PAGES, .. } => (path, 0),
            Sign::Touched { path, pages } => (path, pages.start),
            _ => return,
        };
        let Some(file) = seen.files.get(path).filter(|file| file.is_mapped) else { return };
        let blocks = file.size.unwrap_or(0).div_ceil(BLOCK_PAGES);
        let (used, block) = (self.used_blocks.entry(path.clone()).or_default(), page / BLOCK_PAGES);
        if block >= blocks || used.len() >= MAX_BLOCKS || !used.insert(block) {
            return;
        }
        let mut offer = |block: u32, weight| {
            let start = block * BLOCK_PAGES;
            let pages = PageRange { start, end: start.saturating_add(BLOCK_PAGES) };
            offers.push(Offer::new(path.clone(), file.device, Want::Pages(pages), weight));
        };
        offer(block, 1.0);
        if used.len() >= LEAST_BLOCKS {
            let neighbours = block.saturating_sub(1)..blocks.min(block + 2);
            neighbours.filter(|it| !used.contains(it)).for_each(|it| offer(it, NEIGHBOUR_WEIGHT));
        }
        if used.len() == LEAST_BLOCKS.max(blocks as usize / SPREAD) {
            (0..blocks).filter(|it| !used.contains(it)).for_each(|it| offer(it, REST_WEIGHT));
        }
    }
}
