//! Decides which of a launch's requests go to the disks now.
//!
//! Warm is the common case, and even to find a file cached costs an open. So a job may have only so
//! many requests served until its launch proves cold. The rest are parked.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod allowance;
mod backoff;

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use foldhash::HashMap;

pub use backoff::BackOff;

use super::CommandId;
use super::{Budget, Requester};
use crate::clock::Moment;
use crate::engine::{Actor, Ancestors, Batch, JobId, LaunchId, Need, Purpose, Request, RequestKey};
use crate::tuning::Tuning;
use allowance::{Allowances, thin_out};

/// The most requests that wait for a sign of cold.
const MAX_PARKED: usize = 131_072;
const ENDED: usize = 32;

/// Whose allowance and whose back-off a launch counts towards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct JobOfUser(JobId, u32);

impl From<&Actor> for JobOfUser {
    fn from(actor: &Actor) -> Self {
        Self(actor.job, actor.uid)
    }
}

pub struct Admission {
    launches: HashMap<LaunchId, Launch>,
    /// The latest to end, since an exec may be what ended them.
    ended: VecDeque<Arc<Requester>>,
    allowances: Allowances,
    parked: usize,
}

#[derive(Default)]
struct Launch {
    /// `None` until it asks for something.
    requester: Option<Arc<Requester>>,
    /// As of its latest batch.
    job: JobOfUser,
    cold: bool,
    parked: Vec<Request>,
}

impl Admission {
    pub fn new(tuning: &Tuning) -> Self {
        let allowances = Allowances::new(tuning);
        Self { launches: HashMap::default(), ended: VecDeque::new(), allowances, parked: 0 }
    }

    /// Returns the requests that may go now.
    pub fn admit(
        &mut self,
        batch: Batch,
        command: CommandId,
        budget: Budget,
        now: Moment,
    ) -> (Arc<Requester>, Vec<Request>) {
        let Batch { launch: id, ancestors, actor, mut requests, .. } = batch;
        let launchers = self.launchers(ancestors, actor.pid);
        let launch = self.launches.entry(id).or_default();
        launch.job = JobOfUser::from(&actor);
        let requester = launch.requester.get_or_insert_with(|| {
            let mut requester = Requester::new(id, command, Purpose::Launch, actor, budget);
            requester.launchers = launchers;
            Arc::new(requester)
        });
        requester.ask_for(&requests);
        if !launch.cold {
            // A lookup is the least likely to show that a launch is cold, so it is the first to wait.
            let warm = self.allowances.was_just_warm(launch.job, now);
            let mut parked: Vec<Request> =
                requests.extract_if(.., |request| warm && request.need == Need::Lookup).collect();
            let allowed = self.allowances.take(launch.job, requests.len(), now);
            parked.extend(thin_out(&mut requests, allowed));
            parked.truncate(MAX_PARKED - self.parked);
            self.parked += parked.len();
            launch.parked.append(&mut parked);
        }
        (requester.clone(), requests)
    }

    fn launchers(&self, ancestors: Ancestors, pid: u32) -> Vec<Weak<Requester>> {
        let of = |id: &LaunchId| self.launches.get(id)?.requester.as_ref();
        let before_exec = self.ended.iter().rfind(|earlier| earlier.actor.pid == pid);
        ancestors.iter().flatten().filter_map(of).chain(before_exec).map(Arc::downgrade).collect()
    }

    /// Returns the requests that were parked.
    pub fn mark_cold(
        &mut self,
        id: LaunchId,
        now: Moment,
    ) -> Option<(Arc<Requester>, Vec<Request>)> {
        let launch = self.launches.entry(id).or_default();
        if std::mem::replace(&mut launch.cold, true) {
            return None;
        }
        let requester = launch.requester.clone()?;
        self.parked -= launch.parked.len();
        self.allowances.refill(launch.job, now);
        Some((requester, std::mem::take(&mut launch.parked)))
    }

    pub fn cancel(&mut self, id: LaunchId, keys: &[RequestKey]) {
        if let Some(requester) = self.launches.get(&id).and_then(|it| it.requester.as_ref()) {
            requester.cancel(keys);
        }
    }

    pub fn end(&mut self, id: LaunchId, now: Moment) {
        let Some(Launch { requester: Some(requester), job, cold, parked }) =
            self.launches.remove(&id)
        else {
            return;
        };
        self.parked -= parked.len();
        requester.end();
        if self.ended.len() == ENDED {
            self.ended.pop_front();
        }
        self.ended.push_back(requester);
        if !cold {
            self.allowances.note_warm(job, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::predict::FileId;

    const NOW: Moment = Moment::from_nanos(0);

    fn batch(launch: u64, job: u32, requests: u64) -> Batch {
        let request = |key| Request {
            key: RequestKey(key),
            rank: 0,
            file: FileId(0),
            path: Arc::default(),
            need: Need::List,
            source: Purpose::Launch.into(),
        };
        Batch {
            launch: LaunchId(launch),
            ancestors: Default::default(),
            purpose: Purpose::Launch,
            actor: Actor { job: JobId(job), program: b"/python"[..].into(), ..Actor::default() },
            requests: (0..requests).map(request).collect(),
        }
    }

    #[test]
    fn two_jobs_of_one_program_have_an_allowance_each() {
        let mut admission = Admission::new(&Tuning::DEFAULT);
        let mut admitted =
            |batch| admission.admit(batch, CommandId(1), Budget::new(0), NOW).1.len();
        assert_eq!(admitted(batch(1, 1, 3000)), 2048);
        assert!(admitted(batch(2, 1, 3000)) < 100);
        // The launch turns out to be another job.
        assert_eq!(admitted(batch(2, 2, 1000)), 1000);
    }

    #[test]
    fn thirty_large_launches_at_once_lose_no_request_once_they_prove_cold() {
        let mut admission = Admission::new(&Tuning::DEFAULT);
        let at_once: usize = (0..30)
            .map(|id| {
                admission.admit(batch(id, 1, 3000), CommandId(id), Budget::new(0), NOW).1.len()
            })
            .sum();
        let released = (0..30).filter_map(|id| admission.mark_cold(LaunchId(id), NOW));
        assert_eq!(at_once + released.map(|(_, parked)| parked.len()).sum::<usize>(), 90_000);
    }
}
