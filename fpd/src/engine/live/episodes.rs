//! Episodes: what a process reads once its launch is over, or after it has changed its user.

use super::launch::Launch;
use super::{Context, Live};
use crate::engine::model::{Identity, JobKind, Stamp};
use crate::engine::plan::{LaunchId, LaunchStart, Matcher};
use crate::trace::{Event, File, Flags};

impl Live {
    /// The process's launch, or an episode if that has ended or belongs to another user. The
    /// processes of one service share an episode.
    pub(super) fn launch_for(
        &mut self,
        event: &Event,
        file: &File,
        context: &mut Context<'_>,
    ) -> Option<LaunchId> {
        let process = self.processes.get_mut(&event.pid)?;
        let (before, service) = (process.launch, process.first_launch);
        match self.launches.get(before) {
            Some(launch) if launch.is_full() => self.launches.end(launch.id, context),
            Some(launch) if launch.identity().runs_as() == event.uid => return before,
            _ => self.launches.leave(before, context),
        }
        let mut identity = Identity {
            kind: JobKind::Episode,
            root: self.roots.of(event.pid),
            comm: event.comm,
            foreign: file.flags.contains(Flags::FOREIGN),
            // The program of a process that was found running has no stamp.
            stamp: Stamp::default(),
            origin: 0,
            ..(*process.identity).clone()
        };
        identity.set_user(event.uid, process.identity.host_uid.map(|_| process.identity.uid));
        let arguments = process.arguments.clone();
        process.launch = self.launches.join_sibling(service, &identity, &arguments, event.at());
        if process.launch.is_some() {
            return process.launch;
        }

        let start = LaunchStart {
            identity: (*process.identity).clone(),
            digests: arguments.iter().copied().collect(),
            foreseen: false,
        };
        let started_as = Matcher::at_exec(context.model, &start).sure_job(context.model);
        let id = self.launches.next_id();
        let mut episode =
            Launch::new(id, identity, arguments, event.pid, event.at(), context.model);
        episode.planner.started_as = started_as;
        episode.is_start = before.is_some() && before == process.first_launch;
        episode.ancestors[0] = self.launches.get(before).map(|launch| launch.id);
        episode.coverage.start = !self.asleep;
        episode.coverage.end = !self.asleep;
        episode.coverage.lookups = file.flags.is_watched();
        self.launches.insert(episode, false, &context.model.settings.tuning);
        self.launches.note_parent(id, service);
        process.launch = Some(id);
        process.launch
    }
}
