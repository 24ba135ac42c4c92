//! Predictors by name, such as `pulns:2`.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use super::composite::{self, Composite};
use super::context::ContextModel;
use super::first_successor::FirstSuccessor;
use super::fmoc::{self, Fmoc};
use super::noah::Noah;
use super::recent_popularity::RecentPopularity;
use super::table::{MAX_SUCCESSORS, Scope};
use super::{Predictor, last_successor, pbs};

/// The references that a predictor is meant to learn from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    System,
    Process,
}

type Builder = Arc<dyn Fn() -> Box<dyn Predictor> + Send + Sync>;

/// The canonical spelling of a spec's arguments, and what builds its predictor.
type Parsed = Result<(String, Builder), String>;

struct Kind {
    /// The name, and after colons its arguments.
    usage: &'static str,
    title: &'static str,
    about: &'static str,
    stream: Stream,
    parse: fn(&[&str]) -> Parsed,
}

#[rustfmt::skip]
const KINDS: &[Kind] = {
    use Stream::{Process, System};
    const fn kind(usage: &'static str, title: &'static str, stream: Stream, parse: fn(&[&str]) -> Parsed, about: &'static str) -> Kind {
        Kind { usage, title, about, stream, parse }
    }
    &[
        kind("ls", "Last Successor", System, |a| plain(a, last_successor::build), "the last successor"),
        kind("fs", "First Successor", System, |a| plain(a, || Box::<FirstSuccessor>::default()), "the first successor"),
        kind("noah:S", "Noah, or Stable Successor", System, noah, "the last successor, once it has repeated S times running"),
        kind("rp:J:K", "Recent Popularity", System, recent_popularity, "the most frequent of the last K successors, if it came J times"),
        kind("pbs", "Program-Based Successors", Process, |a| plain(a, pbs::build), "every successor for this program"),
        kind("plns:N", "Program-based Last N Successors", Process, |a| plns(a, Scope::Program), "the last N distinct successors for this program"),
        kind("pulns:N", "Program- and User-based Last N Successors", Process, |a| plns(a, Scope::ProgramAndUser), "the last N distinct successors for this program and user"),
        kind("fmoc:ORDER", "Finite Multi-Order Context", System, fmoc, "the successors of the last ORDER files, by frequency"),
        kind("composite", "Composite", System, |a| composite(a, Scope::Anyone), "a vote of four heuristics; takes :history=N, :votes=cs+pr+pp+jk, :confidence=off"),
        kind("composite-pu", "Composite by program and user", Process, |a| composite(a, Scope::ProgramAndUser), "the composite's vote, kept apart for each program and user"),
        kind("context", "Context model", Process, |a| plain(a, || Box::<ContextModel>::default()), "the continuation of the best matching history"),
    ]
};

fn plain(arguments: &[&str], build: fn() -> Box<dyn Predictor>) -> Parsed {
    let [] = arguments else { return Err("it takes no arguments".into()) };
    Ok((String::new(), Arc::new(build)))
}

fn noah(arguments: &[&str]) -> Parsed {
    let s = only_number("S", arguments, 0, 1_000_000)?;
    Ok((format!(":{s}"), Arc::new(move || Box::new(Noah::new(s as u32)))))
}

fn recent_popularity(arguments: &[&str]) -> Parsed {
    let [j, k] = arguments else { return Err("it takes two numbers, J and K".into()) };
    let k = number("K", k, 1, 256)?;
    let j = number("J", j, 1, k)?;
    Ok((format!(":{j}:{k}"), Arc::new(move || Box::new(RecentPopularity::new(j, k)))))
}

fn plns(arguments: &[&str], scope: Scope) -> Parsed {
    let n = only_number("N", arguments, 1, MAX_SUCCESSORS)?;
    Ok((format!(":{n}"), Arc::new(move || super::plns::build(scope, n))))
}

fn fmoc(arguments: &[&str]) -> Parsed {
    let order = only_number("ORDER", arguments, 1, fmoc::MAX_ORDER)?;
    Ok((format!(":{order}"), Arc::new(move || Box::new(Fmoc::new(order)))))
}

fn composite(arguments: &[&str], scope: Scope) -> Parsed {
    let options = composite::Options::parse(arguments)?;
    Ok((options.to_string(), Arc::new(move || Box::new(Composite::new(scope, options)))))
}

fn only_number(name: &str, arguments: &[&str], min: usize, max: usize) -> Result<usize, String> {
    let [text] = arguments else { return Err(format!("it takes one number, {name}")) };
    number(name, text, min, max)
}

pub(super) fn number(name: &str, text: &str, min: usize, max: usize) -> Result<usize, String> {
    let value = text.parse().ok().filter(|value| (min..=max).contains(value));
    value.ok_or_else(|| format!("{name} must be a whole number from {min} to {max}"))
}

/// A predictor with its arguments.
#[derive(Clone)]
pub struct Spec {
    text: String,
    stream: Stream,
    builder: Builder,
}

impl Spec {
    /// A predictor that has learned nothing.
    pub fn build(&self) -> Box<dyn Predictor> {
        (self.builder)()
    }

    pub fn stream(&self) -> Stream {
        self.stream
    }

    /// Each predictor's spelling, its name in full, and what it predicts.
    pub fn glossary() -> impl Iterator<Item = [&'static str; 3]> {
        KINDS.iter().map(|kind| [kind.usage, kind.title, kind.about])
    }

    /// A line on each predictor, for a command's help.
    pub fn help() -> String {
        KINDS.iter().map(|kind| format!("  {:<14}{}\n", kind.usage, kind.about)).collect()
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let error = |reason| SpecError { text: text.into(), reason };
        let lower = text.trim().to_ascii_lowercase();
        let words: Vec<&str> = lower.split(':').collect();
        let kind = KINDS.iter().find(|kind| kind.usage.split(':').next() == Some(words[0]));
        let kind = kind.ok_or_else(|| error("there is none of that name".into()))?;
        let (arguments, builder) = (kind.parse)(&words[1..]).map_err(error)?;
        Ok(Self { text: format!("{}{arguments}", words[0]), stream: kind.stream, builder })
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}

impl PartialEq for Spec {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

/// Why a text names no predictor.
#[derive(Debug)]
pub struct SpecError {
    text: String,
    reason: String,
}

impl fmt::Display for SpecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usages: Vec<&str> = KINDS.iter().map(|kind| kind.usage).collect();
        let Self { text, reason } = self;
        write!(f, "bad predictor {text:?}: {reason}. The predictors are {}", usages.join(", "))
    }
}

impl std::error::Error for SpecError {}
