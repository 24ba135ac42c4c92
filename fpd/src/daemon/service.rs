//! The running daemon as its socket, timers and signals see it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use serde_json::value::{RawValue, to_raw_value};

use super::event_loop::EventLoop;
use super::idle::Idle;
use super::socket::protocol::Request;
use super::status::{ModelStatus, PredictorStatus, ProgramStatus, Status};
use super::store::Store;
use super::subscribers::{Feed, Filter};
use crate::probe::{monotonic, now};
use crate::text::escape;

/// How many programs the status lists.
const TOP_PROGRAMS: usize = 20;

/// What can fail without ending the daemon.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Maintenance {
    Reload,
    Save,
    Metrics,
}

pub struct Service {
    pub event_loop: Arc<Mutex<EventLoop>>,
    store: Store,
    scope: String,
    started: Instant,
    /// Locked after the event loop.
    idle: Mutex<Idle>,
    /// The revision that is on disk. Locked before the event loop, for the whole of a save.
    saved: Mutex<u64>,
    saves: AtomicU64,
    problems: Mutex<BTreeMap<Maintenance, String>>,
}

impl Service {
    pub fn new(event_loop: Arc<Mutex<EventLoop>>, store: Store, saved: u64, scope: String) -> Self {
        let (idle, saves, problems) = Default::default();
        Self {
            event_loop,
            store,
            scope,
            started: Instant::now(),
            idle,
            saved: saved.into(),
            saves,
            problems,
        }
    }

    pub fn tick(&self) {
        let core = &mut self.event_loop.lock().core;
        core.check_guard();
        self.idle.lock().tick(core);
    }

    pub fn subscribe(&self, filter: Filter, room: usize) -> Feed {
        let mut event_loop = self.event_loop.lock();
        let feed = event_loop.core.subscribers.subscribe(filter, room);
        // This wakes the probes.
        event_loop.catch_up();
        feed
    }

    pub fn answer(&self, request: &Request, peer: u32) -> Result<Box<RawValue>> {
        self.event_loop.lock().catch_up();
        let answer = match request {
            Request::Status => to_raw_value(&self.status(peer))?,
            Request::Save => RawValue::NULL.to_owned(),
            Request::Import => to_raw_value(&self.import()?)?,
            _ => self.event_loop.lock().core.obey(request, peer)?,
        };
        if matches!(request, Request::Save | Request::Import | Request::Forget(_)) {
            self.save()?;
        }
        if matches!(request, Request::Explain(_) | Request::Import) {
            super::heap::trim();
        }
        Ok(answer)
    }

    /// Saves the model if it has changed. Events are held up for one run at a time.
    pub fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let (revision, ids) = {
            let engine = &self.event_loop.lock().core.engine;
            (engine.revision(), engine.run_ids())
        };
        if revision == *saved {
            return Ok(());
        }
        let result = self.store.save(
            ids.into_iter().filter_map(|id| self.event_loop.lock().core.engine.saved_run(id)),
        );
        self.note(Maintenance::Save, &result);
        result.map(|()| {
            *saved = revision;
            self.saves.fetch_add(1, Ordering::Relaxed);
        })
    }

    fn import(&self) -> Result<u64> {
        let mut added = 0;
        self.store.take_import(|run| {
            added += u64::from(self.event_loop.lock().core.engine.merge(run, now())?);
            Ok(())
        })?;
        self.event_loop.lock().core.engine.retrain();
        Ok(added)
    }

    /// Keeps a failure for the status until the task succeeds. Logs it unless it is an old one.
    pub fn note(&self, task: Maintenance, result: &Result<()>) {
        let Err(error) = result else { return drop(self.problems.lock().remove(&task)) };
        let problem = format!("{error:#}");
        let before = self.problems.lock().insert(task, problem.clone());
        if task == Maintenance::Reload || before.as_ref() != Some(&problem) {
            tracing::error!("{problem}");
        }
    }

    pub fn status(&self, peer: u32) -> Status {
        let mut event_loop = self.event_loop.lock();
        let EventLoop { core, probes, sleep, .. } = &mut *event_loop;
        // Read first: once it is 0, all that the workers did can be collected.
        let queued = core.prefetcher.queued();
        core.collect();
        core.check_guard();
        let (engine, total, size) = (&core.engine, core.ledger.total, core.engine.size());
        let mut programs: Vec<_> =
            core.ledger.programs().filter(|&(_, uid, ..)| peer == 0 || uid == peer).collect();
        programs.sort_by_key(|&(_, _, tally, _)| Reverse(tally.prefetched));
        let programs =
            programs.into_iter().take(TOP_PROGRAMS).map(|(path, uid, tally, backed_off)| {
                ProgramStatus {
                    program: escape(path),
                    uid,
                    prefetched_bytes: tally.prefetched,
                    useful_bytes: tally.useful,
                    wasted_bytes: tally.wasted,
                    backed_off,
                }
            });
        let predictors = engine.voters().iter().map(|voter| PredictorStatus {
            spec: voter.name.to_string(),
            predictions: voter.predictions,
            correct: voter.correct,
            wins: voter.wins,
        });
        let recording = core.recorder.as_ref().and_then(|recorder| recorder.failure());
        let unresolved_users = core.config.unresolved_users();
        let shown = |problem: &String| {
            if peer == 0 {
                problem.clone()
            } else {
                "something failed; `sudo fpd status` says what".into()
            }
        };
        let statm = procfs::process::Process::myself().and_then(|own| own.statm());
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            policy: core.config.policy.name().into(),
            dry_run: core.config.dry_run,
            scope: self.scope.clone(),
            open_hook: probes.hooks.open.to_string(),
            page_hook: probes.hooks.pages.to_string(),
            probes: if probes.is_awake() { "awake" } else { "asleep" }.into(),
            awake_seconds: Duration::from_nanos(sleep.time_awake(monotonic())).as_secs_f64(),
            awake_share: sleep.share_awake(monotonic()),
            probe_wakings: sleep.wakings,
            events: core.events,
            lost_events: core.lost_events + probes.skipped(),
            predictions: engine.predictions,
            correct_predictions: engine.correct,
            predictors: predictors.collect(),
            prefetched_bytes: total.prefetched,
            useful_bytes: total.useful,
            wasted_bytes: total.wasted,
            warmed_bytes: core.ledger.warmed,
            queued: queued.max(core.prefetcher.queued()),
            skipped: core.prefetcher.skipped(),
            paused: core.guard.paused().cloned(),
            yielding: core.guard.yielding().cloned(),
            idle: self.idle.lock().state.into(),
            problems: self
                .problems
                .lock()
                .values()
                .chain(recording)
                .chain(&unresolved_users)
                .map(shown)
                .collect(),
            programs: programs.collect(),
            model: ModelStatus {
                programs: size.programs as u64,
                runs: size.runs as u64,
                files: size.files as u64,
                bytes: size.bytes as u64,
                processes: size.processes as u64,
                saves: self.saves.load(Ordering::Relaxed),
            },
            cpu_seconds: Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))
                .unwrap_or_default()
                .as_secs_f64(),
            resident_bytes: statm.map_or(0, |statm| statm.resident * procfs::page_size()),
        }
    }
}
