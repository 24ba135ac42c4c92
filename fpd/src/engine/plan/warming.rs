//! Plans for jobs that nobody has launched yet: for a boot, idle time, `fpd warm` and `fpd explain`.

use std::collections::{BTreeMap, BTreeSet};

use super::action::{Actor, Purpose, Request};
use super::matching::{LaunchStart, Matcher};
use super::requests::{Amount, Requests};
use super::walk::{Restrictions, View, Walk};
use crate::engine::model::{Digests, Identity, Job, JobId, JobKind, Model, Traits};

/// The requests that warm these jobs, up to `bytes` for each user. A container's jobs are left out,
/// since their paths mean nothing without a process to resolve them.
pub fn warm(
    model: &Model,
    ids: &[JobId],
    purpose: Purpose,
    bytes: u64,
) -> Vec<(Actor, Vec<Request>)> {
    let settings = &model.settings;
    let idle = purpose == Purpose::Idle;
    let mut by_user: BTreeMap<u32, Requests> = BTreeMap::new();
    let mut plans = Vec::new();
    for job in ids.iter().filter_map(|&id| model.jobs.get(id)) {
        let identity = &job.identity;
        let covered = identity.kind == JobKind::Boot
            || settings.covers_program(&identity.program, identity.comm.as_bytes());
        if identity.foreign || !covered || !settings.covers_user(identity.uid) {
            continue;
        }
        let requests = by_user.entry(identity.uid).or_insert_with(|| Requests::new(false, bytes));
        let launch_start =
            relaunch(job, if idle { job.arguments.usual() } else { job.arguments.latest() });
        let restrictions =
            Restrictions { idle, no_discarded: purpose == Purpose::Boot, own_jobs_only: false };
        requests.rank = 0;
        requests.source = purpose.into();
        plan(model, &launch_start, &Matcher::certain(job, &launch_start), requests, restrictions);
        if !requests.new.is_empty() {
            let actor = Actor::of_job(identity, job.id, job.summary.name.clone());
            plans.push((actor, std::mem::take(&mut requests.new)));
        }
    }
    plans
}

/// What a repeat of the job's latest launch would be given: at its exec, and in all.
pub fn preview(model: &Model, job: &Job, own_jobs_only: bool) -> (Vec<Request>, Vec<Request>) {
    let launch_start = relaunch(job, job.arguments.latest());
    let requests_for = |matcher: Matcher| {
        let mut requests = Requests::new(job.identity.foreign, model.settings.launch_bytes);
        let restrictions = Restrictions { own_jobs_only, ..Restrictions::default() };
        plan(model, &launch_start, &matcher, &mut requests, restrictions);
        requests.new
    };
    (
        requests_for(Matcher::at_exec(model, &launch_start)),
        requests_for(Matcher::certain(job, &launch_start)),
    )
}

/// These jobs, and all that their launches start.
pub fn with_children(model: &Model, ids: &[JobId]) -> BTreeSet<JobId> {
    let mut found: BTreeSet<JobId> = ids.iter().copied().collect();
    let mut unvisited = ids.to_vec();
    while let Some(id) = unvisited.pop() {
        let Some(parent) = model.jobs.get(id) else { continue };
        for entry in parent.packed.entries() {
            let Some(command) = &entry.child else { continue };
            let identity = Identity {
                kind: JobKind::Launch,
                program: entry.path.clone(),
                foreign: entry.has(Traits::FOREIGN),
                origin: command.origin,
                ..parent.identity.clone()
            };
            let digests = command.arguments.iter().copied().collect();
            let matcher =
                Matcher::at_exec(model, &LaunchStart { identity, digests, foreseen: true });
            let child = matcher.hypotheses.first().map(|hypothesis| hypothesis.job);
            unvisited.extend(child.filter(|&child| found.insert(child)));
        }
    }
    found
}

fn relaunch(job: &Job, digests: Digests) -> LaunchStart {
    LaunchStart { identity: job.identity.clone(), digests, foreseen: false }
}

fn plan(
    model: &Model,
    launch_start: &LaunchStart,
    matcher: &Matcher,
    requests: &mut Requests,
    restrictions: Restrictions,
) {
    if let Some(hypothesis) = matcher.hypotheses.first()
        && let Some(job) = model.jobs.get(hypothesis.job)
    {
        let view = View { job, hypothesis, matcher, launch_start };
        Walk::new(model, requests, restrictions).profile(&view, Amount::UNLIMITED, None);
    }
}
