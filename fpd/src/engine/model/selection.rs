//! Picks jobs: by what a user typed, or by what is worth warming in idle time.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::Model;
use super::job::{Identity, Job, JobId, JobKind};
use super::paths::FileKey;
use super::retention::frequency;
use crate::clock::Date;
use crate::engine::tuning::retention::{CHANCE_HALF_LIFE, MAX_LIKELY, SEQUEL};
use crate::text::{base_name, parent, unescape};
use crate::trace::{Comm, PAGE};

/// What is left out picks all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// Paths or names of programs or scripts, or names of jobs, containers or services, escaped.
    pub programs: Vec<String>,
    pub uid: Option<u32>,
}

impl Selection {
    /// Tells whether it picks a launch by what is known at the exec.
    pub(in crate::engine) fn identities(&self) -> impl Fn(&Identity) -> bool {
        let names: Vec<Vec<u8>> = self.programs.iter().map(|name| unescape(name)).collect();
        move |identity| {
            self.uid.is_none_or(|uid| uid == identity.uid)
                && (names.is_empty() || names.iter().any(|name| goes_by(identity, name)))
        }
    }

    /// Launches come first, and the most frequent of them.
    pub fn jobs(&self, model: &Model) -> Vec<JobId> {
        let names: Vec<Vec<u8>> = self.programs.iter().map(|name| unescape(name)).collect();
        let picked = |job: &&Job| {
            self.uid.is_none_or(|uid| uid == job.identity.uid)
                && (names.is_empty() || names.iter().any(|name| is_named(job, name)))
        };
        let mut jobs: Vec<&Job> = model.jobs.iter().filter(picked).collect();
        jobs.sort_by_key(|job| (job.identity.kind != JobKind::Launch, Reverse(job.usage.count)));
        jobs.into_iter().map(|job| job.id).collect()
    }
}

fn is_named(job: &Job, name: &[u8]) -> bool {
    let identity = &job.identity;
    let opens_it = || job.files.contains(FileKey::of(name, identity.foreign).id());
    let is_its_script = identity.comm == Comm::new(base_name(name)) && opens_it();
    goes_by(identity, name) || is_its_script || *job.summary.name == *name
}

/// Whether it is the name of its program, script, container or service, or its program's path. That
/// may be the symlink beside the program by which it was started, as `python` is in a container.
fn goes_by(identity: &Identity, name: &[u8]) -> bool {
    let is_beside = !name.contains(&b'/') || parent(name) == parent(&identity.program);
    is_beside && identity.comm == Comm::new(base_name(name))
        || !name.is_empty() && *identity.unit == *name
        || [&identity.program, base_name(&identity.program)].contains(&name)
}

/// The jobs that save the most waiting for each byte that is warmed, as far as they fit in `bytes`,
/// each with its count of launches. `latest` gives a digest of a user's latest program.
pub fn worth_warming(
    model: &Model,
    latest: impl Fn(u32) -> Option<u32>,
    now: Date,
    mut bytes: u64,
) -> Vec<(JobId, u32)> {
    let saving_per_page = |job: &Job| {
        let follows = latest(job.identity.uid).is_some_and(|it| job.usage.after.contains(&it));
        let chance = frequency(job, now, CHANCE_HALF_LIFE) * if follows { SEQUEL } else { 1.0 };
        chance * job.summary.idle.waiting(model.jobs.pages_per_read)
            / (job.summary.idle.pages + 1) as f32
    };
    let habits = model.jobs.iter().filter(|job| {
        job.identity.kind == JobKind::Launch && job.usage.count > 1 && !job.identity.foreign
    });
    let mut ranked: Vec<(f32, &Job)> = habits.map(|job| (saving_per_page(job), job)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    // Most jobs share their libraries. What those add is held to the budget by whoever reads.
    let fits = |job: &&Job| {
        bytes.checked_sub(job.summary.idle_own_pages * PAGE).map(|left| bytes = left).is_some()
    };
    let chosen = ranked.into_iter().map(|(_, job)| job).filter(fits).take(MAX_LIKELY);
    chosen.map(|job| (job.id, job.usage.count)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_goes_by_its_path_its_name_and_the_symlink_beside_it_that_started_it() {
        let program = b"/opt/bin/python3.12"[..].into();
        let identity = Identity { program, comm: Comm::new(b"python"), ..Identity::default() };
        for name in ["/opt/bin/python3.12", "python3.12", "/opt/bin/python", "python"] {
            assert!(goes_by(&identity, name.as_bytes()), "{name}");
        }
        for name in ["/usr/bin/python", "/opt/bin/python3", "/opt/bin/", "/python", ""] {
            assert!(!goes_by(&identity, name.as_bytes()), "{name}");
        }
    }
}
