//! What other jobs have used of the same file, at any path: a library in another environment or image.

use super::{Kind, Sign};
use crate::guess::offer::{Offer, Want};
use crate::guess::seen::Seen;

const MAX_PIECES: usize = 1024;
const PIECE_PAGES: u32 = 256;

#[derive(Default)]
pub struct Known;

impl Kind for Known {
    fn notice(&mut self, sign: &Sign<'_>, _: &Seen, offers: &mut Vec<Offer>) {
        if let Sign::Recognised { path, device, pages } = *sign {
            let pieces = pages.ranges().iter().flat_map(|range| range.chunks(PIECE_PAGES));
            let offer = |piece| Offer::new(path.clone(), device, Want::Pages(piece), 1.0);
            offers.extend(pieces.take(MAX_PIECES).map(offer));
        }
    }
}
