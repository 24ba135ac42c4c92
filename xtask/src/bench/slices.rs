//! What fpd costs a warm machine, asleep and awake, to a fraction of a percent. Each job is a [`Race`].

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use rustix::thread::sched_getcpu;
use serde::Serialize;

use super::cost::{BUILDS, CALLS, OPENS, start_share};
use super::image::{Image, LOOP_FILES, WORKLOAD};
use super::programs::BUILD;
use super::race::{Pair, Race, Side};
use super::rig::{DiskKind, IDLE_OFF, Launch, Rig};
use crate::lab::{Cgroup, Fpd, Switch, wait_until};

const READS: u64 = 600_000;
/// Of each of `SET` and `GET`.
const REDIS_REQUESTS: u64 = 50_000;

/// A race in which the sleeping probes woke is repeated, up to this often.
const REPEATS: u32 = 3;
/// The daemon says that the probes sleep as soon as it begins to detach them.
const DETACHING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Reads,
    Opens,
    UncachedOpens,
    Calls,
    FirstBuild,
    Builds,
    Redis,
    /// The builds, with the probes detached as soon as they are attached.
    Control,
}

impl Job {
    pub const ALL: [Self; 8] = {
        use Job::*;
        [Reads, Opens, UncachedOpens, Calls, FirstBuild, Builds, Redis, Control]
    };

    pub fn title(self) -> &'static str {
        match self {
            Self::Reads => "Cached read",
            Self::Opens => "open+close",
            Self::UncachedOpens => "open+close, uncached",
            Self::Calls => "getppid",
            Self::FirstBuild => "First build",
            Self::Builds => "Warm build",
            Self::Redis => "Redis, throughput",
            Self::Control => "Control",
        }
    }

    /// Of the times, but for a server of the throughputs.
    pub fn ratio(self, pair: Pair) -> f64 {
        if self == Self::Redis { pair.ratio().recip() } else { pair.ratio() }
    }

    fn command(self, redis_port: u16) -> String {
        match self {
            Self::Reads => format!("{WORKLOAD} reads {WORKLOAD} {READS}"),
            Self::Opens | Self::UncachedOpens => {
                format!("{WORKLOAD} opens {} 0 {} {OPENS}", LOOP_FILES.0, LOOP_FILES.1)
            }
            Self::Calls => format!("{WORKLOAD} calls {CALLS}"),
            Self::FirstBuild | Self::Builds | Self::Control => BUILD.join(" "),
            Self::Redis => format!(
                "/usr/bin/redis-benchmark -q -h 127.0.0.1 -p {redis_port} -t set,get -n {REDIS_REQUESTS}"
            ),
        }
    }
}

#[derive(Serialize)]
pub struct Slices {
    /// `None` for a version of fpd that never sleeps.
    pub asleep: Option<State>,
    pub awake: State,
}

/// All rounds with the probes in one state.
#[derive(Default, Serialize)]
pub struct State {
    pub pairs: BTreeMap<Job, Vec<Pair>>,
    /// The processor time of the daemon during [`Job::Builds`], over that of the traced ones.
    pub build_shares: Vec<f64>,
    /// How many events it reported for [`Job::Opens`].
    pub reported: Vec<u64>,
    pub lost: u64,
    pub seconds_to_sleep: f64,
    pub repeats: u32,
}

pub fn measure(rig: &Rig, image: &Image, rounds: u32) -> Result<Slices> {
    // The server is in the scope itself, so that it runs on while the traced jobs are frozen.
    let untraced = Cgroup::new()?;
    let traced = Cgroup::below(rig.scope.path())?;
    let library = rig.scratch.join("let_go.so");
    Switch::build_library(&library)?;
    // To freeze and thaw a daemon takes time. So the other side has one too, with no probes.
    let twin = Fpd::new(rig.fpd.binary(), &rig.scratch.join("twin"))?.preloading(&library);
    let twin = twin.start(&untraced, &["--dry-run"])?;
    Switch::take_over(&twin)?;
    let drive = rig.attach(image, DiskKind::Own)?;
    rig.mounted(&drive, || {
        let bench = Bench {
            rig,
            fpd: rig.fpd.clone().preloading(&library),
            untraced: Side { jobs: &untraced, daemon: &twin },
            traced: &traced,
            redis: Redis::start(rig)?,
            rounds,
        };
        rig.reset_fpd(None, IDLE_OFF)?;
        let sleeps = rig.keep_probes_awake()?;
        let asleep = sleeps.then(|| bench.asleep()).transpose()?;
        Ok(Slices { asleep, awake: bench.awake()? })
    })
}

struct Bench<'a> {
    rig: &'a Rig,
    fpd: Fpd,
    untraced: Side<'a>,
    traced: &'a Cgroup,
    redis: Redis,
    rounds: u32,
}

