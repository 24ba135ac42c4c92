//! What a model expects its jobs to read, and how two models differ in that.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::Serialize;

use super::{JobSet, pairing, unpack};
use crate::engine::model::job::Family;
use crate::engine::model::summary::{JobSummary, summarise};
use crate::engine::model::{
    Entry, Job, OnChange, PageRange, PageSet, Profile, Stamp, Traits, is_similar_length, pages_for,
};
use crate::engine::tuning::profile::SMALL_FILE;
use crate::text::escape;

/// A file that a launch is expected to read, as it was when that was learned.
#[derive(Clone, PartialEq)]
pub struct ExpectedFile {
    pub pages: PageSet,
    /// In pages.
    length: u32,
    stamp: Stamp,
    /// Whether its page map is used whatever its length, as that of a database or a log is.
    adapts: bool,
}

/// How a file compares with what was learned of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Likeness {
    Same,
    /// It has another size or modification time, but the same pages would be read.
    Similar,
    /// Its page map would not be used.
    Changed,
}

impl ExpectedFile {
    fn of(entry: &Entry) -> Self {
        let pages = match entry.size <= SMALL_FILE {
            true => PageRange::head(entry.size).into(),
            false => entry.expected_extents().map(|extent| extent.pages).collect(),
        };
        let adapts = entry.on_change != OnChange::Unknown;
        Self { pages, length: entry.size, stamp: entry.stamp, adapts }
    }

    pub fn compare(&self, size: u64, mtime: i64) -> Likeness {
        let length = pages_for(size);
        let read_whole = self.length.max(length) <= SMALL_FILE || self.stamp == Stamp::of(0, 0);
        if self.stamp == Stamp::of(size, mtime) {
            Likeness::Same
        } else if self.adapts || read_whole || is_similar_length(self.length, length) {
            Likeness::Similar
        } else {
            Likeness::Changed
        }
    }
}

/// By path. Folders, lookups and children have no pages.
type ExpectedFiles = BTreeMap<(Arc<[u8]>, Option<u8>), ExpectedFile>;

pub(super) fn expected_files(profile: &Profile) -> ExpectedFiles {
    let name = |entry: &Entry| (entry.path.clone(), entry.child.as_ref().map(|child| child.nth));
    expected(profile).map(|entry| (name(entry), ExpectedFile::of(entry))).collect()
}

fn expected(profile: &Profile) -> impl Iterator<Item = &Entry> {
    profile.entries().iter().filter(|entry| entry.is_expected())
}

#[derive(Serialize)]
pub struct JobReport {
    #[serde(flatten)]
    pub job: JobSummary,
    /// What a launch of it reads ahead, without its children.
    pub bytes: u64,
}

impl JobReport {
    fn of(job: &Job, profile: &Profile) -> Self {
        let bytes = expected(profile).map(|entry| ExpectedFile::of(entry).pages.bytes()).sum();
        Self { job: summarise(job, true), bytes }
    }
}

/// What `fpd model diff --json` prints.
#[derive(Default, Serialize)]
pub struct Difference {
    pub added: Vec<JobReport>,
    pub removed: Vec<JobReport>,
    pub changed: Vec<JobDifference>,
    pub unchanged: u64,
}

/// A job as the second model has it, with the paths in which the two differ.
#[derive(Serialize)]
pub struct JobDifference {
    #[serde(flatten)]
    pub after: JobReport,
    pub bytes_before: u64,
    pub added_files: Vec<String>,
    pub removed_files: Vec<String>,
    /// They have another size or modification time, or other pages of them are used.
    pub changed_files: Vec<String>,
}

impl JobSet {
    pub fn reports(&self) -> Vec<JobReport> {
        self.0.iter().map(|job| JobReport::of(job, &unpack(job))).collect()
    }

    /// Each file that any job reads ahead. Where jobs know different builds of one, each is listed.
    pub fn files(&self) -> Vec<(Arc<[u8]>, ExpectedFile)> {
        let mut files: BTreeMap<_, ExpectedFile> = BTreeMap::new();
        for profile in self.0.iter().map(unpack) {
            // A relative path from another tool's trace is never read.
            let readable = |it: &&Entry| it.path.starts_with(b"/") && it.kind.has_pages();
            for entry in expected(&profile).filter(readable) {
                let file = ExpectedFile::of(entry);
                let key = (entry.path.clone(), entry.has(Traits::FOREIGN), entry.stamp.0);
                files.entry(key).or_insert_with(|| file.clone()).pages.add(&file.pages);
            }
        }
        files.into_iter().map(|((path, ..), file)| (path, file)).collect()
    }

    /// Takes `later` for a new edition of this model, so a job is found also in another folder.
    pub fn difference(&self, later: &Self) -> Difference {
        let mut families: HashMap<Family, Vec<&Job>> = HashMap::default();
        self.0.iter().for_each(|job| families.entry(job.identity.family()).or_default().push(job));
        let mut difference = Difference::default();
        let mut paired = HashSet::default();
        for job in &later.0 {
            let profile = unpack(job);
            let after = JobReport::of(job, &profile);
            let family = families.get(&job.identity.family()).into_iter().flatten().copied();
            let free = family.filter(|old| !paired.contains(&old.id));
            let Some(pair) = pairing::find(job, &profile, free, |_| true) else {
                difference.added.push(after);
                continue;
            };
            paired.insert(pair.job.id);
            let (old, new) = (expected_files(&pair.profile), expected_files(&profile));
            if old == new {
                difference.unchanged += 1;
                continue;
            }
            let only_in = |these: &ExpectedFiles, those: &ExpectedFiles| {
                these.keys().filter(|&it| !those.contains_key(it)).map(|it| escape(&it.0)).collect()
            };
            let changed =
                new.iter().filter(|&(name, it)| old.get(name).is_some_and(|old| old != it));
            difference.changed.push(JobDifference {
                after,
                bytes_before: old.values().map(|file| file.pages.bytes()).sum(),
                added_files: only_in(&new, &old),
                removed_files: only_in(&old, &new),
                changed_files: changed.map(|(name, _)| escape(&name.0)).collect(),
            });
        }
        let removed = self.0.iter().filter(|job| !paired.contains(&job.id));
        difference.removed = removed.map(|job| JobReport::of(job, &unpack(job))).collect();
        difference
    }
}
