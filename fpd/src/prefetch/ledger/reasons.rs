//! Why a command still had to wait.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use crate::engine::{Need, Request};
use crate::prefetch::Skip;
use crate::text::base_name;

/// The names of so many planned files are remembered.
const PLANNED_NAMES: usize = 1024;
/// A job has moved if so many of the uncached files, or half of them, have a planned file's name in
/// another folder. One or two may be chance.
const NAMESAKES: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// fpd did not know that it would need those files.
    Unknown,
    /// It knows them in another folder.
    OtherFolder,
    /// The disk could not deliver them any faster.
    DiskAtCap,
    /// The kernel was reading the program's headers, which comes before fpd sees the launch.
    Exec,
    Refused(Skip),
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::OtherFolder => "other_folder",
            Self::DiskAtCap => "disk_at_cap",
            Self::Exec => "exec",
            Self::Refused(skip) => skip.name(),
        }
    }
}

/// The evidence, as it comes in.
#[derive(Default)]
pub struct Reasons {
    /// The parts of its waiting that are explained.
    pub in_exec: Duration,
    pub on_refused_filesystems: Duration,
    /// fpd was reading for it, or had stopped since that gained nothing.
    pub on_busy_disks: Duration,
    /// The latest reason for which a request of its was refused or held up.
    pub hindrance: Option<Skip>,
    /// By a digest of its name, that of a planned file's path. `None` for a name in several folders.
    planned: HashMap<u64, Option<u64>>,
    uncached_files: u32,
    namesakes: u32,
}

fn digest(text: &[u8]) -> u64 {
    FixedState::default().hash_one(text)
}

impl Reasons {
    pub fn note_plan(&mut self, requests: &[Request]) {
        let room = PLANNED_NAMES.saturating_sub(self.planned.len());
        let files = requests.iter().filter(|request| matches!(request.need, Need::Pages { .. }));
        for Request { path, .. } in files.take(room) {
            let whole = Some(digest(path));
            let known = self.planned.entry(digest(base_name(path))).or_insert(whole);
            *known = known.filter(|_| *known == whole);
        }
    }

    pub fn note_uncached(&mut self, path: &[u8]) {
        self.uncached_files = self.uncached_files.saturating_add(1);
        let planned = self.planned.get(&digest(base_name(path))).copied().flatten();
        self.namesakes += u32::from(planned.is_some_and(|planned| planned != digest(path)));
    }

    /// The one that explains the most of `waited`. `plan_was_right` says that most of what was read
    /// for it was of use.
    pub fn chief(&self, waited: Duration, plan_was_right: bool) -> Reason {
        let has_moved = self.namesakes >= NAMESAKES.min(self.uncached_files.div_ceil(2)).max(1);
        let at_cap = if plan_was_right && !has_moved { self.on_busy_disks } else { Duration::ZERO };
        // A refused filesystem explains only the waits on it, where those have been measured.
        let hindrance = self.hindrance.filter(|&it| it != Skip::Filesystem || waited.is_zero());
        let unread = match hindrance {
            Some(skip) => Reason::Refused(skip),
            None if has_moved => Reason::OtherFolder,
            None => Reason::Unknown,
        };
        let explained = [
            (self.in_exec, Reason::Exec),
            (self.on_refused_filesystems, Reason::Refused(Skip::Filesystem)),
            (at_cap, Reason::DiskAtCap),
        ];
        let rest = explained.iter().fold(waited, |rest, (part, _)| rest.saturating_sub(*part));
        let parts = explained.into_iter().chain([(rest, unread)]);
        parts.max_by_key(|&(part, _)| part).map_or(unread, |(_, reason)| reason)
    }
}
