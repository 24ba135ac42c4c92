//! The files of the same type beside those that the launch has had to read.

use foldhash::HashMap;

use super::{Kind, Sign};
use crate::guess::offer::{Offer, Want};
use crate::guess::paths::{Path, extension, folder_of, is_library, join};
use crate::guess::seen::Seen;

/// So many files in one folder show a type that is wanted there, even if they have no extension.
const FILES_IN_A_FOLDER: u32 = 4;
/// Each file that was opened speaks for so many beside it. In a larger folder the weight falls.
const FILES_PER_OPEN: f32 = 8.0;
const LEAST_WEIGHT: f32 = 0.1;
/// Of a larger file only the start is read.
pub const WHOLE_FILE: Want = Want::File { whole_up_to: 256 };
/// The most types that are followed in one folder.
const MAX_TYPES: usize = 16;

#[derive(Default)]
pub struct Beside {
    folders: HashMap<Path, Vec<Type>>,
}

struct Type {
    extension: Box<[u8]>,
    opened: u32,
    /// How many had been opened when the others were last offered.
    offered_at: u32,
}

impl Kind for Beside {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>) {
        match *sign {
            Sign::Opened { path, device, is_cold: true, is_program: false, .. }
                // Libraries with a version in their name are needed by that name, and not as a set.
                if !(is_library(path) && extension(path).is_empty()) =>
            {
                let folder: Path = folder_of(path).into();
                let types = self.folders.entry(folder.clone()).or_default();
                let extension = extension(path);
                if let Some(known) = types.iter_mut().find(|it| *it.extension == *extension) {
                    known.opened += 1;
                } else if types.len() < MAX_TYPES {
                    types.push(Type { extension: extension.into(), opened: 1, offered_at: 0 });
                }
                if seen.listing(&folder).is_some() {
                    self.offer_files(&folder, seen, offers);
                } else if types.iter().any(|it| it.is_wanted(seen)) {
                    offers.push(Offer::names(folder, device, 1.0));
                }
            }
            Sign::Names { folder } => self.offer_files(folder, seen, offers),
            _ => {}
        }
    }
}

impl Type {
    fn is_wanted(&self, seen: &Seen) -> bool {
        self.opened >= FILES_IN_A_FOLDER || seen.is_wanted_type(&self.extension)
    }
}

impl Beside {
    /// They are offered again, with more weight, whenever twice as many have been opened.
    fn offer_files(&mut self, folder: &Path, seen: &Seen, offers: &mut Vec<Offer>) {
        let Some((types, listing)) = self.folders.get_mut(folder).zip(seen.listing(folder)) else {
            return;
        };
        for due in
            types.iter_mut().filter(|it| it.is_wanted(seen) && it.opened / 2 >= it.offered_at)
        {
            let files = listing.files_of_type(&due.extension);
            let weight = FILES_PER_OPEN * (due.opened + 1) as f32 / files.clone().count() as f32;
            due.offered_at = if weight >= 1.0 { u32::MAX } else { due.opened };
            if weight >= LEAST_WEIGHT {
                let offer = |path| Offer::new(path, listing.device, WHOLE_FILE, weight.min(1.0));
                offers.extend(files.filter_map(|name| join(folder, &name.text)).map(offer));
            }
        }
    }
}
