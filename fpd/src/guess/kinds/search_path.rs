//! The folders of a search path, which shows when one name is sought in one folder after another.
//!
//! Each further name that is absent from a large folder costs a read of another of its blocks. Listing
//! the folder reads them all.

use super::{Kind, Sign};
use crate::guess::offer::Offer;
use crate::guess::paths::{Path, folder_of};
use crate::guess::seen::Seen;
use crate::text::base_name;

#[derive(Default)]
pub struct SearchPath {
    latest: Option<Path>,
    /// A lookup names no filesystem, so this is that of the latest wait for one.
    device: Option<u64>,
}

impl Kind for SearchPath {
    fn notice(&mut self, sign: &Sign<'_>, seen: &Seen, offers: &mut Vec<Offer>) {
        let path = match *sign {
            Sign::Awaited { device, .. } => return self.device = Some(device),
            Sign::Sought { path } | Sign::Opened { path, .. } => path,
            _ => return,
        };
        let before = self.latest.replace(path.clone());
        let is_same_name = |it: &Path| it != path && base_name(it) == base_name(path);
        if let Some((before, device)) = before.filter(is_same_name).zip(self.device) {
            let folders = [folder_of(&before), folder_of(path)].into_iter();
            let new = folders.filter(|folder| !seen.has_asked_for_names(folder));
            offers.extend(new.map(|folder| Offer::names(folder.into(), device, 1.0)));
        }
    }
}
