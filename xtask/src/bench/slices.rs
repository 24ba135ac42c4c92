//! What fpd costs, to a fraction of a percent.
//!
//! A shared machine's speed changes by a tenth from one second to the next, which hides a cost of
//! 2% from any two runs that follow one another. So a job runs twice at once, on two sides that
//! take turns. In the turns of one the daemon runs and its probes are attached. In those of the
//! other it is frozen, and they are not.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use serde::Serialize;

use super::cost::{BUILDS, CALLS, OPENS, start_share};
use super::image::{Image, LOOP_FILES, WORKLOAD};
use super::programs::BUILD;
use super::rig::{DiskKind, IDLE_OFF, Launch, Rig};
use crate::lab::{Cgroup, Daemon, Fpd, Status, Switch};

const SLICE: Duration = Duration::from_millis(40);

/// The sum of a job's slices, on each side.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Pair {
    pub traced_milliseconds: f64,
    pub untraced_milliseconds: f64,
}

impl Pair {
    pub fn ratio(self) -> f64 {
        self.traced_milliseconds / self.untraced_milliseconds
    }
}

#[derive(Default, Serialize)]
pub struct Round {
    pub opens: Pair,
    pub uncached_opens: Pair,
    pub calls: Pair,
    pub first_build: Pair,
    pub builds: Pair,
    /// The same builds outside the daemon's scope, which only pass its hooks.
    pub outside: Pair,
    /// The same again, with the probes detached as soon as they are attached.
    pub control: Pair,
    /// The processor time of the daemon during `builds`, over that of the traced ones.
    pub build_share: f64,
    /// How many events it reported for `opens`.
    pub reported: u64,
    pub lost: u64,
}

pub fn measure(rig: &Rig, image: &Image, rounds: u32) -> Result<Vec<Round>> {
    let (untraced, elsewhere) = (Cgroup::new()?, Cgroup::new()?);
    let library = rig.scratch.join("let_go.so");
    Switch::build_library(&library)?;
    let fpd = rig.fpd.clone().preloading(&library);
    // To freeze and thaw a daemon takes time. So the other side has one too, with no probes.
    let twin = Fpd::new(rig.fpd.binary(), &rig.scratch.join("twin"))?.preloading(&library);
    let twin = twin.start(&untraced, &["--dry-run"])?;
    Switch::take_over(&twin)?;
    let drive = rig.attach(image, DiskKind::Own)?;
    rig.reset_fpd(None, IDLE_OFF)?;
    rig.mounted(&drive, || {
        // This fills the cache.
        rig.launch(BUILD)?;
        let round = |number: u32| {
            let daemon = fpd.start(&rig.scope, &[])?;
            let sides = [
                Side { jobs: &untraced, daemon: &twin },
                Side { jobs: &rig.scope, daemon: &daemon },
            ];
            let (switch, first) = (Switch::take_over(&daemon)?, number as usize % 2);
            let race = Race { rig, sides, switch, first, pause: Duration::ZERO, sham: false };
            let round = race.round(&elsewhere)?;
            daemon.stop()?;
            let (opens, builds) = (round.opens.ratio(), round.builds.ratio());
            eprintln!("slices, round {number}: open+close {opens:.3}, builds {builds:.3}");
            Ok(round)
        };
        (1..=rounds).map(round).collect()
    })
}

#[derive(Clone, Copy)]
struct Side<'a> {
    jobs: &'a Cgroup,
    daemon: &'a Daemon,
}

const TRACED: usize = 1;

struct Race<'a> {
    rig: &'a Rig,
    sides: [Side<'a>; 2],
    switch: Switch,
    /// Which side starts the next job.
    first: usize,
    /// How long the probes last took to attach.
    pause: Duration,
    /// The traced side is traced only in name.
    sham: bool,
}

/// One of the two copies of a job.
#[derive(Default)]
struct Runner {
    /// The cores' speeds differ, so both copies of a job with one thread get the same.
    core: Option<usize>,
    launch: Option<Launch>,
    spent: Duration,
    done: bool,
}

