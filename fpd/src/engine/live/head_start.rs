//! Plans an image's entry point before its exec.
//!
//! A runtime enters the container's root some time before it executes anything there, and on a lazily
//! loaded image the exec itself waits for the program's first pages. If the image's model has a single
//! entry point, a stand-in launch reads for it in that time. The first exec ends the stand-in.

use super::launch::Launch;
use super::{Context, Live};
use crate::clock::Moment;
use crate::engine::model::{Identity, RootId};
use crate::engine::plan::Matcher;
use crate::engine::settings::Policy;
use crate::trace::{Event, Op};

/// The runtime still has more rights than the container will, so only what anyone may read is read.
const NOBODY: u32 = 65_534;

impl Live {
    /// Keeps track of the event's root. Call it for every event, before the event is handled.
    pub fn follow_root(&mut self, event: &Event, context: &mut Context<'_>) {
        let came_from_host = || {
            let launch = self.launches.get(self.processes.get(&event.pid)?.launch)?;
            Some(!launch.identity().foreign)
        };
        let settings = &context.model.settings;
        context.out.extend(self.roots.follow(event, || came_from_host() == Some(true), settings));
        if matches!(event.op, Op::Exec(_))
            && let Some(stand_in) = self.roots.note_exec(event.pid)
        {
            self.launches.end(stand_in, context);
        }
    }

    /// The model of the image under this root has arrived.
    pub fn use_image_model(&mut self, root: RootId, now: Moment, context: &mut Context<'_>) {
        self.launches.match_again(root, context);
        let Some(pid) = self.roots.runtime_in(root) else { return };
        let model = &mut *context.model;
        let Some(job) = model.jobs.images.entry_point_under(root).filter(|job| {
            let Identity { program, comm, .. } = &job.identity;
            model.settings.policy == Policy::Lookahead
                && model.settings.covers_program(program, comm.as_bytes())
        }) else {
            return;
        };
        let job_id = job.id;
        let usual = job.arguments.usual();
        let arguments = (0..=u8::MAX).filter(|&digest| usual.contains(digest)).collect();
        let identity = Identity { uid: NOBODY, root, ..job.identity.clone() };
        let id = self.launches.next_id();
        let mut launch = Launch::new(id, identity, arguments, pid, now, model);
        let Some(job) = model.jobs.get(job_id) else { return };
        launch.planner.matcher = Matcher::certain(job, &launch.planner.launch_start);
        // It reads nothing itself, so there is nothing to learn from it.
        launch.abandon_recording();
        launch.catch_up(model, context.out);
        self.launches.insert(launch, false, &context.model.settings.tuning);
        self.roots.note_stand_in(root, id);
    }
}
