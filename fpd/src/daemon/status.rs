//! Works out the daemon's [`Status`].

use std::cmp::Reverse;
use std::time::Duration;

use foldhash::HashMap;

use super::core::Core;
use super::output::report::{job_name, unit};
use super::output::status::{
    DiskStatus, JobStatus, ModelStatus, PredictorStatus, ProgramStatus, Savings, SourceStatus,
    Status, StoppedMount,
};
use crate::engine::JobId;
use crate::prefetch::{DiskRecord, JobTotal};
use crate::text::escape;

/// How many programs, and how many jobs, the status lists.
const TOP: usize = 20;
/// For this long, the status tells that reading was stopped for a launch's sake.
const HELD_BACK_FOR: Duration = Duration::from_secs(10);

impl Core {
    /// The part of the status that does not describe the daemon's process.
    pub fn status(&mut self, peer: u32) -> Status {
        // Read first: once it is 0, all that the workers did can be collected.
        let queued = self.prefetcher.queued();
        self.collect();
        self.check_guard();
        let (engine, totals) = (&self.engine, &self.ledger.totals);
        let mut sources: Vec<_> = totals.sources.iter().collect();
        sources.sort_by_key(|&(source, _)| source);
        let sources = sources.into_iter().map(|(source, &tally)| SourceStatus {
            source: source.name().into(),
            bytes: tally.into(),
        });
        let disks = self.disks();
        let size = engine.size();
        let predictors = engine.voters().iter().map(|voter| PredictorStatus {
            spec: voter.name.to_string(),
            predictions: voter.predictions,
            correct: voter.correct,
            wins: voter.wins,
        });
        let stopped_mounts = self.prefetcher.fruitless_mounts().into_iter().map(|point| StoppedMount {
            mount: (peer == 0).then(|| escape(&point)),
            reason: "each open drops the file's cached pages, and the server is no faster the second time".into(),
        });
        Status {
            policy: self.config.policy.name().into(),
            dry_run: self.config.dry_run,
            events: self.events,
            lost_events: self.lost_events,
            predictions: engine.predictions().0,
            correct_predictions: engine.predictions().1,
            predictors: predictors.collect(),
            savings: totals.times.into(),
            waiting: totals.times.into(),
            unhelped: totals
                .unhelped
                .iter()
                .map(|(why, &count)| (why.name().into(), count))
                .collect(),
            sources: sources.collect(),
            lifetime: engine.lifetime().into(),
            bytes: totals.bytes.into(),
            evicted_bytes: totals.evicted,
            warmed_bytes: totals.warmed,
            queued: queued.max(self.prefetcher.queued()) + self.image_models.pending(),
            skipped: self.prefetcher.skipped(),
            paused: self.guard.paused().cloned(),
            yielding: self.yielding(&disks),
            disks,
            idle: self.idle_state.into(),
            stopped_mounts: stopped_mounts.collect(),
            jobs: self.top_jobs(peer),
            programs: self.top_programs(peer),
            model: ModelStatus {
                programs: size.programs as u64,
                runs: size.jobs as u64,
                files: size.files as u64,
                bytes: size.bytes as u64,
                processes: size.processes as u64,
                ..ModelStatus::default()
            },
            ..Status::default()
        }
    }

    fn disks(&self) -> Vec<DiskStatus> {
        let described = self.prefetcher.disks().all().into_iter().map(|(_, disk)| {
            let disk = disk.lock();
            let has_other_work = disk.traffic.has_other_work;
            DiskStatus { disk: disk.members.join("+"), record: disk.record, has_other_work }
        });
        described.filter(|it| !it.disk.is_empty() && it.record != DiskRecord::default()).collect()
    }

    fn yielding(&self, disks: &[DiskStatus]) -> Option<String> {
        if self.held_back_at.is_some_and(|at| self.prefetcher.now() - at < HELD_BACK_FOR) {
            return Some(
                "its reads made a launch wait longer, so it left that disk to the launch".into(),
            );
        }
        let busy = disks.iter().find(|disk| disk.has_other_work)?;
        Some(format!("other work keeps {} busy", busy.disk))
    }

    fn top_programs(&self, peer: u32) -> Vec<ProgramStatus> {
        let programs =
            self.ledger.totals.programs.iter().map(|((path, uid), tally)| (path, *uid, *tally));
        let mut programs: Vec<_> =
            programs.filter(|&(_, uid, _)| peer == 0 || uid == peer).collect();
        programs.sort_by_key(|(.., tally)| Reverse(tally.prefetched));
        let top = programs.into_iter().take(TOP).map(|(path, uid, tally)| ProgramStatus {
            program: escape(path),
            uid,
            bytes: tally.into(),
            backed_off: self.back_off.holds_program(path, uid),
        });
        top.collect()
    }

    /// The jobs of this run of the daemon, and those that the model remembers having helped.
    fn top_jobs(&self, peer: u32) -> Vec<JobStatus> {
        let mut jobs: HashMap<(JobId, u32), JobStatus> = HashMap::default();
        for (id, name, uid, savings) in self.engine.savings_by_job() {
            let job = JobStatus {
                job: escape(name),
                uid,
                lifetime: savings.into(),
                ..JobStatus::default()
            };
            jobs.insert((id, uid), job);
        }
        for (_, JobTotal { actor, tally, times }) in &self.ledger.totals.jobs {
            let savings = Savings::from(*times);
            // The model may have forgotten the job, or have it as another user's.
            let job = jobs.entry((actor.job, actor.uid)).or_insert_with(|| JobStatus {
                job: job_name(actor),
                uid: actor.uid,
                lifetime: savings,
                ..JobStatus::default()
            });
            job.unit = unit(actor);
            job.savings = savings;
            job.waiting = (*times).into();
            job.bytes = (*tally).into();
            job.backed_off = self.back_off.holds_job(actor);
        }
        let mut jobs: Vec<JobStatus> =
            jobs.into_values().filter(|job| peer == 0 || job.uid == peer).collect();
        jobs.sort_by(|a, b| b.lifetime.saved_seconds.total_cmp(&a.lifetime.saved_seconds));
        let shown = jobs.into_iter().enumerate().filter(|(at, job)| *at < TOP || job.backed_off);
        shown.map(|(_, job)| job).take(2 * TOP).collect()
    }
}
