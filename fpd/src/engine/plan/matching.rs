//! Works out which job a launch is.
//!
//! At the exec, the jobs of the program are scored by their arguments and how they were started.
//! Each file that the launch then opens is evidence, in any order, which tolerates threads and gaps.
//! Against all jobs stands the hypothesis that the launch is a new one. Scores are natural
//! logarithms of odds.

use std::collections::VecDeque;

use super::hypothesis::Hypothesis;
use crate::engine::model::{Candidate, Digests, Entry, Fit, Identity, Job, JobId, Model};
use crate::engine::tuning::learning::LEAST_WEIGHT;
use crate::engine::tuning::matching::*;
use crate::predict::FileId;

/// A job that is found by a file is also held against so many of the files before that.
const RECENT_FILES: usize = 16;

/// A launch as far as it is known at its exec.
#[derive(Clone, Default)]
pub struct LaunchStart {
    pub identity: Identity,
    pub digests: Digests,
    /// It is a child that has yet to start, so its name and its executable's stamp are not known.
    pub foreseen: bool,
}

#[derive(Default)]
pub struct Matcher {
    /// Likeliest first.
    pub hypotheses: Vec<Hypothesis>,
    /// The score of the hypothesis that it is a new job.
    new_job: f32,
    /// How many of its files some job had, how many none had, and how many of those were inputs.
    hits: u32,
    unknown: u32,
    unknown_inputs: u32,
    recent: VecDeque<FileId>,
}

impl Matcher {
    pub fn at_exec(model: &Model, launch_start: &LaunchStart) -> Self {
        let best = likeliest_jobs(model, launch_start);
        let new_job = best.first().map_or(0.0, |(score, job)| {
            let other_script =
                !launch_start.foreseen && job.identity.comm != launch_start.identity.comm;
            score - NEW_JOB_START + if other_script { OTHER_NAME } else { 0.0 }
        });
        let hypotheses = best
            .into_iter()
            .map(|(score, job)| Hypothesis::new(job, launch_start, score))
            .collect();
        let mut matcher = Self { hypotheses, new_job, ..Self::default() };
        matcher.normalise();
        matcher
    }

    /// Takes one job for granted.
    pub fn certain(job: &Job, launch_start: &LaunchStart) -> Self {
        let mut hypothesis = Hypothesis::new(job, launch_start, 0.0);
        hypothesis.share = 1.0;
        hypothesis.trusted = true;
        Self { hypotheses: vec![hypothesis], ..Self::default() }
    }

    /// Weighs the launch's first reference to a file.
    pub fn observe(&mut self, model: &Model, launch_start: &LaunchStart, entry: &Entry) {
        let id = self.telling_id(model, launch_start, entry);
        let top = self.hypotheses.first().map_or(self.new_job, |best| best.score);
        let held: Vec<bool> =
            self.hypotheses.iter_mut().map(|hypothesis| hypothesis.observe(id, entry)).collect();
        let known = held.contains(&true);
        let holder = model.jobs.holder(id).filter(|_| !known);
        let holder = holder.filter(|job| self.hypothesis(job.id).is_none());
        if !known && entry.argument.is_some() && self.unknown_inputs < FREE_INPUTS {
            self.unknown_inputs += 1;
        } else {
            let lacking = self.hypotheses.iter_mut().zip(held).filter(|(_, held)| !held);
            lacking.for_each(|(hypothesis, _)| hypothesis.score -= MISS);
        }
        if known {
            self.hits += 1;
            self.new_job -= if self.new_job >= top { COMEBACK } else { HIT };
        } else if !holder.is_some_and(|job| job.identity.can_merge_with(&launch_start.identity)) {
            self.search_for_move(model, entry);
        }
        if let Some(job) = holder {
            self.join(job, launch_start, top);
        }
        if self.recent.len() == RECENT_FILES {
            self.recent.pop_front();
        }
        self.recent.push_back(id);
        self.normalise();
    }

    /// Two images may have the same paths. Where a job has this very build, that is what counts.
    fn telling_id(&self, model: &Model, launch_start: &LaunchStart, entry: &Entry) -> FileId {
        let key = entry.key();
        let is_known = |&build: &FileId| {
            self.hypotheses.iter().any(|it| (it.mergeable || it.carried) && it.holds(build))
                || model
                    .jobs
                    .holder(build)
                    .is_some_and(|it| it.identity.can_merge_with(&launch_start.identity))
        };
        entry
            .is_versioned()
            .then(|| key.version(entry.stamp).id())
            .filter(is_known)
            .unwrap_or(key.id())
    }

