//! Finds the launches in progress that one parent has started with one program.
//!
//! Ranks and workers with one command line each read a part of what their service needs, and which
//! part cannot be told at their exec. So they are one launch, whose needs add up.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use crate::engine::model::Identity;
use crate::engine::plan::LaunchId;

#[derive(Default)]
pub struct Siblings {
    /// The latest launch for each key.
    latest: HashMap<u64, LaunchId>,
    /// Each launch's keys, without its arguments and with them.
    keys: HashMap<LaunchId, [u64; 2]>,
}

impl Siblings {
    pub fn with_same_command(
        &self,
        parent: LaunchId,
        identity: &Identity,
        arguments: &[u8],
    ) -> Option<LaunchId> {
        self.latest.get(&key(parent, identity, Some(arguments))).copied()
    }

    /// Returns the latest sibling before it.
    pub fn insert(
        &mut self,
        id: LaunchId,
        parent: LaunchId,
        identity: &Identity,
        arguments: &[u8],
    ) -> Option<LaunchId> {
        let keys = [None, Some(arguments)].map(|arguments| key(parent, identity, arguments));
        self.keys.insert(id, keys);
        self.latest.insert(keys[1], id);
        self.latest.insert(keys[0], id)
    }

    pub fn remove(&mut self, id: LaunchId) {
        for key in self.keys.remove(&id).into_iter().flatten() {
            if self.latest.get(&key) == Some(&id) {
                self.latest.remove(&key);
            }
        }
    }
}

fn key(parent: LaunchId, identity: &Identity, arguments: Option<&[u8]>) -> u64 {
    let Identity { kind, program, root, folder, unit, .. } = identity;
    let place = (root, folder, unit);
    FixedState::default().hash_one((
        parent,
        *kind as u8,
        program,
        identity.runs_as(),
        place,
        arguments,
    ))
}
