//! What being traced costs a warm machine while the probes are awake, beside two other tracers of opens.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rustix::process::Signal;
use serde::Serialize;

use super::Options;
use super::image::{Image, LOOP_FILES, USER, WORKLOAD};
use super::programs::BUILD;
use super::report::name;
use super::rig::{DiskKind, IDLE_OFF, Rig};
use crate::command::Run;
use crate::lab::{Background, Cgroup, Mount, wait_until};

pub const OPENS: u64 = 200_000;
pub const CALLS: u64 = 1_000_000;
pub const BUILDS: u32 = 2;
/// The other tracers are far from fpd's figures, so a long run spreads only so many rounds of them.
const PEER_ROUNDS: u32 = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Tracer {
    /// Always measured
    None,
    Fpd,
    /// Confined to the image's mount
    Fatrace,
    /// From libbpf-tools, confined to the programs' uid
    Opensnoop,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Times {
    pub open_nanoseconds: f64,
    /// For `getppid`.
    pub call_nanoseconds: f64,
    /// Right after the tracer's start, when no launch is routine to fpd yet.
    pub first_build_milliseconds: f64,
    /// The mean of the next [`BUILDS`].
    pub build_milliseconds: f64,
}

#[derive(Default, Serialize)]
pub struct Sample {
    #[serde(flatten)]
    pub times: Times,
    /// Without a tracer, just before and just after. The machine's speed drifts.
    pub untraced: Option<[Times; 2]>,
    /// The processor time of the tracer's own process for the loop of opens, over the loop's.
    pub open_share: f64,
    /// The same during the builds.
    pub build_share: f64,
    /// How many events it reported for the loop of [`OPENS`] opens.
    pub reported: u64,
    /// By its own account. fatrace keeps none.
    pub lost: Option<u64>,
}

impl Sample {
    /// How many times as long as without a tracer.
    pub fn ratio(&self, figure: fn(&Times) -> f64) -> Option<f64> {
        let [before, after] = self.untraced.as_ref()?;
        Some(figure(&self.times) / figure(before).midpoint(figure(after)))
    }
}

pub type Costs = BTreeMap<Tracer, Vec<Sample>>;

pub fn measure(rig: &Rig, image: &Image, options: &Options) -> Result<Costs> {
    // opensnoop finds its tracepoints there.
    let _tracefs = Mount::new("tracefs", "tracefs", Path::new("/sys/kernel/tracing"), "").ok();
    let drive = rig.attach(image, DiskKind::Own)?;
    rig.reset_fpd(None, IDLE_OFF)?;
    rig.keep_probes_awake()?;
    rig.mounted(&drive, || {
        // The first fills the cache.
        sample(rig, Tracer::None)?;
        let mut before = sample(rig, Tracer::None)?.times;
        let mut costs = Costs::new();
        for round in 1..=options.cost_rounds {
            eprint!("cost, round {round}:");
            let peers = (round - 1) % options.cost_rounds.div_ceil(PEER_ROUNDS) == 0;
            for tracer in options.tracers().into_iter().filter(|&it| peers || it == Tracer::Fpd) {
                let mut traced = sample(rig, tracer)?;
                let after = sample(rig, Tracer::None)?;
                traced.untraced = Some([std::mem::replace(&mut before, after.times), after.times]);
                let open = traced.times.open_nanoseconds;
                let build = traced.times.build_milliseconds;
                eprint!(" {} {open:.0} ns, {build:.0} ms;", name(&tracer));
                costs.entry(tracer).or_default().push(traced);
                costs.entry(Tracer::None).or_default().push(after);
            }
            eprintln!();
        }
        Ok(costs)
    })
}

fn sample(rig: &Rig, tracer: Tracer) -> Result<Sample> {
    rig.cache_loop_files(true)?;
    let mut sample = Sample::default();
    let build = || Ok(rig.launch(BUILD)?.as_secs_f64() * 1e3);
    let rest = |sample: &mut Sample, tracer: Option<&Background>| -> Result<()> {
        sample.times.call_nanoseconds = time_each(rig, &["calls"], CALLS)?;
        sample.times.first_build_milliseconds = build()?;
        let share = start_share(tracer, &rig.scope)?;
        let total = (0..BUILDS).map(|_| build()).sum::<Result<f64>>()?;
        sample.times.build_milliseconds = total / f64::from(BUILDS);
        sample.build_share = share()?;
        Ok(())
    };
    match tracer {
        Tracer::None => {
            sample.times.open_nanoseconds = time_opens(rig, 0, LOOP_FILES.1, OPENS)?;
            rest(&mut sample, None)?;
        }
        Tracer::Fpd => {
            let daemon = rig.fpd.start(&rig.scope, &[])?;
            let before = daemon.settle()?.count("events");
            let share = start_share(Some(&daemon), &rig.scope)?;
            sample.times.open_nanoseconds = time_opens(rig, 0, LOOP_FILES.1, OPENS)?;
            sample.reported = daemon.settle()?.count("events") - before;
            sample.open_share = share()?;
            rest(&mut sample, Some(&daemon))?;
            sample.lost = Some(daemon.settle()?.count("lost_events"));
            daemon.stop()?;
        }
        Tracer::Fatrace | Tracer::Opensnoop => {
            let mut peer = start_peer(rig, tracer)?;
            let share = start_share(Some(&peer), &rig.scope)?;
            sample.times.open_nanoseconds = time_opens(rig, 0, LOOP_FILES.1, OPENS)?;
            sample.open_share = share()?;
            rest(&mut sample, Some(&peer))?;
            peer.end(Signal::INT)?;
            let log = peer.log();
            let in_loop = |line: &&str| line.contains(LOOP_FILES.0) && !line.ends_with(&marker());
            sample.reported = log.lines().filter(in_loop).count() as u64;
            let lost =
                |line: &str| line.split_once("Lost ")?.1.split(' ').next()?.parse::<u64>().ok();
            sample.lost = (tracer == Tracer::Opensnoop).then(|| log.lines().filter_map(lost).sum());
        }
    }
    Ok(sample)
}

/// What it returns tells the tracer's processor time from now on, over that of the jobs.
pub fn start_share(
    tracer: Option<&Background>,
    jobs: &Cgroup,
) -> Result<impl FnOnce() -> Result<f64>> {
    let own = move || tracer.map_or(Ok(Duration::ZERO), |tracer| tracer.cgroup().cpu_time());
    let before = (own()?, jobs.cpu_time()?);
    Ok(move || Ok((own()? - before.0).div_duration_f64(jobs.cpu_time()? - before.1)))
}

/// A file that the loop does not open.
fn marker() -> String {
    format!("{}/0/{}", LOOP_FILES.0, LOOP_FILES.1)
}

/// Returns once the peer has reported an open.
fn start_peer(rig: &Rig, tracer: Tracer) -> Result<Background> {
    let mut command = Command::new(name(&tracer));
    match tracer {
        Tracer::Fatrace => command.args(["--current-mount", "--filter=O"]).current_dir(rig.root()),
        _ => command.args(["--uid", &USER.to_string()]),
    };
    let mut peer = Background::start(&mut command, &rig.scratch.join("peer.log"))?;
    wait_until("the other tracer to start", || {
        ensure!(peer.exited()?.is_none(), "{} failed:\n{}", name(&tracer), peer.log());
        // Enough to fill its output buffer.
        time_opens(rig, LOOP_FILES.1, 1, 100)?;
        Ok(peer.log().contains(&marker()))
    })?;
    Ok(peer)
}

fn time_opens(rig: &Rig, first: u64, files: u64, count: u64) -> Result<f64> {
    time_each(rig, &["opens", LOOP_FILES.0, &first.to_string(), &files.to_string()], count)
}

/// The nanoseconds for each of `count` repeats of a workload's step.
fn time_each(rig: &Rig, step: &[&str], count: u64) -> Result<f64> {
    let mut command = rig.command(&[WORKLOAD]);
    let total = command.arg("timed").args(step).arg(count.to_string()).read()?;
    Ok(total.trim().parse::<f64>()? / count as f64)
}
