//! Times one command cold, prefetched and warm, with a daemon of its own that keeps no state.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;

use super::config::Config;
use super::core::Core;
use super::event_loop::EventLoop;
use crate::engine::{Engine, PageSet};
use crate::prefetch::{self, MountRules};
use crate::probe::{Probes, Scope, now};
use crate::text::{escape, unescape};

/// How long a launch's last prefetches may take before the next launch goes ahead anyway.
const SETTLING: Duration = Duration::from_secs(5);

/// Must be used from the main thread, whose children alone are traced.
pub struct Trial {
    event_loop: Arc<Mutex<EventLoop>>,
    command: Command,
    mounts: MountRules,
    /// The files that the command reads, with its pages.
    pub files: Vec<(Vec<u8>, PageSet)>,
    /// Those in a chroot or container, which cannot be found from here, with their bytes.
    abroad: Vec<(Vec<u8>, u64)>,
}

pub struct Round {
    pub cold: Duration,
    pub prefetched: Duration,
    pub warm: Duration,
    pub prefetched_bytes: u64,
    /// The files of which some pages could not be evicted, and how many bytes.
    pub stayed: Vec<(Vec<u8>, u64)>,
}

impl Trial {
    pub fn start(mut config: Config, mut command: Command) -> Result<Self> {
        // The untraced cold launches would pass for someone else's I/O.
        (config.guard.io_pressure_percent.0, config.dry_run) = (100.0, false);
        let probes = Probes::start(&Scope::Tree, config.open_hook, config.page_hook)?;
        let (mounts, engine) = (config.limits().mounts, Engine::new(config.settings()));
        command.stdin(Stdio::null()).stdout(Stdio::null());
        Ok(Self {
            event_loop: EventLoop::start(Core::new(config, engine)?, probes)?,
            command,
            mounts,
            files: Vec::new(),
            abroad: Vec::new(),
        })
    }

    /// Once to find its files, and once cold, since some kernels show only the pages that miss.
    pub fn learn(&mut self) -> Result<()> {
        for _ in 0..2 {
            prefetch::evict(&self.files, &self.mounts);
            self.event_loop.lock().core.config.dry_run = true;
            self.traced()?;
            // What it has to say is shown once.
            self.command.stderr(Stdio::null());
            let core = &mut self.event_loop.lock().core;
            core.config.dry_run = false;
            let explained = core.engine.explain(&core.engine.run_ids(), None).files.into_iter();
            let (abroad, own): (Vec<_>, Vec<_>) =
                explained.filter(|file| file.need == "read").partition(|file| file.container);
            self.files = own.into_iter().map(|file| (unescape(&file.path), file.pages)).collect();
            self.abroad =
                abroad.into_iter().map(|file| (unescape(&file.path), file.bytes)).collect();
        }
        ensure!(
            !self.files.is_empty(),
            "the command read no file that fpd may prefetch; see [include] and [exclude] in the configuration"
        );
        Ok(())
    }

    pub fn round(&mut self) -> Result<Round> {
        let stayed = prefetch::evict(&self.files, &self.mounts)
            .into_iter()
            .map(|(path, bytes)| (path.to_vec(), bytes))
            .chain(self.abroad.clone())
            .collect();
        let cold = self.untraced()?;
        prefetch::evict(&self.files, &self.mounts);
        let before = self.event_loop.lock().core.ledger.total.prefetched;
        let prefetched = self.traced()?;
        let prefetched_bytes = self.event_loop.lock().core.ledger.total.prefetched - before;
        Ok(Round { cold, prefetched, warm: self.untraced()?, prefetched_bytes, stayed })
    }

    fn traced(&mut self) -> Result<Duration> {
        let (took, ended) = (time(&mut self.command)?, Instant::now());
        self.event_loop.lock().catch_up();
        // A child that it left running must not keep its launch from being learned.
        self.event_loop.lock().core.with_engine(now(), |engine, out| engine.finish(out));
        while self.event_loop.lock().core.prefetcher.queued() > 0 && ended.elapsed() < SETTLING {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.event_loop.lock().core.collect();
        Ok(took)
    }

    fn untraced(&mut self) -> Result<Duration> {
        std::thread::scope(|scope| scope.spawn(|| time(&mut self.command)).join())
            .map_err(|_| anyhow!("a thread failed"))?
    }
}

fn time(command: &mut Command) -> Result<Duration> {
    let (name, start) = (escape(command.get_program().as_encoded_bytes()), Instant::now());
    let exit = command.status().with_context(|| format!("cannot run {name}"))?;
    ensure!(
        exit.success(),
        "{name} failed ({exit}); give a command that succeeds each time, and ends by itself"
    );
    Ok(start.elapsed())
}
