//! Times one command cold, prefetched and warm, with a daemon of its own that keeps no state.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;

use super::config::Config;
use super::core::Core;
use super::event_loop::EventLoop;
use crate::engine::{Engine, PageSet, Source};
use crate::launcher::{Launcher, ReadOn, Timing};
use crate::prefetch::{self, MountRules};
use crate::probe::{Probes, Scope};

/// How long a launch's last prefetches may take before the next launch goes ahead anyway.
const SETTLING: Duration = Duration::from_secs(5);

const LEARNING_RUNS: u64 = 2;

/// How often a trial runs its command.
pub fn runs(rounds: u16) -> u64 {
    LEARNING_RUNS + 3 * u64::from(rounds)
}

/// Must be used from the main thread, whose children alone are traced.
pub struct Trial {
    event_loop: Arc<Mutex<EventLoop>>,
    launcher: Launcher,
    mounts: MountRules,
    /// The files that the command reads, with its pages.
    pub files: Vec<(Vec<u8>, PageSet)>,
    /// The files in a chroot or container, which cannot be found from here, with their bytes.
    foreign: Vec<(Vec<u8>, u64)>,
    /// What the first cold run read after it was called ready.
    pub read_on: Option<ReadOn>,
    has_watched: bool,
}

pub struct Round {
    pub cold: Timing,
    pub prefetched: Timing,
    pub warm: Timing,
    pub prefetched_bytes: u64,
    /// The part of them that no job had asked for.
    pub guessed_bytes: u64,
    /// The files of which some pages could not be evicted, and how many bytes.
    pub stayed: Vec<(Vec<u8>, u64)>,
}

impl Trial {
    pub fn start(mut config: Config, launcher: Launcher) -> Result<Self> {
        // The untraced cold launches would pass for other work on the disk.
        (config.guard.io_pressure_percent.0, config.dry_run) = (100.0, false);
        config.probes = super::sleep::ProbeMode::Always;
        let probes = Probes::start(&Scope::Tree, config.open_hook, config.page_hook)?;
        let mounts = config.limits().mounts;
        let engine = Engine::new(config.settings());
        Ok(Self {
            event_loop: EventLoop::start(Core::new(config, engine)?, probes)?,
            launcher,
            mounts,
            files: Vec::new(),
            foreign: Vec::new(),
            read_on: None,
            has_watched: false,
        })
    }

    /// Once to find its files, and once cold, since some kernels show only the pages that miss.
    pub fn learn(&mut self, starting: &mut dyn FnMut(&'static str)) -> Result<()> {
        for _ in 0..LEARNING_RUNS {
            starting("learning");
            prefetch::evict(&self.files, &self.mounts);
            self.event_loop.lock().core.config.dry_run = true;
            self.traced()?;
            let core = &mut self.event_loop.lock().core;
            core.config.dry_run = false;
            let (foreign, own): (Vec<_>, Vec<_>) =
                core.engine.used_files().into_iter().partition(|file| file.container);
            self.files = own.into_iter().map(|file| (file.path.to_vec(), file.pages)).collect();
            self.foreign =
                foreign.into_iter().map(|file| (file.path.to_vec(), file.pages.bytes())).collect();
        }
        ensure!(
            !self.files.is_empty(),
            "the command read no file that fpd may prefetch; see [include] and [exclude] in the configuration"
        );
        Ok(())
    }

    pub fn round(&mut self, starting: &mut dyn FnMut(&'static str)) -> Result<Round> {
        starting("cold");
        let stayed = prefetch::evict(&self.files, &self.mounts)
            .into_iter()
            .map(|(path, bytes)| (path.to_vec(), bytes))
            .chain(self.foreign.clone())
            .collect();
        let cold = self.untraced()?;
        starting("prefetched");
        prefetch::evict(&self.files, &self.mounts);
        let before = self.bytes_read();
        let prefetched = self.traced()?;
        let after = self.bytes_read();
        let (prefetched_bytes, guessed_bytes) =
            (after.0 - before.0, after.1.saturating_sub(before.1));
        starting("warm");
        Ok(Round {
            cold,
            prefetched,
            warm: self.untraced()?,
            prefetched_bytes,
            guessed_bytes,
            stayed,
        })
    }

    /// All that has been prefetched, and the part of it that was guessed.
    fn bytes_read(&self) -> (u64, u64) {
        let totals = &self.event_loop.lock().core.ledger.totals;
        (totals.bytes.prefetched, totals.sources.peek(&Source::Guess).map_or(0, |it| it.prefetched))
    }

    fn traced(&mut self) -> Result<Timing> {
        let took = self.launcher.time()?;
        let ended = Instant::now();
        self.event_loop.lock().catch_up();
        // A child that it left running must not keep its launch from being learned.
        self.event_loop
            .lock()
            .core
            .with_engine(crate::clock::now(), |engine, out| engine.finish(out));
        while self.event_loop.lock().core.prefetcher.queued() > 0 && ended.elapsed() < SETTLING {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.event_loop.lock().core.collect();
        Ok(took)
    }

    /// The probes follow only the children of the main thread.
    fn untraced(&mut self) -> Result<Timing> {
        let launcher = &self.launcher;
        // Watching takes a second or more, so only one run is watched.
        let watches = !std::mem::replace(&mut self.has_watched, true);
        let time = || if watches { launcher.time_and_watch(drop) } else { launcher.time() };
        let timing = std::thread::scope(|scope| scope.spawn(time).join());
        let timing = timing.map_err(|_| anyhow!("a thread failed"))??;
        self.read_on = self.read_on.or(timing.read_on);
        Ok(timing)
    }
}