impl Bench<'_> {
    /// One daemon with the default settings sees each job and a cold launch, and is left to sleep.
    fn asleep(&self) -> Result<State> {
        use Job::*;
        let jobs = [Reads, Opens, Calls, Builds, Redis, Control];
        let (Self { rig, .. }, mut state) = (self, State::default());
        rig.reset_fpd(None, IDLE_OFF)?;
        rig.cache_loop_files(true)?;
        let daemon = self.fpd.start(&rig.scope, &[])?;
        for job in jobs {
            rig.launch(&Vec::from_iter(job.command(self.redis.port).split(' ')))?;
        }
        rig.cache_loop_files(false)?;
        rig.launch(&[WORKLOAD, "read", &format!("{}/0/0", LOOP_FILES.0)])?;
        let last_launch = Instant::now();
        rig.cache_loop_files(true)?;
        let mut wakings = daemon.await_sleep()?.count("probe_wakings");
        state.seconds_to_sleep = last_launch.elapsed().as_secs_f64();
        sleep(DETACHING);

        let traced = Side { jobs: self.traced, daemon: &daemon };
        let mut race = Race::new(rig, self.untraced, traced, 0)?;
        for round in 1..=self.rounds {
            for job in jobs {
                for repeat in 0.. {
                    let pair = self.run(&mut race, job, traced, &mut state)?;
                    if race.catch_up()?.count("probe_wakings") == wakings {
                        state.pairs.entry(job).or_default().push(pair);
                        break;
                    } else if repeat == REPEATS {
                        bail!("the probes keep waking for the job {}", job.title());
                    }
                    state.repeats += 1;
                    wakings = daemon.await_sleep()?.count("probe_wakings");
                    sleep(DETACHING);
                }
            }
            state.print_progress("asleep", round);
        }
        daemon.stop()?;
        Ok(state)
    }

    /// Each round has a new daemon, with the model that the last one left.
    fn awake(&self) -> Result<State> {
        use Job::*;
        let (Self { rig, .. }, mut state) = (self, State::default());
        rig.reset_fpd(None, IDLE_OFF)?;
        // This fills the cache.
        rig.launch(BUILD)?;
        rig.keep_probes_awake()?;
        for round in 1..=self.rounds {
            let daemon = self.fpd.start(&rig.scope, &[])?;
            let traced = Side { jobs: self.traced, daemon: &daemon };
            let mut race = Race::new(rig, self.untraced, traced, round as usize % 2)?;
            // A cold launch makes the daemon more alert, so that job comes last.
            for job in [Reads, Opens, Calls, FirstBuild, Builds, Redis, UncachedOpens] {
                rig.cache_loop_files(job != UncachedOpens)?;
                let pair = self.run(&mut race, job, traced, &mut state)?;
                state.pairs.entry(job).or_default().push(pair);
            }
            state.lost += race.catch_up()?.count("lost_events");
            daemon.stop()?;
            state.print_progress("awake", round);
        }
        Ok(state)
    }

    fn run(
        &self,
        race: &mut Race<'_>,
        job: Job,
        traced: Side<'_>,
        state: &mut State,
    ) -> Result<Pair> {
        let command = job.command(self.redis.port);
        let core = command.starts_with(WORKLOAD).then(sched_getcpu);
        let times = if job == Job::Builds { BUILDS } else { 1 };
        let events = race.catch_up()?.count("events");
        let share = start_share(Some(traced.daemon), traced.jobs)?;
        race.sham = job == Job::Control;

        let pair = race.run(&Vec::from_iter(command.split(' ')), core, times)?;

        match job {
            Job::Builds => state.build_shares.push(share()?),
            Job::Opens => state.reported.push(race.catch_up()?.count("events") - events),
            _ => {}
        }
        Ok(pair)
    }
}

impl State {
    fn print_progress(&self, title: &str, round: u32) {
        let latest = self.pairs.iter().filter_map(|(job, pairs)| {
            Some(format!(" {} {:.3};", job.title(), job.ratio(*pairs.last()?)))
        });
        eprintln!("slices, {title}, round {round}:{}", String::from_iter(latest));
    }
}

/// A server on loopback that stores nothing, and serves both sides. Dropping this ends it.
struct Redis {
    launch: Launch,
    port: u16,
}

impl Redis {
    fn start(rig: &Rig) -> Result<Self> {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let number = port.to_string();
        let words =
            ["/usr/bin/redis-server", "--bind", "127.0.0.1", "--port", &number, "--save", ""];
        let mut redis = Self { launch: rig.start(&words, &rig.scope)?, port };
        wait_until("Redis to listen", || {
            if redis.launch.child.try_wait()?.is_some() {
                redis.launch.wait()?;
            }
            Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok())
        })?;
        Ok(redis)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.launch.child.kill();
        let _ = self.launch.child.wait();
    }
}
