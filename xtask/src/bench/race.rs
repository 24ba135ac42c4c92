//! Runs a job twice at once, on two sides that take turns.
//!
//! A shared machine's speed changes by a tenth from one second to the next, which hides a cost of
//! 2% from any two runs that follow one another. In the turns of one side the daemon runs and its
//! probes are attached. In those of the other it is frozen, and they are not.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use rustix::thread::{CpuSet, sched_setaffinity};
use serde::Serialize;

use super::rig::{Launch, Rig};
use crate::lab::{Cgroup, Daemon, Status, Switch};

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

#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub jobs: &'a Cgroup,
    pub daemon: &'a Daemon,
}

const TRACED: usize = 1;

pub struct Race<'a> {
    rig: &'a Rig,
    sides: [Side<'a>; 2],
    switch: Switch,
    /// Which side starts the next job.
    first: usize,
    /// How long the probes last took to attach.
    pause: Duration,
    /// The traced side is traced only in name.
    pub sham: bool,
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
    /// Takes the probes that `traced`'s daemon has attached out of its hands.
    pub fn new(rig: &'a Rig, untraced: Side<'a>, traced: Side<'a>, first: usize) -> Result<Self> {
        let switch = Switch::take_over(traced.daemon)?;
        Ok(Self {
            rig,
            sides: [untraced, traced],
            switch,
            first,
            pause: Duration::ZERO,
            sham: false,
        })
    }

    /// Otherwise the daemon stays frozen between jobs, so that none of its work goes untimed.
    pub fn catch_up(&self) -> Result<Status> {
        let daemon = self.sides[TRACED].daemon;
        daemon.cgroup().thaw()?;
        daemon.settle()
    }

    /// `core` is for a job with one thread.
    pub fn run(&mut self, words: &[&str], core: Option<usize>, times: u32) -> Result<Pair> {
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
