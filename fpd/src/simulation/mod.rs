//! Replays a trace in seconds: the daemon's own policy against a modelled cache and disk.
//!
//! | Part | Is |
//! | --- | --- |
//! | `script`, `files` | The trace, as steps of processes and a tree of names |
//! | `run` | The processes, which wait for what is not cached |
//! | `kernel`, `readahead`, `disk` | The models |
//! | `daemon` | The real core, with stand-ins for its probes and threads |
//! | `oracle` | What knowing the trace would gain |

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

mod daemon;
mod disk;
mod files;
mod kernel;
mod oracle;
mod readahead;
mod report;
mod run;
mod script;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashSet;

pub use disk::DiskModel;
pub use report::Simulation;
pub use script::MAX_EVENTS;

use crate::daemon::config::Config;
use crate::engine::{Engine, Policy, SavedJob, UsedFile};
use crate::text::escape;
use crate::trace::Event;
use daemon::{Daemon, Effort};
use kernel::Kernel;
use readahead::Readahead;
use report::{MissReason, MissedFile, ModelResult, PolicyResult, SweepPoint};
use run::{Outcome, Run};
use script::Script;

const SWEEP_MICROS: [u64; 6] = [100, 300, 1000, 3000, 10_000, 30_000];
/// So many of the files that a model misses are named.
const NAMED_MISSES: usize = 100;

pub struct Options {
    pub disk: DiskModel,
    pub config: Config,
    /// Without one, the daemon is trained on the trace itself.
    pub model: Option<Vec<SavedJob>>,
    /// Simulates this policy and no other.
    pub only: Option<Policy>,
    pub sweep: bool,
}

/// `events` are those of a whole trace, and no more than [`MAX_EVENTS`].
pub fn run(events: Vec<Event>, options: Options) -> Result<Simulation> {
    let script = Script::new(events)?;
    let has_model = options.model.is_some();
    let jobs = options.model.unwrap_or_else(|| train(&script, &options.config));
    let simulator = Simulator {
        script: &script,
        warm: Run::new(&script, None, None).finish().time,
        jobs,
        contenders: contenders(&options.config, options.only),
        has_oracle: options.only.is_none(),
    };
    let mut model = None;
    let (cold, policies) = simulator.compare(&options.disk, has_model.then_some(&mut model))?;
    let at_latency = |&micros: &u64| {
        let latency_seconds = Duration::from_micros(micros).as_secs_f64();
        let (cold, policies) =
            simulator.compare(&DiskModel { latency_seconds, ..options.disk }, None)?;
        Ok(SweepPoint { latency_seconds, cold_seconds: cold.time.as_secs_f64(), policies })
    };
    Ok(Simulation {
        disk: options.disk,
        warm_seconds: simulator.warm.as_secs_f64(),
        cold_seconds: cold.time.as_secs_f64(),
        cold_read_bytes: cold.load.bytes,
        cold_requests: cold.load.requests,
        policies,
        model,
        assumptions: script.assumptions.sentences(),
        sweep: SWEEP_MICROS
            .iter()
            .filter(|_| options.sweep)
            .map(at_latency)
            .collect::<Result<_>>()?,
    })
}

fn train(script: &Script, config: &Config) -> Vec<SavedJob> {
    let mut engine = Engine::new(config.settings());
    let mut actions = Vec::new();
    for event in script.events() {
        engine.handle(event, &mut actions);
        actions.clear();
    }
    engine.finish(&mut actions);
    engine.saved_jobs().collect()
}

/// The daemons to compare, by name. The first is the one that a model is judged with.
fn contenders(config: &Config, only: Option<Policy>) -> Vec<(String, Config)> {
    let with_policy = |policy: Policy| {
        let mut config = config.clone();
        config.policy = policy;
        (policy.name().to_string(), config)
    };
    if let Some(policy) = only {
        return vec![with_policy(policy)];
    }
    let alone = config.predictors.iter().map(|spec| {
        let (_, mut config) = with_policy(Policy::Lookahead);
        (config.planner, config.predictors) = (false, vec![spec.clone()]);
        (spec.to_string(), config)
    });
    [Policy::Lookahead, Policy::NextFile].map(with_policy).into_iter().chain(alone).collect()
}

struct Simulator<'a> {
    script: &'a Script,
    warm: Duration,
    jobs: Vec<SavedJob>,
    contenders: Vec<(String, Config)>,
    has_oracle: bool,
}

