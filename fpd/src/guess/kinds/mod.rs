//! The kinds of guess. To add one, write its file and give it a line in [`KINDS`].
//!
//! A kind goes by structure that holds across languages, and knows no program by name. It only makes
//! offers: whether one is read is decided by its chance, the disk's record and the budgets.
//! The kinds' numbers were chosen on the tuning half of `cargo xtask bench --sections first`.

mod below;
mod beside;
mod known;
mod libraries;
mod mapped;
mod search_path;
mod sequential;
mod walk;

use super::offer::Offer;
use super::paths::Path;
use super::seen::Seen;
use crate::engine::{PageRange, PageSet};
use crate::prefetch::{Found, Skip};

#[derive(Clone, Copy)]
pub struct Row {
    /// The chance of its best guesses, until launches on this machine have shown another.
    pub first_chance: f32,
    /// It stays a bounded way ahead of what the launch is seen to do, so the folders and inodes that
    /// it reads need not count as waste.
    pub keeps_pace: bool,
    pub start: fn() -> Box<dyn Kind>,
}

const fn row<K: Kind + Default + 'static>(first_chance: f32) -> Row {
    Row { first_chance, keeps_pace: false, start: || Box::new(K::default()) }
}

pub const KINDS: [Row; 8] = [
    Row { keeps_pace: true, ..row::<walk::Walk>(0.95) },
    row::<libraries::Libraries>(0.9),
    row::<sequential::Sequential>(0.85),
    row::<known::Known>(0.8),
    row::<mapped::Mapped>(0.7),
    row::<beside::Beside>(0.6),
    row::<search_path::SearchPath>(0.6),
    row::<below::Below>(0.5),
];

/// One kind's state for one launch.
pub trait Kind: Send {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>);

    /// A worker has dealt with one of its own offers. A folder's names go to all kinds, as a sign.
    fn hear(&mut self, _offer: &Offer, _found: Result<Found, Skip>, _offers: &mut Vec<Offer>) {}

    /// About how much memory it takes for paths of its own making. [`Seen`] counts the others.
    fn bytes(&self) -> usize {
        0
    }
}

/// What the launch has done outside its plan, or what has become known. Sizes are in pages.
pub enum Sign<'a> {
    /// For the first time. It is cold if the launch has to read it, or would have had to.
    Opened { path: &'a Path, device: u64, size: u32, is_cold: bool, is_program: bool },
    /// Jobs have used these pages of the file that it has just opened.
    Recognised { path: &'a Path, device: u64, pages: &'a PageSet },
    /// It has used pages of a cold file.
    Touched { path: &'a Path, pages: PageRange },
    /// It has opened a folder, or has waited for its entries.
    Listed { folder: &'a Path, device: u64 },
    /// It has asked for a name, which may not exist.
    Sought { path: &'a Path },
    /// It has waited for the disk to find a name.
    Awaited { path: &'a Path, device: u64 },
    /// [`Seen`] now has the folder's names.
    Names { folder: &'a Path },
    /// No further sign is at hand, and the offers so far are about to be judged.
    Pause,
}