impl<'a> Race<'a> {
    fn round(mut self, elsewhere: &'a Cgroup) -> Result<Round> {
        let Side { jobs, daemon } = self.sides[TRACED];
        let [files, opens, calls] = [LOOP_FILES.1, OPENS, CALLS].map(|count| count.to_string());
        let opens = [WORKLOAD, "opens", LOOP_FILES.0, "0", &files, &opens];
        let (mut round, core) = (Round::default(), Some(sched_getcpu()));

        self.rig.cache_loop_files(true)?;
        let before = self.catch_up()?.count("events");
        round.opens = self.run(&opens, core, 1)?;
        round.reported = self.catch_up()?.count("events") - before;
        round.calls = self.run(&[WORKLOAD, "calls", &calls], core, 1)?;

        round.first_build = self.run(BUILD, None, 1)?;
        let share = start_share(Some(daemon), jobs)?;
        round.builds = self.run(BUILD, None, BUILDS)?;
        round.build_share = share()?;

        self.catch_up()?;
        self.sides[TRACED].jobs = elsewhere;
        round.outside = self.run(BUILD, None, BUILDS)?;
        self.sham = true;
        round.control = self.run(BUILD, None, BUILDS)?;
        (self.sides[TRACED].jobs, self.sham) = (jobs, false);

        // This comes last, since the daemon takes a cold launch as a reason to be more alert.
        self.rig.cache_loop_files(false)?;
        round.uncached_opens = self.run(&opens, core, 1)?;
        round.lost = self.catch_up()?.count("lost_events");
        Ok(round)
    }

    /// Otherwise the daemon stays frozen between jobs, so that none of its work goes untimed.
    fn catch_up(&self) -> Result<Status> {
        let daemon = self.sides[TRACED].daemon;
        daemon.cgroup().thaw()?;
        daemon.settle()
    }

    fn run(&mut self, words: &[&str], core: Option<usize>, times: u32) -> Result<Pair> {
        Cgroup::freeze(&self.sides.map(|side| side.daemon.cgroup()))?;
        let mut spent = [Duration::ZERO; 2];
        for _ in 0..times {
            let mut runners = [(); 2].map(|()| Runner { core, ..Runner::default() });
            while runners.iter().any(|runner| !runner.done) {
                for side in [self.first, 1 - self.first] {
                    if !runners[side].done {
                        self.switch_to(side)?;
                        runners[side].advance(self.rig, self.sides[side], words)?;
                    }
                }
            }
            spent = [0, 1].map(|side| spent[side] + runners[side].spent);
            self.first = 1 - self.first;
        }
        let [untraced_milliseconds, traced_milliseconds] = spent.map(|it| it.as_secs_f64() * 1e3);
        Ok(Pair { traced_milliseconds, untraced_milliseconds })
    }

    /// Attaching can wait for an RCU grace period, and cores that have been idle start slowly. So
    /// the other side waits as long.
    fn switch_to(&mut self, side: usize) -> Result<()> {
        let start = Instant::now();
        self.switch.set(side == TRACED)?;
        if side == TRACED {
            self.switch.set(!self.sham)?;
            self.pause = start.elapsed();
        } else {
            sleep(std::mem::take(&mut self.pause).saturating_sub(start.elapsed()));
        }
        Ok(())
    }
}

impl Runner {
    /// Runs for one slice.
    fn advance(
        &mut self,
        rig: &Rig,
        Side { jobs, daemon }: Side<'_>,
        words: &[&str],
    ) -> Result<()> {
        let (start, launch) = match &mut self.launch {
            Some(launch) => (Instant::now(), launch),
            none => {
                let launch = none.insert(rig.start(words, jobs)?);
                if let Some(core) = self.core {
                    let mut cores = CpuSet::new();
                    cores.set(core);
                    sched_setaffinity(Some(Pid::from_child(&launch.child)), &cores)?;
                }
                (launch.started, launch)
            }
        };
        let exit = pidfd_open(Pid::from_child(&launch.child), PidfdFlags::empty())?;
        jobs.thaw()?;
        daemon.cgroup().thaw()?;
        poll(&mut [PollFd::new(&exit, PollFlags::IN)], Some(&Timespec::try_from(SLICE)?))?;
        Cgroup::freeze(&[daemon.cgroup(), jobs])?;
        self.spent += start.elapsed();
        self.done = launch.child.try_wait()?.is_some();
        if self.done {
            launch.wait()?;
            jobs.thaw()?;
        }
        Ok(())
    }
}
