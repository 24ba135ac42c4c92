//! The files of the launch's types in and below a package that it has entered.
//!
//! The weight falls with each folder on the way down, and with the number of folders or files beside
//! it. It does not fall for a folder whose name the launch has used elsewhere, such as `lib`.

use foldhash::{HashMap, HashSet};

use super::beside::WHOLE_FILE;
use super::{Kind, Sign};
use crate::guess::offer::Offer;
use crate::guess::paths::{Path, extension, folder_of, join};
use crate::guess::seen::Seen;
use crate::text::base_name;

const STEP_DOWN: f32 = 0.7;
/// With more folders or files than these side by side, they share the weight.
const FEW_FOLDERS: f32 = 8.0;
const FEW_FILES: f32 = 24.0;
const LEAST_WEIGHT: f32 = 0.1;
/// A name is familiar once files were read in so many folders of that name.
const FAMILIAR: u32 = 2;
/// The most folders that are followed.
const MAX_FOLDERS: usize = 4096;

#[derive(Default)]
pub struct Below {
    weights: HashMap<Path, f32>,
    /// The folders in which it has read files, and how many of those have each name.
    used: HashSet<Path>,
    names: HashMap<Box<[u8]>, u32>,
}

impl Kind for Below {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>) {
        let mut due = Vec::new();
        match *sign {
            Sign::Opened { path, device, is_cold: true, .. }
                if seen.is_wanted_type(extension(path)) =>
            {
                let folder: Path = folder_of(path).into();
                if self.used.insert(folder.clone()) {
                    *self.names.entry(base_name(&folder).into()).or_default() += 1;
                    self.reach(folder, device, 1.0, seen, (&mut due, offers));
                }
            }
            Sign::Listed { folder, device } if seen.has_wanted_type() => {
                self.reach(folder.clone(), device, 1.0, seen, (&mut due, offers))
            }
            Sign::Names { folder } => due.push(folder.clone()),
            _ => {}
        }
        while let Some(folder) = due.pop() {
            self.go_down(&folder, seen, (&mut due, offers));
        }
    }
}

/// The folders whose names are known and are to be gone through, and the offers.
type Out<'a> = (&'a mut Vec<Path>, &'a mut Vec<Offer>);

impl Below {
    fn reach(
        &mut self,
        folder: Path,
        device: u64,
        weight: f32,
        seen: &Seen,
        (due, offers): Out<'_>,
    ) {
        let is_better = self.weights.get(&folder).is_none_or(|&known| weight > known);
        if weight < LEAST_WEIGHT || !is_better || self.weights.len() >= MAX_FOLDERS {
            return;
        }
        self.weights.insert(folder.clone(), weight);
        match seen.listing(&folder) {
            Some(_) => due.push(folder),
            None => offers.push(Offer::names(folder, device, weight)),
        }
    }

    fn go_down(&mut self, folder: &Path, seen: &Seen, (due, offers): Out<'_>) {
        let Some((&weight, listing)) = self.weights.get(folder).zip(seen.listing(folder)) else {
            return;
        };
        let share = |few: f32, count: usize| (few / count as f32).min(1.0);
        let names = listing.names.iter();
        let files =
            names.clone().filter(|it| !it.is_folder && seen.is_wanted_type(extension(&it.text)));
        let of_file = weight * share(FEW_FILES, files.clone().count());
        if of_file >= LEAST_WEIGHT {
            let offer = |path| Offer::new(path, listing.device, WHOLE_FILE, of_file);
            offers.extend(files.filter_map(|name| join(folder, &name.text)).map(offer));
        }
        let folders = names.filter(|name| name.is_folder);
        let step = STEP_DOWN * share(FEW_FOLDERS, folders.clone().count());
        for name in folders {
            let is_familiar = self.names.get(&*name.text) >= Some(&FAMILIAR);
            let weight = if is_familiar { weight } else { weight * step };
            if let Some(path) = join(folder, &name.text) {
                self.reach(path, listing.device, weight, seen, (due, offers));
            }
        }
    }
}
