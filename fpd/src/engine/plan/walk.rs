//! Goes through a job's profile in the order of need, and on through the jobs of its children.

use std::sync::Arc;

use super::hypothesis::Hypothesis;
use super::matching::{LaunchStart, Matcher};
use super::requests::{Amount, Basis, Requests, Wanted};
use super::sharing::Sharing;
use crate::engine::model::{
    Entry, EntryKind, FileKey, Fit, Identity, Job, JobId, JobKind, Model, Traits, Visit,
};
use crate::predict::FileId;
use crate::tuning::Tuning;

/// What a walk leaves out beyond the usual.
#[derive(Clone, Copy, Default)]
pub struct Restrictions {
    /// Other users' jobs, even where anyone may read their files.
    pub own_jobs_only: bool,
    /// What a job drops from the cache, as a backup does. That is read only just ahead of its launch.
    pub no_discarded: bool,
    /// Bulk data, which is not worth reading in idle time.
    pub idle: bool,
}

/// One job as one launch sees it.
pub struct View<'a> {
    pub job: &'a Job,
    pub hypothesis: &'a Hypothesis,
    pub matcher: &'a Matcher,
    pub launch_start: &'a LaunchStart,
}

impl View<'_> {
    /// Whether the launch may be given what only this job's user could see.
    pub fn is_own(&self) -> bool {
        let known = &self.job.identity;
        let launch = &self.launch_start.identity;
        self.job.carried || known.uid == launch.uid && (launch.privileged || !known.privileged)
    }

    /// Whether the launch would need the entry, if it is this job.
    pub fn expects(&self, entry: &Entry) -> bool {
        let named = entry.argument.is_none_or(|digest| {
            self.launch_start.digests.contains(digest) || self.hypothesis.has_moved(&entry.path)
        });
        // What a single launch with other arguments read may be an input that was not recognised.
        let may_be_input = entry.recurrence.is_new()
            && entry.argument.is_none()
            && matches!(self.hypothesis.fit, Fit::Differs(_))
            && entry.is_large_private_data()
            && !self.job.identity.is_beside_program(&entry.path);
        named && !may_be_input && entry.is_expected() && self.permits(entry)
    }

    pub fn permits(&self, entry: &Entry) -> bool {
        // Another program's executable and children are its own.
        let its_own = matches!(entry.kind, EntryKind::Program | EntryKind::Child);
        (self.hypothesis.mergeable || !self.hypothesis.joined || !its_own)
            && self.sharing(entry) != Sharing::Nothing
    }

    /// Whether too few of the jobs that the launch may be have this file.
    pub fn doubts(&self, entry: &Entry, tuning: &Tuning) -> bool {
        self.hypothesis.share < tuning.wanted_chance
            && self.matcher.support(telling_id(entry)) < tuning.wanted_chance
    }

    pub fn current_path(&self, entry: &Entry) -> Arc<[u8]> {
        let moved = self.hypothesis.moves().find_map(|moved| moved.forward(&entry.path));
        moved.unwrap_or_else(|| entry.path.clone())
    }

    /// How far ahead of the launch this job is trusted.
    pub fn window(&self, model: &Model) -> Amount {
        let tuning = &model.settings.tuning;
        let whole = Amount { requests: tuning.window_requests.into(), bytes: model.window_bytes };
        if self.hypothesis.trusted {
            return whole;
        }
        let hits = u64::from(self.hypothesis.hits);
        Amount {
            requests: whole.requests.min(
                u64::from(tuning.slow_start_requests)
                    + hits * u64::from(tuning.slow_start_requests_per_hit),
            ),
            bytes: whole.bytes.min((hits + 1) * u64::from(tuning.slow_start_bytes_per_hit)),
        }
    }

    pub fn basis(&self, entry: &Entry) -> Basis {
        Basis::Job(self.job.id, telling_id(entry))
    }
}

/// Where images differ in a file's content, only a job with the same content supports it.
fn telling_id(entry: &Entry) -> FileId {
    let key: FileKey = entry.key();
    if entry.is_versioned() { key.version(entry.stamp).id() } else { key.id() }
}

