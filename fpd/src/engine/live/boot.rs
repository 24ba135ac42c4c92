//! Learns what a boot and the first login read, as one job for each user.

use std::collections::BTreeMap;
use std::time::Duration;

use super::recording::Recording;
use super::untraced::{CachedFile, Untraced};
use crate::clock::Moment;
use crate::engine::model::{Coverage, Entry, Identity, JobKind, Model, Observation, Traits, Usage};
use crate::engine::tuning::live::BOOT_USERS;
use crate::engine::tuning::memory::LIVE_SHARE;
use crate::trace::{File, Touch};

/// The boot's stand-in for a program. No real path looks like it.
const NAME: &[u8] = b"boot";

pub struct Boot {
    id: u32,
    started: Moment,
    pub until: Moment,
    /// No event has been lost.
    pub whole: bool,
    recordings: BTreeMap<u32, Recording>,
    /// Unknown to a daemon that was not started by the boot.
    untraced: Option<Untraced>,
}

impl Boot {
    pub fn new(id: u32, started: Moment, length: Duration) -> Self {
        Self {
            id,
            started,
            until: started + length,
            whole: true,
            recordings: BTreeMap::new(),
            untraced: None,
        }
    }

    /// Returns whether this is the first that the user needs in this boot.
    pub fn note(&mut self, by: &Identity, entry: &Entry, file: &File, model: &Model) -> bool {
        let room = model.memory(LIVE_SHARE / 2.0);
        let first = !self.recordings.contains_key(&by.uid) && self.recordings.len() < BOOT_USERS;
        if first {
            self.recordings.insert(by.uid, Recording::new(room));
        }
        let taken: usize = self.recordings.values().map(|recording| recording.bytes).sum();
        // A user may ask what their boot reads.
        let may_be_told = !by.privileged || by.uid == 0 || entry.has(Traits::PUBLIC);
        if let Some(recording) =
            self.recordings.get_mut(&by.uid).filter(|_| taken < room && may_be_told)
        {
            recording.note(&Entry { argument: None, ..entry.clone() }, file);
        }
        first
    }

    pub fn note_cached(&mut self, files: Vec<CachedFile>, early: bool, model: &Model) {
        self.untraced = Some(Untraced::new(files, early, model));
        if early && model.settings.covers_user(0) {
            self.recordings
                .entry(0)
                .or_insert_with(|| Recording::new(model.memory(LIVE_SHARE / 2.0)));
        }
    }

    pub fn touch(&mut self, uid: u32, touch: Touch) {
        if let Some(recording) = self.recordings.get_mut(&uid) {
            recording.touch(touch);
        }
    }

    pub fn discard(&mut self, uid: u32, dev: u64, ino: u64) {
        if let Some(recording) = self.recordings.get_mut(&uid) {
            recording.discard(dev, ino);
        }
    }

    /// A boot that is ended early says nothing of what it would have gone on to read.
    pub fn finish(self, now: Moment, model: &mut Model) {
        let whole = self.whole && now >= self.until;
        for (uid, recording) in self.recordings {
            let identity = Identity {
                kind: JobKind::Boot,
                program: NAME.into(),
                uid,
                origin: self.id,
                ..Identity::default()
            };
            let mut entries = recording.finish();
            if let Some(untraced) = &self.untraced {
                entries = untraced.before(entries, uid, model);
            }
            if entries.is_empty() {
                continue;
            }
            let id = model.jobs.new_id();
            model.learn(Observation {
                id,
                identity,
                arguments: Default::default(),
                usage: Usage {
                    count: 1,
                    weight: 1.0,
                    last: model.jobs.date(self.started),
                    ..Usage::default()
                },
                entries,
                coverage: Coverage { start: true, end: whole, lookups: true },
                cut_short: false,
                has_siblings: false,
                candidates: Vec::new(),
            });
        }
    }
}
