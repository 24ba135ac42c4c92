//! Warms the likeliest launches while the machine has nothing else to do.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::core::Core;
use super::event_loop::EventLoop;
use crate::clock::now;
use crate::daemon::guard::machine;
use crate::engine::{JobId, Policy, Purpose};
use crate::prefetch::{Activity, Budget};

/// A disk that is busy for more than this share of the time is not quiet.
const QUIET: f64 = 0.2;
/// With less free memory than twice this, nothing is warmed.
const LEAST_BUDGET: u64 = 16 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub struct Idle {
    state: &'static str,
    activity: Activity,
    quiet_since: Option<Instant>,
    schedule: Schedule,
}

#[derive(Clone, Copy)]
struct Conditions {
    at: Instant,
    busy: bool,
    /// Asked only when it matters.
    on_battery: bool,
}

impl Idle {
    /// Events are held up only once the machine has answered, since a battery can be slow to.
    pub fn tick(&mut self, event_loop: &Mutex<EventLoop>) {
        let after = event_loop.lock().core.config.idle.after;
        let at = Instant::now();
        let may_warm =
            self.state == "warming" || self.quiet_since.is_some_and(|since| at - since >= after);
        self.activity.sample();
        let conditions = Conditions {
            at,
            busy: self.activity.busiest(|_| true) > QUIET,
            on_battery: may_warm && machine::on_battery(),
        };
        let core = &mut event_loop.lock().core;
        self.state = self.attempt(core, conditions).unwrap_or_else(|obstacle| {
            self.quiet_since = None;
            core.prefetcher.drop_idle_work();
            obstacle
        });
        core.idle_state = self.state;
    }

    fn attempt(
        &mut self,
        core: &mut Core,
        conditions: Conditions,
    ) -> Result<&'static str, &'static str> {
        let Conditions { at, busy, on_battery } = conditions;
        let settings = core.config.idle.clone();
        if !settings.enabled || core.config.policy != Policy::Lookahead || core.config.dry_run {
            return Err("off");
        }
        core.check_guard();
        if core.guard.paused().is_some() {
            return Err("waiting for the pressure to end");
        }
        if core.prefetcher.queued_for(Purpose::Idle) > 0 {
            self.quiet_since = None;
            return if on_battery { Err("waiting for mains power") } else { Ok("warming") };
        }
        if busy {
            return Err("waiting for a quiet disk");
        }
        if at - *self.quiet_since.get_or_insert(at) < settings.after {
            return Ok(if matches!(self.state, "" | "off") {
                "waiting for a quiet disk"
            } else {
                self.settled()
            });
        }
        if on_battery {
            return Err("waiting for mains power");
        }
        // Only free memory is used, so that warming evicts nothing.
        let spare = machine::memory().map_or(0, |memory| memory.free / 2);
        if spare < LEAST_BUDGET {
            return Err("waiting for free memory");
        }
        self.quiet_since = Some(at);
        let budget = spare.min(settings.budget.0);
        let due =
            self.schedule.due(&core.engine.likely_launches(now(), budget), settings.after, at);
        core.prefetcher.set_awake(&self.activity);
        let shared = Budget::new(budget);
        for batch in core.engine.warm(&due, Purpose::Idle, budget) {
            core.submit(batch, shared.clone());
        }
        Ok(if due.is_empty() { "nothing to warm" } else { "warming" })
    }

    fn settled(&self) -> &'static str {
        if self.state == "warming" { "nothing to warm" } else { self.state }
    }
}

/// Each time that a job is warmed without being launched, it waits four times as long. So pages
/// that something keeps evicting are not read back in a loop.
#[derive(Default)]
struct Schedule(HashMap<JobId, Turn>);

struct Turn {
    launches: u32,
    wait: Duration,
    warmed: Instant,
}

impl Schedule {
    fn due(&mut self, likely: &[(JobId, u32)], first_wait: Duration, now: Instant) -> Vec<JobId> {
        self.0.retain(|_, turn| now - turn.warmed < 2 * LONGEST_WAIT);
        let mut due = Vec::new();
        for &(id, launches) in likely {
            let wait = match self.0.get(&id).filter(|turn| turn.launches == launches) {
                Some(turn) if now - turn.warmed < turn.wait => continue,
                Some(turn) => turn.wait,
                None => first_wait,
            };
            self.0.insert(id, Turn { launches, wait: LONGEST_WAIT.min(4 * wait), warmed: now });
            due.push(id);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_is_not_launched_is_warmed_ever_more_rarely() {
        let mut schedule = Schedule::default();
        let start = Instant::now();
        let second = Duration::from_secs(1);
        let launches = |at| if at < 100 { 2 } else { 3 };
        let warmed = |at: &u32| {
            !schedule
                .due(&[(JobId::default(), launches(*at))], second, start + second * *at)
                .is_empty()
        };
        assert_eq!((0..110).filter(warmed).collect::<Vec<_>>(), [0, 4, 20, 84, 100, 104]);
    }
}
