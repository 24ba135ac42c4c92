//! The daemon's account of itself: what `fpd status --json` prints.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::container_names::ContainerNames;
use crate::daemon::core::Core;
use crate::daemon::output::report::{job_name, unit};
use crate::engine::{self, JobId};
use crate::prefetch::{DiskRecord, JobTotal, Tally, Times};
use crate::text::escape;

/// How many programs, and how many jobs, the status lists.
const TOP: usize = 20;
/// For this long, the status tells that reading was stopped for a launch's sake.
const HELD_BACK_FOR: Duration = Duration::from_secs(10);

/// Counters run from the daemon's start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    pub policy: String,
    pub dry_run: bool,
    /// `system`, or the cgroup's folder.
    pub scope: String,
    /// `fentry` or `tracepoints`.
    pub open_hook: String,
    /// `touches` or `misses`.
    pub page_hook: String,
    /// `awake` or `asleep`: whether the hooks on opens, lookups and touches are attached.
    pub probes: String,
    pub awake_seconds: f64,
    /// From 0 to 1.
    pub awake_share: f64,
    pub probe_wakings: u64,
    pub events: u64,
    pub lost_events: u64,
    pub predictions: u64,
    pub correct_predictions: u64,
    pub predictors: Vec<PredictorStatus>,
    #[serde(flatten)]
    pub savings: Savings,
    /// The same over the life of the model.
    pub lifetime: Savings,
    #[serde(flatten)]
    pub waiting: Waiting,
    /// How many launches waited and were not helped, by the reason.
    pub unhelped: BTreeMap<String, u64>,
    #[serde(flatten)]
    pub bytes: Bytes,
    /// The same bytes, by what asked for them.
    pub sources: Vec<SourceStatus>,
    /// The disks that have been measured and are in use. Network and FUSE mounts are left out.
    pub disks: Vec<DiskStatus>,
    /// The part of `wasted_bytes` that was evicted before its use.
    pub evicted_bytes: u64,
    /// The part of `prefetched_bytes` that was read at boot, in idle time or by `fpd warm`.
    pub warmed_bytes: u64,
    /// Requests that wait for a worker or are being served.
    pub queued: u64,
    /// Requests that were not served, by reason.
    pub skipped: BTreeMap<String, u64>,
    /// Why nothing is being read, if so.
    pub paused: Option<String>,
    /// Why reading on some disk is slowed down, if so.
    pub yielding: Option<String>,
    /// What idle warming is doing or waiting for.
    pub idle: String,
    /// Why the last reload, save or recording failed, until one succeeds.
    pub problems: Vec<String>,
    /// Network and FUSE mounts on which prefetching has stopped. Only root is told their paths.
    pub stopped_mounts: Vec<StoppedMount>,
    /// The jobs with the most time saved, and those that are backed off. Users other than root see only their own.
    pub jobs: Vec<JobStatus>,
    /// The programs with the most prefetched bytes. Users other than root see only their own.
    pub programs: Vec<ProgramStatus>,
    pub model: ModelStatus,
    pub cpu_seconds: f64,
    pub resident_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PredictorStatus {
    pub spec: String,
    pub predictions: u64,
    pub correct: u64,
    /// How often it won the vote.
    pub wins: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProgramStatus {
    pub program: String,
    pub uid: u32,
    #[serde(flatten)]
    pub bytes: Bytes,
    /// Whether any of its jobs is.
    pub backed_off: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Savings {
    pub launches_helped: u64,
    /// An estimate.
    pub saved_seconds: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Waiting {
    /// Measured, for the launches that got help or needed it.
    pub waited_seconds: f64,
    /// An estimate of how much longer than without fpd some of them waited.
    pub lost_seconds: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceStatus {
    pub source: String,
    #[serde(flatten)]
    pub bytes: Bytes,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskStatus {
    /// The kernel's name, such as `vda`. The disks of a RAID set or a logical volume are joined by `+`.
    pub disk: String,
    #[serde(flatten)]
    pub record: DiskRecord,
    /// Work that is not traced keeps it busy.
    pub has_other_work: bool,
}

/// What was read ahead, and what became of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Bytes {
    /// Not cached until fpd asked for them. Those that are none of the next three still wait for
    /// their launch.
    #[serde(rename = "prefetched_bytes")]
    pub prefetched: u64,
    #[serde(rename = "useful_bytes")]
    pub useful: u64,
    #[serde(rename = "wasted_bytes")]
    pub wasted: u64,
    /// Their files were opened, but what was read of them could not be seen.
    #[serde(rename = "unobserved_bytes")]
    pub unobserved: u64,
}

/// Counts a launch once its account has closed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct JobStatus {
    pub job: String,
    /// The container or service of its latest launch in this run of the daemon.
    pub unit: Option<String>,
    /// What its runtime calls that container. Only root is told.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub names: Option<ContainerNames>,
    pub uid: u32,
    #[serde(flatten)]
    pub savings: Savings,
    pub lifetime: Savings,
    #[serde(flatten)]
    pub waiting: Waiting,
    #[serde(flatten)]
    pub bytes: Bytes,
    /// Its prefetches were mostly wasted, so its next launches get none.
    pub backed_off: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StoppedMount {
    pub mount: Option<String>,
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ModelStatus {
    pub programs: u64,
    pub runs: u64,
    pub files: u64,
    pub bytes: u64,
    /// Live processes that are being followed.
    pub processes: u64,
    pub saves: u64,
    /// The files and folders of `model_folders` that cannot be imported, or have no jobs.
    pub bad_models: u64,
}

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

    /// Those of this run of the daemon, and those that the model remembers having helped.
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

impl From<engine::Savings> for Savings {
    fn from(savings: engine::Savings) -> Self {
        Self { launches_helped: savings.launches, saved_seconds: savings.seconds }
    }
}

impl From<Times> for Savings {
    fn from(times: Times) -> Self {
        Self { launches_helped: times.launches_helped, saved_seconds: times.saved.as_secs_f64() }
    }
}

impl From<Times> for Waiting {
    fn from(times: Times) -> Self {
        Self { waited_seconds: times.waited.as_secs_f64(), lost_seconds: times.lost.as_secs_f64() }
    }
}

impl From<Tally> for Bytes {
    fn from(Tally { prefetched, useful, wasted, unobserved }: Tally) -> Self {
        Self { prefetched, useful, wasted, unobserved }
    }
}