    /// A search reads a whole profile, so they become rarer as unknown files pile up.
    fn search_for_move(&mut self, model: &Model, entry: &Entry) {
        self.unknown += 1;
        if (self.unknown <= MOVE_SEARCHES || self.unknown.is_power_of_two())
            // An imported job is often another user's.
            && let Some(hypothesis) = (self.hypotheses.iter_mut())
                .filter(|hypothesis| hypothesis.mergeable || !hypothesis.joined)
                .min_by_key(|hypothesis| !hypothesis.mergeable)
            && let Some(job) = model.jobs.get(hypothesis.job)
        {
            hypothesis.search_for_move(job, &model.jobs.profile(job), entry, &self.recent);
        }
    }

    /// Adds a job that was found by one of its files. `top` is the best score before that file.
    fn join(&mut self, job: &Job, launch_start: &LaunchStart, top: f32) {
        let mut hypothesis = Hypothesis::new(job, launch_start, self.new_job - JOINING);
        hypothesis.joined = true;
        hypothesis.hits = 1;
        // It could as well have been a hypothesis from the exec on, had there been room.
        hypothesis.trusted &= hypothesis.mergeable;
        if hypothesis.trusted {
            let lacking = self.recent.iter().filter(|&&id| !hypothesis.holds(id)).count();
            hypothesis.score = hypothesis.score.max(top - MISS * lacking as f32);
        }
        self.hypotheses.truncate(MAX_HYPOTHESES - 1);
        self.hypotheses.push(hypothesis);
    }

    /// Whether the picture has changed since the last time that this returned true.
    pub fn has_shifted(&mut self) -> bool {
        let shifted = self
            .hypotheses
            .iter()
            .any(|hypothesis| (hypothesis.share - hypothesis.planned_share).abs() >= SHIFT);
        for hypothesis in self.hypotheses.iter_mut().filter(|_| shifted) {
            hypothesis.planned_share = hypothesis.share;
        }
        shifted
    }

    pub fn hypothesis(&self, job: JobId) -> Option<&Hypothesis> {
        self.hypotheses.iter().find(|hypothesis| hypothesis.job == job)
    }

    /// The likeliest of the jobs that this launch could be merged into.
    pub fn best_mergeable(&self) -> Option<&Hypothesis> {
        self.hypotheses.iter().find(|hypothesis| hypothesis.mergeable)
    }

    /// The best job, if it is likelier than all else together. An image's own jobs are left out of the
    /// count, since one of them may be the very same.
    pub fn probable_job(&self) -> Option<JobId> {
        let carried: f32 = self.hypotheses.iter().filter(|it| it.carried).map(|it| it.share).sum();
        self.best_mergeable().filter(|it| it.share > (1.0 - carried) / 2.0).map(|it| it.job)
    }

    /// The job that a launch counts for, if little but its command line was seen.
    pub fn sure_job(&self, model: &Model) -> Option<JobId> {
        let best = self.hypothesis(self.probable_job()?).filter(|it| it.trusted)?;
        model.jobs.get(best.job)?.arguments.identify(best.fit).then_some(best.job)
    }

    /// The probability that the launch is a job that holds this file.
    pub fn support(&self, file: FileId) -> f32 {
        let holds = |hypothesis: &&Hypothesis| hypothesis.share > 0.01 && hypothesis.holds(file);
        self.hypotheses.iter().filter(holds).map(|hypothesis| hypothesis.share).sum()
    }

    /// The probability that the launch is any known job.
    pub fn confidence(&self) -> f32 {
        self.hypotheses.iter().map(|hypothesis| hypothesis.share).sum()
    }

    /// The jobs that the launch may be merged into, now that it has ended. Another launch that
    /// started at the same time may have made its job meanwhile.
    pub fn candidates(&self, model: &Model, launch_start: &LaunchStart) -> Vec<Candidate> {
        let likeliest = likeliest_jobs(model, launch_start).into_iter();
        let newer: Vec<Hypothesis> = likeliest
            .filter(|(_, job)| self.hypothesis(job.id).is_none())
            .map(|(score, job)| Hypothesis::new(job, launch_start, score))
            .collect();
        let mergeable = self.hypotheses.iter().chain(&newer).filter(|it| it.mergeable);
        mergeable.map(Hypothesis::candidate).collect()
    }

