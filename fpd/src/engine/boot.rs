//! Learns what a boot and the first login read, as one run per user.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::SECOND;
use super::files::Space;
use super::model::Model;
use super::recording::Recording;
use super::run::{Label, RunKind, StepKind, Usage};
use crate::predict::{FileId, ProgramId};
use crate::trace::{Comm, File, Touch};

/// The boot's stand-in for a program. No real path looks like it.
const NAME: &[u8] = b"boot";
const USERS: usize = 32;

pub struct Boot {
    id: u32,
    pub until: u64,
    recordings: BTreeMap<u32, Recording>,
}

impl Boot {
    pub fn new(id: u32, until: u64) -> Self {
        Self { id, until, recordings: BTreeMap::new() }
    }

    /// Returns whether this is the user's first step in this boot.
    pub fn note(
        &mut self,
        uid: u32,
        kind: StepKind,
        id: FileId,
        file: &File,
        model: &mut Model,
    ) -> bool {
        let first = !self.recordings.contains_key(&uid) && self.recordings.len() < USERS;
        if first {
            let (program, _) = model.files.intern(Space::HOST, &Arc::from(NAME));
            let label = Label {
                kind: RunKind::Boot,
                program: ProgramId(program),
                uid,
                comm: Comm::default(),
                origin: self.id,
            };
            self.recordings.insert(
                uid,
                Recording::new(label, model.recording_bytes(RunKind::Boot), &mut model.files),
            );
            model.files.release(program);
        }
        let room = self.recordings.values().map(|recording| recording.burden).sum::<usize>()
            < model.live_bytes();
        if let Some(recording) =
            self.recordings.get_mut(&uid).filter(|recording| room && !recording.has_referenced(id))
        {
            recording.note(kind, id, file, 0, &mut model.files);
        }
        first
    }

    pub fn touch(&mut self, uid: u32, touch: Touch, model: &mut Model) {
        if let Some(recording) = self.recordings.get_mut(&uid) {
            recording.touch(touch, &mut model.files);
        }
    }

    pub fn commit(self, now: u64, model: &mut Model) {
        for recording in self.recordings.into_values() {
            model.commit(
                recording,
                Usage { count: 1, weight: 1.0, last: now / SECOND, ..Usage::default() },
                &[],
            );
        }
    }
}
