//! Scores predictors on a trace, offline.
//!
//! Events pass through once. Memory grows with the distinct files and their successors, and not
//! with the length of the trace.

mod baseline;
mod memory;
pub mod output;
mod paths;
mod ratio;
mod report;
mod scorer;
mod streams;
mod studies;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

pub use report::Report;
pub use studies::Study;

use crate::predict::{Spec, Stream};
use crate::trace::{Event, Reader};
use baseline::Baseline;
use memory::MemoryLimit;
use report::{Score, Summary};
use scorer::Scorer;
use streams::{Slot, Step, Streams};
use studies::{Cache, Lists, Programs, Successors};

/// No replay fills more than a few MiB in this time.
const MEMORY_CHECK_EVERY: Duration = Duration::from_millis(5);

/// The predictors that are scored when none is named.
pub const DEFAULT_PREDICTORS: [&str; 10] = [
    "ls",
    "fs",
    "noah:1",
    "rp:3:6",
    "pulns:1",
    "pulns:2",
    "fmoc:2",
    "composite",
    "composite-pu",
    "context",
];

/// Which earlier prediction a reference is scored against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scoring {
    /// The one made after the same process's previous reference: what matters to a prefetcher
    Process,
    /// The one made after the previous reference of any process: the papers' measure
    System,
}

impl Scoring {
    /// Where the prediction stands that a process's next reference is scored against.
    #[inline]
    fn place(self, slot: Slot) -> usize {
        if self == Self::Process { slot } else { 0 }
    }
}

pub struct Options {
    pub predictors: Vec<Spec>,
    pub scoring: Scoring,
    /// What a wrong prediction costs, in misses.
    pub alpha: f64,
    pub studies: Vec<Study>,
}

/// Reads the whole trace, and passes each event on to `take`. Calls `progress` now and then.
pub fn run(
    reader: &mut Reader,
    options: &Options,
    mut progress: impl FnMut(&Reader, u64),
    mut take: impl FnMut(Event) -> Result<()>,
) -> Result<Report> {
    let mut replay = Replay::new(options);
    let memory = MemoryLimit::of_this_process();
    let mut checked = Instant::now();
    while let Some(event) = reader.next() {
        let event = event?;
        replay.event(&event)?;
        take(event)?;
        if replay.events.is_multiple_of(1 << 12) {
            progress(reader, replay.events);
            if checked.elapsed() >= MEMORY_CHECK_EVERY {
                checked = Instant::now();
                memory.check(replay.streams.files)?;
            }
        }
    }
    ensure!(replay.references > 0, reader.explain_emptiness());
    Ok(replay.report(reader.name(), reader.format(), reader.warnings()))
}

struct Replay<'a> {
    options: &'a Options,
    streams: Streams,
    /// One for each distinct predictor: those asked for, then the sweeps'.
    scorers: Vec<Scorer>,
    /// How many scorers were asked for.
    asked: usize,
    baseline: Baseline,
    events: u64,
    references: u64,
    cache: Option<Cache>,
    successors: Option<Successors>,
    lists: Option<Lists>,
    programs: Option<Programs>,
}

fn spec(text: &str) -> Spec {
    text.parse().expect("the program's own specs are valid")
}

impl<'a> Replay<'a> {
    fn new(options: &'a Options) -> Self {
        let wanted = |study| options.studies.contains(&study);
        let mut scorers: Vec<Scorer> = Vec::new();
        let mut add = |spec: Spec| {
            if scorers.iter().all(|scorer| scorer.spec != spec) {
                scorers.push(Scorer::new(spec, options.scoring, options.alpha));
            }
            scorers.len()
        };
        let asked = options.predictors.iter().cloned().map(&mut add).max().unwrap_or(0);
        if wanted(Study::Sweeps) {
            for point in studies::sweeps() {
                add(point.spec);
            }
        }
        Self {
            options,
            streams: Streams::default(),
            scorers,
            asked,
            baseline: Baseline::new(options.scoring),
            events: 0,
            references: 0,
            cache: wanted(Study::Cache).then(|| Cache::new(asked)),
            successors: wanted(Study::Successors).then(Successors::default),
            lists: wanted(Study::Lists).then(Lists::default),
            programs: wanted(Study::Programs).then(|| Programs::new(asked)),
        }
    }

    #[inline]
    fn event(&mut self, event: &Event) -> Result<()> {
        self.events += 1;
        let reference = match self.streams.follow(event)? {
            Step::Reference(reference) => reference,
            Step::Fork { parent, child } => {
                self.scorers.iter_mut().for_each(|scorer| scorer.fork(parent, child));
                self.baseline.fork(parent, child);
                return Ok(());
            }
            Step::Nothing => return Ok(()),
        };
        self.references += 1;

        let before = self.streams.view(&reference);
        self.baseline.reference(&before, reference.file);
        let mut tallies =
            self.programs.as_mut().map(|programs| programs.of(before.program).iter_mut());
        for scorer in &mut self.scorers {
            let outcome = scorer.score_and_learn(&before, reference.file);
            if let Some(tally) = tallies.as_mut().and_then(Iterator::next) {
                tally.add(outcome);
            }
        }
        if let Some(successors) = &mut self.successors {
            successors.add(
                before.scored(self.options.scoring),
                before.context(Stream::Process),
                reference.file,
            );
        }
        if let Some(lists) = &mut self.lists {
            lists.add(before.scored(self.options.scoring).history, reference.file);
        }

        self.streams.advance(&reference);
        let after = self.streams.view(&reference);
        for (index, scorer) in self.scorers.iter_mut().enumerate() {
            scorer.predict(&after);
            if let Some(cache) = self.cache.as_mut().filter(|_| index < self.asked) {
                cache.add_predicted(index, reference.file, scorer.offered(&after));
            }
        }
        if let Some(cache) = &mut self.cache {
            cache.add_plain(reference.file);
        }
        Ok(())
    }

    fn score(&self, spec: &Spec) -> Score {
        let scorer = self.scorers.iter().find(|scorer| scorer.spec == *spec);
        Score::new(scorer.expect("every spec has a scorer"), self.baseline.tally)
    }

    fn report(&self, trace: &str, format: &'static str, warnings: Vec<String>) -> Report {
        let specs: Vec<String> =
            self.scorers[..self.asked].iter().map(|scorer| scorer.spec.to_string()).collect();
        let sweep = |point: studies::Point| Score {
            sweep: Some(point.sweep),
            setting: point.setting,
            ..self.score(&point.spec)
        };
        Report {
            version: report::VERSION,
            simulation: None,
            trace: Summary {
                name: trace.into(),
                format,
                events: self.events,
                references: self.references,
                files: self.streams.files,
                processes: self.streams.processes,
                warnings,
            },
            score: self.options.scoring,
            alpha: self.options.alpha,
            predictors: self.options.predictors.iter().map(|spec| self.score(spec)).collect(),
            cache: self.cache.as_ref().map(|cache| cache.rows(&specs)),
            successors: self.successors.as_ref().map(Successors::rows),
            lists: self.lists.as_ref().map(Lists::rows),
            sweeps: self
                .options
                .studies
                .contains(&Study::Sweeps)
                .then(|| studies::sweeps().into_iter().map(sweep).collect()),
            programs: self
                .programs
                .as_ref()
                .map(|programs| programs.rows(&specs, &self.streams.paths)),
        }
    }
}