    fn normalise(&mut self) {
        let top =
            self.hypotheses.iter().map(|hypothesis| hypothesis.score).fold(self.new_job, f32::max);
        let floor = (NEW_JOB_FLOOR + self.hits as f32 * FLOOR_PER_HIT).min(LOWEST_FLOOR);
        self.new_job = (self.new_job - top).max(-floor);
        // Another program's job that has fallen behind can be found anew.
        self.hypotheses.retain(|hypothesis| {
            !hypothesis.joined || hypothesis.mergeable || hypothesis.score - top > -HYPOTHESIS_FLOOR
        });
        for hypothesis in &mut self.hypotheses {
            hypothesis.score =
                (hypothesis.score - top).max(-HYPOTHESIS_FLOOR - floor + NEW_JOB_FLOOR);
        }
        let total =
            self.new_job.exp() + self.hypotheses.iter().map(|it| it.score.exp()).sum::<f32>();
        for hypothesis in &mut self.hypotheses {
            hypothesis.share = hypothesis.score.exp() / total;
        }
        self.hypotheses.sort_by(|a, b| b.score.total_cmp(&a.score));
    }
}

/// The jobs with the highest scores before the launch has opened anything, the best first.
fn likeliest_jobs<'a>(model: &'a Model, launch_start: &LaunchStart) -> Vec<(f32, &'a Job)> {
    let family = model.jobs.family(launch_start.identity.family()).iter().rev();
    let launches = family.filter(|job| {
        job.identity.kind == launch_start.identity.kind
            && job.identity.foreign == launch_start.identity.foreign
    });
    // Another user's job stands in only if it fits better than the user's own. Otherwise many of
    // them would outweigh that.
    let is_own = |job: &Job| job.identity.uid == launch_start.identity.uid;
    let fit = |job: &Job| {
        let fit = job.arguments.fit(&launch_start.digests);
        (fit.is_good(), fit == Fit::Same)
    };
    let own = launches.clone().filter(|job| {
        is_own(job)
            && !job.cut_short
            && (launch_start.foreseen || job.identity.comm == launch_start.identity.comm)
    });
    let mut own_fit = None;
    let mut competes = |job: &Job| {
        is_own(job) || {
            let (good, same) =
                *own_fit.get_or_insert_with(|| own.clone().map(fit).max().unwrap_or_default());
            !good || fit(job) > (good, same)
        }
    };
    let mut best: Vec<(f32, &Job)> = Vec::with_capacity(MAX_HYPOTHESES + 1);
    let carried = model.jobs.images.jobs_under(launch_start.identity.root).iter();
    let carried = carried.filter(|job| job.identity.kind == launch_start.identity.kind);
    let carried = carried.filter(|job| job.identity.family() == launch_start.identity.family());
    for job in launches.clone().filter(|job| competes(job)).chain(carried) {
        let beats = |(other, rival): &(f32, &Job), score| (*other, rival.id) > (score, job.id);
        let score = score_by_arguments(job, launch_start);
        // Comparing paths is the larger cost, and can only lower the score.
        if best.get(MAX_HYPOTHESES - 1).is_some_and(|last| beats(last, score)) {
            continue;
        }
        let score = score - handicap_by_identity(job, launch_start);
        best.insert(best.partition_point(|rival| beats(rival, score)), (score, job));
        best.truncate(MAX_HYPOTHESES);
    }
    best
}

fn score_by_arguments(job: &Job, launch_start: &LaunchStart) -> f32 {
    let handicap = match job.arguments.fit(&launch_start.digests) {
        Fit::Same if job.arguments.varies() => 0.0,
        Fit::Same => -EXACT_ARGUMENTS,
        Fit::Unknown => OTHER_ARGUMENTS,
        Fit::Differs(handicap) => OTHER_ARGUMENTS + handicap,
    };
    job.usage.weight.max(LEAST_WEIGHT).ln() / 2.0 - handicap
}

fn handicap_by_identity(job: &Job, launch_start: &LaunchStart) -> f32 {
    let known = &job.identity;
    let launch = &launch_start.identity;
    let handicaps = [
        (!launch_start.foreseen && known.comm != launch.comm, OTHER_NAME),
        (!launch_start.foreseen && known.stamp != launch.stamp, OTHER_VERSION),
        (known.program != launch.program, OTHER_PATH),
        // An image is trained under one runtime and user, and runs under others.
        (!job.carried && known.origin != launch.origin, OTHER_LAUNCHER),
        (!job.carried && known.uid != launch.uid, OTHER_USER),
        (known.folder != launch.folder, OTHER_FOLDER),
        (job.cut_short, CUT_SHORT),
    ];
    handicaps.iter().filter(|(applies, _)| *applies).map(|(_, handicap)| handicap).sum()
}
