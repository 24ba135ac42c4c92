//! The composite: four heuristics vote on a file's latest successors, and the heaviest vote wins.
//!
//! Whittle, Pâris, Amer, Long and Burns, "Using Multiple Predictors to Improve the Accuracy of
//! File Access Predictions". The paper fixes its weights from earlier traces. Here they start
//! in the ranges that it reports, and follow each vote's success.

use std::fmt;

use smallvec::{SmallVec, smallvec};

use super::rate::Rate;
use super::table::{Record, Scope, Table, most_frequent, push_front};
use super::{Context, FileId, Prediction, Predictor};

const MAX_HISTORY: usize = 64;

/// Confidence is counted in twentieths, so that its steps of 0.1 and 0.05 are exact.
const FULL_CONFIDENCE: u8 = 20;

/// Consecutive successors, predecessor, pre-predecessor, and j out of k.
const HEURISTICS: [&str; 4] = ["cs", "pr", "pp", "jk"];
const CS: usize = 0;
const PR: usize = 1;
const PP: usize = 2;
const JK: usize = 3;

/// What the paper's ablations vary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    history: usize,
    votes: [bool; 4],
    confidence: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { history: 9, votes: [true; 4], confidence: true }
    }
}

impl Options {
    pub fn parse(words: &[&str]) -> Result<Self, String> {
        let mut options = Self::default();
        for word in words {
            match word.split_once('=') {
                Some(("history", length)) => {
                    options.history = super::spec::number("history", length, 1, MAX_HISTORY)?;
                }
                Some(("votes", names)) => {
                    options.votes = [false; 4];
                    for name in names.split('+') {
                        let index = HEURISTICS.iter().position(|&known| known == name);
                        options.votes[index.ok_or("votes are cs, pr, pp and jk, joined by +")?] =
                            true;
                    }
                }
                Some(("confidence", "on")) => options.confidence = true,
                Some(("confidence", "off")) => options.confidence = false,
                _ => {
                    return Err(
                        "its options are history=N, votes=cs+pr+pp+jk and confidence=on|off".into(),
                    );
                }
            }
        }
        Ok(options)
    }
}

/// Shows the options that differ from the default, each after a colon.
impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.history != Self::default().history {
            write!(f, ":history={}", self.history)?;
        }
        if self.votes.contains(&false) {
            let names =
                HEURISTICS.iter().zip(self.votes).filter(|(_, on)| *on).map(|(name, _)| *name);
            write!(f, ":votes={}", names.collect::<Vec<_>>().join("+"))?;
        }
        if !self.confidence {
            f.write_str(":confidence=off")?;
        }
        Ok(())
    }
}

pub struct Composite {
    scope: Scope,
    table: Table<Successors>,
    heuristics: Heuristics,
}

#[derive(Default)]
struct Successors {
    /// The latest first.
    entries: SmallVec<[Entry; 1]>,
    confidence: u8,
}

impl Record for Successors {
    fn heap(&self) -> usize {
        self.entries.heap()
    }
}

#[derive(Clone, Copy)]
struct Entry {
    successor: FileId,
    /// The predecessor and the pre-predecessor.
    before: [FileId; 2],
}

/// Stands for the files before a stream's start.
const NOTHING: FileId = FileId(u32::MAX);

fn before(context: Context<'_>) -> [FileId; 2] {
    [1, 2].map(|age| context.history.back(age).unwrap_or(NOTHING))
}

#[derive(Clone, Copy)]
struct Vote {
    file: FileId,
    weight: f32,
    /// Which of its heuristic's rates gave the weight.
    parameter: usize,
}

/// The heuristics and their weights.
struct Heuristics {
    options: Options,
    /// For CS by the length of the run, for PR and PP by the entry's position.
    rates: Vec<[Rate; 3]>,
}

impl Heuristics {
    fn new(options: Options) -> Self {
        let rates = (0..options.history).map(|index| {
            let run = [0.4, 0.6, 0.72, 0.79, 0.84, 0.87].get(index).unwrap_or(&0.9);
            let recent = if index < 2 { 0.1 } else { 0.0 };
            [*run, 0.65 + recent, 0.75 + recent].map(Rate::starting_at)
        });
        Self { options, rates: rates.collect() }
    }

    fn votes(&self, entries: &[Entry], before: [FileId; 2]) -> [Option<Vote>; 4] {
        let on = self.options.votes;
        let vote = |heuristic: usize, parameter: usize| Vote {
            file: entries[parameter].successor,
            weight: self.rates[parameter][heuristic].get(),
            parameter,
        };
        let mut votes = [None; 4];
        let run =
            entries.iter().take_while(|entry| entry.successor == entries[0].successor).count();
        if on[CS] {
            votes[CS] = Some(vote(CS, run - 1));
        }
        if on[PR] && before[0] != NOTHING {
            votes[PR] =
                entries.iter().position(|e| e.before[0] == before[0]).map(|at| vote(PR, at));
        }
        if on[PP] && before[1] != NOTHING {
            votes[PP] = entries.iter().position(|e| e.before == before).map(|at| vote(PP, at));
        }
        if on[JK] && run < entries.len() {
            votes[JK] =
                most_frequent(entries.iter().map(|entry| entry.successor)).map(|(file, j)| Vote {
                    file,
                    weight: j as f32 / entries.len() as f32,
                    parameter: 0,
                });
        }
        votes
    }
}

fn heaviest(votes: &[Option<Vote>; 4]) -> Option<&Vote> {
    votes.iter().flatten().reduce(|best, vote| if vote.weight > best.weight { vote } else { best })
}

impl Composite {
    pub fn new(scope: Scope, options: Options) -> Self {
        Self { scope, table: Table::default(), heuristics: Heuristics::new(options) }
    }
}

impl Predictor for Composite {
    fn learn(&mut self, context: Context<'_>, next: FileId) {
        let entry = Entry { successor: next, before: before(context) };
        let first = || Successors { entries: smallvec![entry], confidence: FULL_CONFIDENCE / 2 };
        self.table.update(self.scope.key(context), first, |known| {
            let votes = self.heuristics.votes(&known.entries, entry.before);
            known.confidence = match heaviest(&votes) {
                Some(vote) if vote.file == next => (known.confidence + 2).min(FULL_CONFIDENCE),
                Some(_) => known.confidence.saturating_sub(1),
                None => known.confidence,
            };
            for heuristic in [CS, PR, PP] {
                if let Some(vote) = votes[heuristic] {
                    self.heuristics.rates[vote.parameter][heuristic].record(vote.file == next);
                }
            }
            let length = self.heuristics.options.history;
            if known.entries.len() == known.entries.capacity() {
                known.entries.grow(length.min(known.entries.len() * 3));
            }
            push_front(&mut known.entries, entry, length);
        });
    }

    fn predict(&self, context: Context<'_>) -> Prediction {
        let Some(known) = self.table.get(self.scope.key(context)) else {
            return Prediction::default();
        };
        let votes = self.heuristics.votes(&known.entries, before(context));
        let Some(vote) = heaviest(&votes) else { return Prediction::default() };
        let doubted = self.heuristics.options.confidence && known.confidence < FULL_CONFIDENCE / 2;
        let assurance = Some(if doubted { 0.0 } else { vote.weight });
        Prediction { assurance, ..Prediction::of(vote.file, vote.weight) }
    }

    fn footprint(&self) -> usize {
        self.table.footprint()
    }
}
