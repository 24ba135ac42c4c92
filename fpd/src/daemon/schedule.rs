//! What the event loop does for the sake of time alone: it ticks the engine, and asks for the probes.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use super::core::Core;
use super::sleep::{ProbeMode, Reason, Sleep, WakeRequest};
use crate::clock::Moment;
use crate::engine::Policy;
use crate::trace::{Event, Op};

/// While launches are in progress, the engine is told this often that time has passed.
const TICK: Duration = Duration::from_secs(1);
/// The event loop's wait when nothing is in progress.
const QUIET_WAIT: Duration = Duration::from_secs(10);
/// The engine is asked this often for the launches that it wants to follow.
const FOLLOW_EVERY: Duration = Duration::from_millis(100);

pub struct Schedule {
    last_event: Moment,
    followed_at: Moment,
}

impl Schedule {
    pub fn new(now: Moment) -> Self {
        Self { last_event: now, followed_at: Moment::default() }
    }

    /// Adds a tick to an empty batch, if the engine needs one.
    pub fn add_tick(&mut self, core: &Core, batch: &mut Vec<Event>) {
        let (engine, now) = (&core.engine, core.prefetcher.now());
        let is_due = engine.awaits_time() && now - self.last_event >= TICK
            || engine.next_deferred_plan().is_some_and(|at| at <= now);
        if is_due && batch.is_empty() {
            batch.push(Event::system(now.as_nanos(), Op::Tick));
        }
        if !batch.is_empty() {
            self.last_event = now;
        }
    }

    /// Whether the probes stay awake whatever happens.
    pub fn holds_probes(core: &Core) -> bool {
        core.config.probes == ProbeMode::Always
            // The papers' policy predicts each open from the one before.
            || core.config.policy == Policy::NextFile
            || core.recorder.as_ref().is_some_and(|recorder| recorder.failure().is_none())
            || core.subscribers.has_reader()
    }

    /// Tells `sleep` of each reason to have the probes awake.
    pub fn note_reasons(&mut self, core: &mut Core, sleep: &mut Sleep) {
        let now = core.prefetcher.now();
        if Self::holds_probes(core) {
            sleep.hold(now);
        }
        core.wake_requests.drain().for_each(|request| sleep.request(request, now));
        if now >= self.followed_at + FOLLOW_EVERY {
            self.followed_at = now;
            for (actor, is_new) in core.engine.launches_to_follow(now) {
                let reason = if is_new { Reason::New } else { Reason::Cold };
                sleep.request(WakeRequest::of(actor, reason), now);
            }
        }
    }

    /// How long the core can do without a round, if no event comes.
    pub fn longest_wait(Core { engine, prefetcher, .. }: &Core) -> Duration {
        let usual = if prefetcher.queued() > 0 || engine.awaits_time() { TICK } else { QUIET_WAIT };
        let plan = engine.next_deferred_plan().map(|at| at - prefetcher.now());
        plan.map_or(usual, |plan| plan.min(usual))
    }
}
