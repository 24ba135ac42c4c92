//! What a boot read before the probes were there, told from what is cached when they start.
//!
//! By then the files of earlier boots have been read ahead, so being cached proves nothing of those.
//! One of them is kept only if its place in the order of need lies before the point where tracing
//! began. After that point it has to be seen, or it fades.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::engine::model::{
    Entry, EntryKind, Extent, FileKey, JobKind, Model, Observed, PageSet, PagesSeen, Profile,
    Recurrence, Traits,
};
use crate::engine::settings::Rule;
use crate::text::base_name;
use crate::trace::{File, Flags};

/// A file, folder or other name that the kernel has cached.
pub struct CachedFile {
    pub file: File,
    pub pages: PageSet,
    pub owner: u32,
}

pub struct Untraced {
    /// Each with whether it is news, which goes to root's boot.
    files: Vec<(CachedFile, bool)>,
}

impl Untraced {
    pub fn new(mut files: Vec<CachedFile>, early: bool, model: &Model) -> Self {
        let settings = &model.settings;
        files.retain(|cached| settings.covers_path(&cached.file.path));
        // The cache does not tell who has read a file, so nothing is news if that may have been an
        // excluded user or program. A program that has run is cached itself.
        let may_have_run_if_excluded = |cached: &CachedFile| {
            let path = &cached.file.path;
            !cached.pages.is_empty() && !settings.covers_program(path, base_name(path))
        };
        let trusted = early
            && settings.users == Rule::default()
            && !files.iter().any(may_have_run_if_excluded);
        let mut read_ahead: HashSet<FileKey> = HashSet::default();
        for (_, profile) in boots(model) {
            let expected = profile.entries().iter().filter(|entry| entry.is_expected());
            read_ahead.extend(expected.map(Entry::key));
        }
        let with_verdict = |cached: CachedFile| {
            let is_news = trusted && cached.owner == 0 && !read_ahead.contains(&cached.key());
            (cached, is_news)
        };
        Self { files: files.into_iter().map(with_verdict).collect() }
    }

    /// All that the user's boot needed: what was not traced, and then the `traced` entries.
    pub fn before(&self, traced: Vec<Observed>, uid: u32, model: &Model) -> Vec<Observed> {
        let known = boots(model).find(|(user, _)| *user == uid).map(|(_, profile)| profile);
        let known = known.as_ref().map_or(&[][..], |profile| profile.entries());
        let seen: HashSet<FileKey> = traced.iter().map(|it| it.entry.key()).collect();
        let start = where_tracing_began(known.iter().map(|entry| seen.contains(&entry.key())));
        let expected = known[..start].iter().filter(|entry| entry.is_expected());
        let before_tracing: HashMap<FileKey, &Entry> = expected.map(|it| (it.key(), it)).collect();

        let mut entries: Vec<Observed> = Vec::new();
        let mut positions: HashMap<FileKey, usize> = HashMap::default();
        for (cached, is_news) in &self.files {
            let old = before_tracing.get(&cached.key());
            if *is_news && uid == 0 || old.is_some() {
                positions.insert(cached.key(), entries.len());
                entries.push(cached.observed(entries.len() as u32 + 1, old.copied()));
            }
        }
        let places = entries.len() as u32;
        for mut new in traced {
            new.entry.place += places;
            new.entry.map.retain_mut(|extent| {
                extent.place += places;
                true
            });
            match positions.get(&new.entry.key()) {
                Some(&at) => entries[at] = joined(&entries[at], new),
                None => entries.push(new),
            }
        }
        entries.sort_by_key(|observed| observed.entry.place);
        entries
    }
}

impl CachedFile {
    fn key(&self) -> FileKey {
        FileKey::of(&self.file.path, false)
    }

    fn observed(&self, place: u32, old: Option<&Entry>) -> Observed {
        let kind = match old {
            // A folder that was only passed through must not come to be listed.
            Some(old) if old.kind == EntryKind::Name => EntryKind::Name,
            _ if self.file.flags.contains(Flags::DIRECTORY) => EntryKind::Folder,
            _ if self.pages.is_empty() => EntryKind::Name,
            _ => EntryKind::File,
        };
        let mut entry = Entry { place, ..Entry::new(kind, &self.file) };
        if kind == EntryKind::File {
            let extent = |&pages| Extent { pages, place, recurrence: Recurrence::PROMISING };
            entry.map = self.pages.ranges().iter().map(extent).collect();
            entry.traits |= Traits::MAPPED;
        }
        Observed { entry, pages_seen: PagesSeen::Some, mtime: self.file.mtime }
    }
}

/// A file that was cached before tracing began, and was used after it too.
fn joined(cached: &Observed, mut traced: Observed) -> Observed {
    traced.entry.place = cached.entry.place;
    if cached.entry.kind != EntryKind::Name && traced.entry.kind == EntryKind::Name {
        return Observed { entry: cached.entry.clone(), ..*cached };
    }
    if cached.entry.kind == EntryKind::File && cached.entry.stamp == traced.entry.stamp {
        let pieces = cached.entry.map.pieces(&traced.entry.map);
        let either =
            pieces.filter_map(|it| Some(Extent { pages: it.pages, ..*it.old.or(it.new)? }));
        let map = either.collect();
        traced.entry.map = map;
        traced.entry.traits |= Traits::MAPPED;
        traced.pages_seen = PagesSeen::Some;
    }
    traced
}

fn boots(model: &Model) -> impl Iterator<Item = (u32, Arc<Profile>)> {
    let boots = model.jobs.iter().filter(|job| job.identity.kind == JobKind::Boot);
    boots.map(|job| (job.identity.uid, model.jobs.profile(job)))
}

/// Takes whether each known entry was traced, in the order of need. Returns the position that best
/// splits them into an unseen start and a seen rest. Libraries are seen again wherever they lie.
fn where_tracing_began(seen: impl Iterator<Item = bool>) -> usize {
    let mut lead = 0;
    let mut best_lead = 0;
    let mut best = 0;
    for (position, seen) in seen.enumerate() {
        lead += if seen { -1 } else { 1 };
        if lead > best_lead {
            (best_lead, best) = (lead, position + 1);
        }
    }
    best
}

#[cfg(test)]
mod tests {
    #[test]
    fn tracing_began_where_most_entries_start_to_be_seen() {
        for (seen, expected) in [("", 0), ("xxxx", 0), ("....", 4), ("x..x...xxx.xx", 7)] {
            assert_eq!(super::where_tracing_began(seen.chars().map(|it| it == 'x')), expected);
        }
    }
}
