//! The running daemon as its socket, timers and signals see it.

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
use super::imports::FolderWatch;
use super::socket::protocol::Request;
use crate::clock;
use crate::daemon::monitors::{DiskMonitor, OwnMemoryLimit};
use crate::daemon::output::status::Status;
use crate::daemon::output::subscribers::{Feed, Filter};
use crate::daemon::state::store::Store;
use crate::engine::{Explanation, Revision, Selection};

/// How many bad models the status names. It counts them all.
const LISTED_MODELS: usize = 16;

/// What can fail without ending the daemon.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Maintenance {
    Reload,
    Save,
    Metrics,
    MemoryLimit,
}

pub struct Service {
    pub event_loop: Arc<Mutex<EventLoop>>,
    pub(super) store: Store,
    pub(super) folder_watch: FolderWatch,
    scope: String,
    started: Instant,
    /// These two are locked before the event loop.
    idle: Mutex<Idle>,
    disks: Mutex<DiskMonitor>,
    own_limit: Mutex<OwnMemoryLimit>,
    /// The revision that is on disk. Locked before the event loop, for the whole of a save.
    pub(super) saved: Mutex<Revision>,
    saves: AtomicU64,
    problems: Mutex<BTreeMap<Maintenance, String>>,
}

impl Service {
    pub fn new(
        event_loop: Arc<Mutex<EventLoop>>,
        store: Store,
        folder_watch: FolderWatch,
        saved: Revision,
        scope: String,
    ) -> Self {
        let disks = store.load_disks();
        event_loop.lock().core.prefetcher.disks().restore(disks);
        Self {
            event_loop,
            store,
            folder_watch,
            scope,
            started: Instant::now(),
            idle: Mutex::default(),
            disks: Mutex::default(),
            own_limit: Mutex::default(),
            saved: saved.into(),
            saves: AtomicU64::new(0),
            problems: Mutex::default(),
        }
    }

    pub fn monitor(&self) {
        self.disks.lock().sample(&self.event_loop);
        self.check_own_memory_limit();
    }

    pub fn use_idle_time(&self) {
        self.idle.lock().tick(&self.event_loop);
    }

    fn check_own_memory_limit(&self) {
        let evicted = self.event_loop.lock().core.ledger.totals.evicted;
        let result = self.own_limit.lock().check(evicted);
        self.note(Maintenance::MemoryLimit, &result);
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
            Request::Explain(selection) => to_raw_value(&self.explain(selection, peer))?,
            Request::Save => RawValue::NULL.to_owned(),
            Request::Import => to_raw_value(&self.import_draft(None, None)?.new)?,
            Request::ImportDraft { draft, name } => {
                to_raw_value(&self.import_draft(Some(*draft), name.as_deref())?)?
            }
            _ => self.event_loop.lock().core.answer_from_model(request, peer)?,
        };
        if matches!(request, Request::Save | Request::Forget(_)) {
            self.save()?;
        }
        if matches!(request, Request::Explain(_) | Request::Import | Request::ImportDraft { .. }) {
            super::heap::trim();
        }
        Ok(answer)
    }

    fn explain(&self, selection: &Selection, peer: u32) -> Explanation {
        let event_loop = self.event_loop.lock();
        let mut explanation = event_loop.core.explain(selection, peer);
        let containers = event_loop.containers.directory_for(peer);
        for job in &mut explanation.jobs {
            job.names = containers.names_of(job.unit.as_deref());
        }
        explanation
    }

    /// Whether the model differs from the saved one in more than its counts.
    pub fn has_learned(&self) -> bool {
        let saved = self.saved.lock();
        saved.learned != self.event_loop.lock().core.engine.revision().learned
    }

    /// Saves the model if it has changed. Events are held up for one job at a time.
    pub fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let disks = self.event_loop.lock().core.prefetcher.disks().records();
        self.store.save_disks(&disks);
        let (revision, ids, savings) = {
            let engine = &self.event_loop.lock().core.engine;
            (engine.revision(), engine.job_ids(), engine.lifetime())
        };
        if revision == *saved {
            return Ok(());
        }
        let result = self.store.save(
            ids.into_iter().filter_map(|id| self.event_loop.lock().core.engine.saved_job(id)),
            savings,
        );
        self.note(Maintenance::Save, &result);
        result.map(|()| {
            *saved = revision;
            self.saves.fetch_add(1, Ordering::Relaxed);
        })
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
        self.check_own_memory_limit();
        let statm = procfs::process::Process::myself().and_then(|own| own.statm());
        let cpu_time = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime));
        let mut event_loop = self.event_loop.lock();
        let EventLoop { core, probes, sleep, containers, .. } = &mut *event_loop;
        let mut status = Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            scope: self.scope.clone(),
            open_hook: probes.hooks.open.to_string(),
            page_hook: probes.hooks.pages.to_string(),
            probes: if probes.is_awake() { "awake" } else { "asleep" }.into(),
            awake_seconds: sleep.time_awake(clock::now()).as_secs_f64(),
            awake_share: sleep.share_awake(clock::now()),
            probe_wakings: sleep.wakings,
            cpu_seconds: cpu_time.unwrap_or_default().as_secs_f64(),
            resident_bytes: statm.map_or(0, |statm| statm.resident * procfs::page_size()),
            ..core.status(peer)
        };
        let containers = containers.directory_for(peer);
        for job in &mut status.jobs {
            job.names = containers.names_of(job.unit.as_deref());
        }
        status.lost_events += probes.skipped();
        status.model.saves = self.saves.load(Ordering::Relaxed);
        let recording = core.recorder.as_ref().and_then(|recorder| recorder.failure());
        let unresolved_users = core.config.unresolved_users();
        let bad_models = self.folder_watch.problems();
        status.model.bad_models = bad_models.len() as u64;
        let problems = self.problems.lock();
        let problems =
            problems.iter().map(|(&task, problem)| (task == Maintenance::MemoryLimit, problem));
        let others = recording
            .into_iter()
            .chain(&unresolved_users)
            .chain(bad_models.iter().take(LISTED_MODELS))
            .map(|problem| (false, problem));
        // Other problems may name files or users.
        for (is_public, problem) in problems.chain(others) {
            let vague = "something failed; `sudo fpd status` says what";
            status.problems.push(if peer == 0 || is_public { problem } else { vague }.into());
        }
        status
    }
}