impl Simulator<'_> {
    /// Returns the cold run, and those of all policies. `model` gets what the first of them misses.
    fn compare(
        &self,
        disk: &DiskModel,
        mut model: Option<&mut Option<ModelResult>>,
    ) -> Result<(Outcome, Vec<PolicyResult>)> {
        let Self { script, .. } = *self;
        let cold_kernel = || {
            let readahead = Readahead::new(disk.readahead_pages(), script.files.nodes.len());
            (Kernel::new(&script.files, disk), readahead)
        };
        let cold = Run::new(script, Some(cold_kernel()), None).finish();
        let mut policies = Vec::new();
        for (name, config) in &self.contenders {
            let engine = self.engine(config)?;
            let judged = model.take().map(|model| (model, engine.used_files()));
            let mut daemon = Daemon::new(config.clone(), engine, disk, script.start);
            let outcome = Run::new(script, Some(cold_kernel()), Some(&mut daemon)).finish();
            let effort = daemon.finish();
            if let Some((model, files)) = judged {
                *model = Some(self.misses(files, &outcome, &effort));
            }
            policies.push(PolicyResult {
                prefetched_bytes: effort.prefetched_bytes,
                worker_turns: effort.worker_turns,
                events: effort.events,
                votes: effort.votes,
                awake_seconds: effort.time_awake.as_secs_f64(),
                ..self.result(name, &outcome, &cold)
            });
        }
        if self.has_oracle {
            let (mut kernel, readahead) = cold_kernel();
            oracle::read_ahead(script, disk, &mut kernel);
            let prefetched_bytes = kernel.disk.totals.bytes;
            let outcome = Run::new(script, Some((kernel, readahead)), None).finish();
            policies
                .push(PolicyResult { prefetched_bytes, ..self.result("oracle", &outcome, &cold) });
        }
        Ok((cold, policies))
    }

    fn engine(&self, config: &Config) -> Result<Engine> {
        let mut engine = Engine::new(config.settings());
        self.jobs.iter().try_for_each(|job| engine.restore(job.clone()))?;
        engine.retrain();
        Ok(engine)
    }

    fn result(&self, name: &str, outcome: &Outcome, cold: &Outcome) -> PolicyResult {
        let seconds = outcome.time.as_secs_f64();
        let penalty = cold.time.saturating_sub(self.warm).as_secs_f64();
        PolicyResult {
            name: name.into(),
            seconds,
            share_removed: (penalty > 0.0).then(|| (cold.time.as_secs_f64() - seconds) / penalty),
            read_bytes: outcome.load.bytes,
            requests: outcome.load.requests,
            prefetched_bytes: 0,
            worker_turns: 0,
            events: 0,
            votes: 0,
            awake_seconds: 0.0,
        }
    }

    fn misses(&self, known: Vec<UsedFile>, outcome: &Outcome, effort: &Effort) -> ModelResult {
        let known: HashSet<_> = known.into_iter().map(|file| file.path).collect();
        let mut misses = Vec::from_iter(&outcome.misses);
        misses.sort_unstable_by_key(|&(id, miss)| (Reverse(miss.waited), id));
        let named = misses.iter().take(NAMED_MISSES).map(|&(&id, miss)| {
            let node = &self.script.files.nodes[id];
            let mut unplanned = miss.pages.clone();
            let needs = effort.requested.get(&node.path).into_iter().flatten();
            let planned: Vec<_> = needs.map(|need| need.pages_of(node.size, node.mtime)).collect();
            planned.iter().flat_map(|it| it.ranges()).for_each(|&it| _ = unplanned.remove(it));
            let reason = match () {
                _ if !known.contains(&node.path) => MissReason::NotInModel,
                _ if planned.iter().all(|pages| pages.is_empty()) => MissReason::NotPlanned,
                _ if unplanned.is_empty() => MissReason::TooLate,
                _ => MissReason::OtherPages,
            };
            MissedFile {
                path: escape(&node.path),
                waited_seconds: miss.waited.as_secs_f64(),
                reason,
            }
        });
        ModelResult {
            jobs: self.jobs.len(),
            missed_files: misses.len(),
            waited_seconds: misses
                .iter()
                .map(|(_, miss)| miss.waited)
                .sum::<Duration>()
                .as_secs_f64(),
            misses: named.collect(),
        }
    }
}
