//! How much of a job may serve a launch, where someone else may have taught it.
//!
//! A path is always resolved in the launch's own root, with its own rights. But a tenant could put a
//! file at a path that it has guessed, and see whether fpd reads it. So in a container, what another
//! tenant taught is read only if the file has that very size and modification time.

use super::walk::View;
use crate::engine::model::{Entry, EntryKind, Traits};

#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Nothing,
    /// Only if the launch has the same build of the file.
    SameBuild,
    Whole,
}

impl View<'_> {
    pub fn sharing(&self, entry: &Entry) -> Sharing {
        let known = &self.job.identity;
        let launch = &self.launch_start.identity;
        let is_public = entry.has(Traits::PUBLIC);
        let is_own = self.is_own();
        if self.job.carried || !launch.foreign {
            return if is_own || is_public { Sharing::Whole } else { Sharing::Nothing };
        }
        // The containers of one owner share a job, whatever their host uids.
        let is_owner = launch.runs_as() == launch.uid;
        let taught_it = launch.host_uid == known.host_uid && entry.recurrence.in_latest();
        // A lookup leaves nothing that the container could watch for.
        if is_own && (is_owner || taught_it || is_public || entry.kind == EntryKind::Name) {
            return Sharing::Whole;
        }
        // Users can make anything look public in a user namespace of their own.
        let set_up_by_root = known.host_uid.is_none() || known.uid == 0;
        // A folder has no build to compare.
        if (is_own || is_public && set_up_by_root) && entry.kind != EntryKind::Folder {
            Sharing::SameBuild
        } else {
            Sharing::Nothing
        }
    }
}
