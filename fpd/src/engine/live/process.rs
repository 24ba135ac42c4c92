//! What the engine knows of each live process.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use super::prediction::OpenPrediction;
use crate::clock::Moment;
use crate::engine::model::Identity;
use crate::engine::plan::LaunchId;
use crate::engine::tuning::live::{YOUNG_FILES, YOUTH};
use crate::predict::{Context, History, ProgramId};
use crate::trace::{Command, Event, File, Flags};

#[derive(Clone)]
pub struct Process {
    /// As of its exec.
    pub identity: Arc<Identity>,
    pub arguments: Arc<[u8]>,
    pub program: ProgramId,
    pub history: History,
    /// The path of its latest reference.
    pub latest: Arc<[u8]>,
    pub launch: Option<LaunchId>,
    /// The launch of its exec, which may be over. Processes that share it are one service.
    pub first_launch: Option<LaunchId>,
    pub prediction: Option<Box<OpenPrediction>>,
    pub last_event: Moment,
}

impl Process {
    pub fn new(identity: Identity, command: Command, now: Moment) -> Self {
        Self {
            program: identity.program_id(),
            identity: Arc::new(identity),
            arguments: command.arguments,
            history: History::default(),
            latest: Arc::default(),
            launch: None,
            first_launch: None,
            prediction: None,
            last_event: now,
        }
    }

    pub fn context(&self, uid: u32) -> Context<'_> {
        Context { history: &self.history, program: Some(self.program), uid }
    }

    /// No successor is learned across a reference that the predictors did not see.
    pub fn break_history(&mut self) {
        if self.history.back(0).is_some() {
            self.history = History::default();
        }
    }
}

/// Recently created files. Their names are no guide: people keep data in `/tmp`, and compilers
/// put scratch files anywhere.
#[derive(Default)]
pub struct YoungFiles(LinkedHashMap<(u64, u64), (u32, Moment)>);

impl YoungFiles {
    /// Whether the opened file is worth learning. `lives` tells whether a process still does.
    pub fn is_lasting(&mut self, event: &Event, file: &File, lives: impl Fn(u32) -> bool) -> bool {
        if file.flags.contains(Flags::CREATED) {
            self.0.insert((file.dev, file.ino), (event.pid, event.at()));
            if self.0.len() > YOUNG_FILES {
                self.0.pop_front();
            }
        }
        let young = |&(creator, born): &(u32, Moment)| event.at() - born < YOUTH && lives(creator);
        !file.flags.intersects(
            Flags::CREATED | Flags::TEMPORARY | Flags::WRITE_ONLY | Flags::PARTIAL | Flags::HANDLE,
        ) && !self.0.get(&(file.dev, file.ino)).is_some_and(young)
    }
}
