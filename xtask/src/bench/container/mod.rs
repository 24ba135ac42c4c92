//! `cargo xtask bench-container`: a container's first start on a new machine, under containerd and
//! stargz-snapshotter, from a registry that takes 30 ms for each request.
//!
//! Each sample has a new node. Where fpd takes part, it is a new daemon with its default settings,
//! which traces containerd and the snapshotter too. Its only model is the one in the image.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;

use self::stargz::{Node, Pull, Registry, Tools};
use super::programs::Program;
use crate::command::{Run, is_root};
use crate::lab::{Cgroup, Daemon, Fpd, Scratch};
use crate::tasks;

mod images;
mod report;
mod stargz;

const DELAY: Duration = Duration::from_millis(30);
/// fpd closes a launch's account at most 2 seconds after its end.
const ACCOUNT_CLOSED: Duration = Duration::from_millis(2500);

#[derive(clap::Args)]
pub struct Options {
    /// Measure this binary, and build none
    #[arg(long, value_name = "PATH")]
    fpd: Option<PathBuf>,
    /// What the containers run
    #[arg(long, value_delimiter = ',', default_value = "pandas,node,java,torch")]
    programs: Vec<Program>,
    /// What is compared
    #[arg(long, value_delimiter = ',', default_value = "unaided,unknown,fpd,optimised,full-pull")]
    cases: Vec<Case>,
    /// How often each case is started
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Keep fpd's model, its recording of the training, and its last status for each program in this folder
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// The lazily loaded image alone
    Unaided,
    /// The same with fpd, which has never seen the image and can only guess
    Unknown,
    /// With fpd, and one more layer that has its model
    Fpd,
    /// The image rebuilt by `ctr-remote images optimize`
    Optimised,
    /// The whole image is pulled first
    FullPull,
}

/// Times are in seconds. The traffic and the processor time cover the pull and the first start.
struct Sample {
    case: Case,
    pull: f64,
    start: f64,
    /// A second start on the same node.
    warm: f64,
    requests: u64,
    bytes: u64,
    snapshotter_cpu: f64,
    /// The time that fpd says it saved.
    claimed: Option<f64>,
}

struct Bench {
    tools: Tools,
    fpd: Fpd,
    keep: Option<PathBuf>,
    scope: Cgroup,
    scratch: Scratch,
}

pub fn run(options: &Options) -> Result<()> {
    let binary = options.fpd.clone().map_or_else(tasks::build_release, Ok)?;
    if !is_root() {
        return super::run_again_as_root(options.fpd.is_none().then_some(&binary));
    }
    let tools = Tools::get()?;
    let scratch = Scratch::new()?;
    let fpd = Fpd::new(&binary.canonicalize()?, &scratch.join("fpd"))?;
    let bench = Bench { tools, fpd, keep: options.keep.clone(), scope: Cgroup::new()?, scratch };
    println!("{}\n\n{}", super::machine()?, report::HEADER);
    for &program in &options.programs {
        let storage = images::storage(&bench, program)?;
        let registry = Registry::start(&bench.tools, &bench.scratch, &storage)?;
        if options.cases.contains(&Case::Fpd) {
            bench.train(program, &registry)?;
        }
        let cases = (0..options.rounds).flat_map(|_| &options.cases);
        let samples = cases.map(|&case| bench.sample(program, case, &registry));
        print!("{}", report::rows(program, &samples.collect::<Result<Vec<_>>>()?));
    }
    Ok(())
}

impl Bench {
    fn node(&self) -> Result<Node<'_>> {
        Node::start(&self.tools, &self.scratch, &self.scope)
    }

    /// A daemon that knows nothing.
    fn new_daemon(&self, args: &[&str]) -> Result<Daemon> {
        if self.fpd.state().exists() {
            fs::remove_dir_all(self.fpd.state())?;
        }
        self.fpd.start(&self.scope, args)
    }

    /// Starts a fully pulled image twice under fpd, and publishes it with the exported model.
    fn train(&self, program: Program, registry: &Registry) -> Result<()> {
        let node = self.node()?;
        let link = registry.link(Duration::ZERO)?;
        let image = link.image(images::PLAIN);
        node.pull(&image, Pull::Full)?;
        let recording = self.scratch.join("training.fpd");
        let daemon = self.new_daemon(&["--record", &recording.to_string_lossy()])?;
        (0..2).try_for_each(|_| node.run(&image, Pull::Full, program.words()))?;
        daemon.settle()?;
        daemon.stop()?;
        self.keep(program, "fpd", |to| Ok(fs::copy(&recording, to).map(drop)?))?;
        fs::remove_file(recording)?;
        let tree = node.path("model");
        let model = tree.join("usr/share/fpd/models.d/app.fpd.zst");
        fs::create_dir_all(model.parent().unwrap_or(&tree))?;
        let name = program.words()[0].rsplit('/').next().unwrap_or_default();
        let export = ["export", "--for-image", "--program", name];
        self.fpd.model_command(&export).arg("-o").arg(&model).read()?;
        std::process::Command::new("chmod").args(["-R", "a+rX"]).arg(&tree).run()?;
        self.keep(program, "fpd.zst", |to| Ok(fs::copy(&model, to).map(drop)?))?;
        images::add_model(&node, registry, &tree)
    }

    fn sample(&self, program: Program, case: Case, registry: &Registry) -> Result<Sample> {
        let (tag, how) = match case {
            Case::Unaided | Case::Unknown => (images::PLAIN, Pull::Lazy),
            Case::Fpd => (images::WITH_MODEL, Pull::Lazy),
            Case::Optimised => (images::OPTIMISED, Pull::Lazy),
            Case::FullPull => (images::PLAIN, Pull::Full),
        };
        let link = registry.link(DELAY)?;
        let image = link.image(tag);
        let node = self.node()?;
        let has_daemon = matches!(case, Case::Fpd | Case::Unknown);
        let daemon = has_daemon.then(|| self.new_daemon(&[])).transpose()?;
        let pull = seconds(|| node.pull(&image, how))?;
        let start = seconds(|| node.run(&image, how, program.words()))?;
        let (requests, bytes) = link.traffic();
        let snapshotter_cpu = node.snapshotter_cpu()?.as_secs_f64();
        let claimed = daemon.map(|daemon| self.claimed(program, case, daemon)).transpose()?;
        let warm = seconds(|| node.run(&image, how, program.words()))?;
        eprintln!("{}, {}: {start:.2} s, then {warm:.2} s", program.title(), report::title(case));
        Ok(Sample { case, pull, start, warm, requests, bytes, snapshotter_cpu, claimed })
    }

    fn claimed(&self, program: Program, case: Case, daemon: Daemon) -> Result<f64> {
        sleep(ACCOUNT_CLOSED);
        let status = daemon.settle()?.0;
        let kind = if case == Case::Unknown { "unknown.json" } else { "json" };
        self.keep(program, kind, |to| Ok(fs::write(to, format!("{status:#}"))?))?;
        daemon.stop()?;
        let seconds = |key: &str| status[key].as_f64().unwrap_or(0.0);
        Ok(seconds("saved_seconds") - seconds("lost_seconds"))
    }

    fn keep(
        &self,
        program: Program,
        kind: &str,
        write: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let Some(folder) = &self.keep else { return Ok(()) };
        fs::create_dir_all(folder)?;
        write(&folder.join(format!("{}.{kind}", program.title())))
    }
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
}