pub struct Walk<'a> {
    model: &'a Model,
    requests: &'a mut Requests,
    restrictions: Restrictions,
    /// The children's jobs that it has been through, and how many of them it is inside of.
    followed: Vec<JobId>,
    depth: u32,
}

impl<'a> Walk<'a> {
    pub fn new(model: &'a Model, requests: &'a mut Requests, restrictions: Restrictions) -> Self {
        Self { model, requests, restrictions, followed: Vec::new(), depth: 0 }
    }

    pub fn is_spent(&self) -> bool {
        self.requests.is_spent()
    }

    /// Requests a whole profile, up to `limit`. What a child needs rests on `basis`.
    pub fn profile(&mut self, view: &View<'_>, limit: Amount, basis: Option<Basis>) -> Amount {
        let mut amount = Amount::default();
        if self.restrictions.own_jobs_only && !view.is_own() {
            return amount;
        }
        let profile = self.model.jobs.profile(view.job);
        let Restrictions { no_discarded, idle, .. } = self.restrictions;
        let is_left_out = |entry: &Entry| {
            no_discarded && entry.has(Traits::DISCARDED)
                || idle && !view.job.is_warmed_when_idle(entry, &profile)
        };
        for visit in profile.visits_from(0) {
            if amount.reaches(limit) || self.is_spent() {
                break;
            }
            if view.expects(visit.entry)
                && !view.doubts(visit.entry, &self.model.settings.tuning)
                && !is_left_out(visit.entry)
            {
                let basis = basis.unwrap_or_else(|| view.basis(visit.entry));
                amount = amount.plus(self.visit(view, &visit, limit.minus(amount), basis));
            }
        }
        amount
    }

    /// Requests what one visit needs. A child is followed up to `limit`.
    pub fn visit(
        &mut self,
        view: &View<'_>,
        visit: &Visit<'_>,
        limit: Amount,
        basis: Basis,
    ) -> Amount {
        let entry = visit.entry;
        let settings = &self.model.settings;
        if entry.kind == EntryKind::Child {
            return self.child(view, entry, limit, basis).unwrap_or_default();
        }
        let mut wanted = Wanted::new(entry, visit.extents(), visit.opens, basis, settings);
        wanted.path = view.current_path(entry);
        wanted.same_build_only = view.sharing(entry) == Sharing::SameBuild;
        self.requests.add(wanted, Amount::UNLIMITED, settings)
    }

    fn child(
        &mut self,
        parent: &View<'_>,
        entry: &Entry,
        limit: Amount,
        basis: Basis,
    ) -> Option<Amount> {
        let tuning = &self.model.settings.tuning;
        let command = entry.child.as_ref().filter(|_| self.depth < tuning.child_generations)?;
        let launch = &parent.launch_start.identity;
        // A shell or a service manager that wakes up says little of what it will start, and may
        // confine that in a cgroup whose limits are not known yet. The child has a plan of its own.
        if launch.kind == JobKind::Episode {
            return None;
        }
        let identity = Identity {
            kind: JobKind::Launch,
            program: parent.current_path(entry),
            foreign: entry.has(Traits::FOREIGN),
            origin: command.origin,
            ..launch.clone()
        };
        let launch_start = LaunchStart {
            identity,
            digests: command.arguments.iter().copied().collect(),
            foreseen: true,
        };
        let matcher = Matcher::at_exec(self.model, &launch_start);
        let hypothesis =
            matcher.hypotheses.first().filter(|_| matcher.confidence() >= tuning.wanted_chance)?;
        let job =
            self.model.jobs.get(hypothesis.job).filter(|job| !self.followed.contains(&job.id))?;
        let settings = &self.model.settings;
        if launch_start.identity.foreign != launch.foreign
            || !settings.covers_program(&job.identity.program, job.identity.comm.as_bytes())
        {
            return None;
        }
        self.followed.push(job.id);
        let view = View { job, hypothesis, matcher: &matcher, launch_start: &launch_start };
        let window = view.window(self.model);
        let limit = match hypothesis.trusted {
            true => limit,
            false => Amount {
                requests: limit.requests.min(window.requests),
                bytes: limit.bytes.min(window.bytes),
            },
        };
        self.depth += 1;
        let amount = self.profile(&view, limit, Some(basis));
        self.depth -= 1;
        Some(amount)
    }
}
