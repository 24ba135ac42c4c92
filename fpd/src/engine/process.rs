//! What the engine knows of each live process.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use super::SECOND;
use super::action::{Action, Actor, Decision, JobId, LaunchId, digest};
use super::files::Space;
use super::vote::Ballots;
use crate::predict::{Context, FileId, History, ProgramId};
use crate::trace::{Event, File, Flags};

/// A file counts as temporary for this long after its creation, while its creator lives.
const YOUTH: u64 = 60 * SECOND;
const YOUNG_FILES: usize = 4096;

/// Holds its program once.
#[derive(Clone)]
pub struct Process {
    pub program: ProgramId,
    pub path: Arc<[u8]>,
    /// The space of its paths whenever its root is not ours.
    pub abroad: Space,
    pub history: History,
    /// Its latest reference, if that was put aside and so is not in the history.
    pub unheard: Option<Arc<[u8]>>,
    pub launch: Option<LaunchId>,
    pub standing: Option<Standing>,
}

/// The prediction that waits for the process's next reference.
#[derive(Clone)]
pub struct Standing {
    pub id: u64,
    pub borrowed: bool,
    pub actor: Actor,
    pub file: FileId,
    pub path: Arc<[u8]>,
    pub ballots: Ballots,
}

impl Standing {
    pub fn outcome(self, used: bool) -> Action {
        let Self { id, path, borrowed, .. } = self;
        Action::Tell(self.actor, Decision::Outcome { id, path, used, borrowed })
    }
}

impl Process {
    pub fn context(&self, uid: u32) -> Context<'_> {
        Context { history: &self.history, program: Some(self.program), uid }
    }

    /// No successor is learned across a reference that the predictors did not see.
    pub fn pass_over(&mut self, file: &File) {
        if self.unheard.replace(file.path.clone()).is_none() {
            self.history = History::default();
        }
    }

    pub fn space_of(&self, file: &File) -> Space {
        if file.flags.contains(Flags::FOREIGN) { self.abroad } else { Space::HOST }
    }

    pub fn actor(&self, event: &Event, file: &File) -> Actor {
        let foreign = file.flags.contains(Flags::FOREIGN);
        Actor {
            pid: event.pid,
            uid: event.uid,
            comm: event.comm,
            program: self.path.clone(),
            foreign,
            job: JobId(digest(&[&self.path, event.comm.as_bytes(), &event.uid.to_le_bytes()])),
            job_name: event.comm.as_bytes().into(),
            privileged: false,
        }
    }
}

/// Recently created files. Their names are no guide: people keep data in `/tmp`, and compilers
/// put scratch files anywhere.
#[derive(Default)]
pub struct YoungFiles(LinkedHashMap<(u64, u64), (u32, u64)>);

impl YoungFiles {
    /// Whether the opened file is worth learning. `lives` tells whether a process still does.
    pub fn is_lasting(&mut self, event: &Event, file: &File, lives: impl Fn(u32) -> bool) -> bool {
        if file.flags.contains(Flags::CREATED) {
            self.0.insert((file.dev, file.ino), (event.pid, event.ts));
            if self.0.len() > YOUNG_FILES {
                self.0.pop_front();
            }
        }
        let young =
            |&(creator, born): &(u32, u64)| event.ts.saturating_sub(born) < YOUTH && lives(creator);
        !file.flags.intersects(
            Flags::CREATED | Flags::TEMPORARY | Flags::WRITE_ONLY | Flags::PARTIAL | Flags::HANDLE,
        ) && !self.0.get(&(file.dev, file.ino)).is_some_and(young)
    }
}
