//! The rest of a file that is being read in order. The kernel stays only two small windows ahead.

use foldhash::HashMap;

use super::{Kind, Sign};
use crate::engine::PageRange;
use crate::guess::offer::{Offer, Want};
use crate::guess::paths::Path;
use crate::guess::seen::Seen;

/// A shorter run of pages may be a header or a record.
const LEAST_RUN: u32 = 32;
/// The guess stays so many times the run's length ahead, up to a limit.
const LEAD: u32 = 4;
const MAX_LEAD: u32 = 4096;
const PIECE_PAGES: u32 = 256;

#[derive(Default)]
pub struct Sequential {
    /// By file: its latest run of pages, and up to where that has led to offers.
    runs: HashMap<Path, (PageRange, u32)>,
}

impl Kind for Sequential {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>) {
        let Sign::Touched { path, pages } = *sign else { return };
        let Some(file) = seen.files.get(path) else { return };
        let Some(size) = file.size.filter(|&size| size > LEAST_RUN) else { return };
        let (run, offered) = self.runs.entry(path.clone()).or_insert((pages, 0));
        if (run.start..=run.end).contains(&pages.start) {
            run.end = run.end.max(pages.end);
        } else {
            (*run, *offered) = (pages, 0);
        }
        // Faults in code often follow each other for a while by chance.
        if run.count() < if file.is_mapped { PIECE_PAGES } else { LEAST_RUN } {
            return;
        }
        let lead = run.count().saturating_mul(LEAD).min(MAX_LEAD);
        if offered.saturating_sub(run.end) <= lead / 2 {
            let ahead = PageRange {
                start: run.end.max(*offered),
                end: run.end.saturating_add(lead).min(size),
            };
            *offered = ahead.end;
            let offer = |piece| Offer::new(path.clone(), file.device, Want::Pages(piece), 1.0);
            offers.extend(ahead.chunks(PIECE_PAGES).map(offer));
        }
    }
}
