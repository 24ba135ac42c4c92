//! The papers' kinds of plot.

use anyhow::Result;

use super::plot::{Axis, Chart, Series, bars, lines};
use crate::replay::Study;
use crate::replay::report::{Report, Score};
use crate::replay::scorer::ALPHAS;
use crate::replay::studies::{CACHE_SIZES, CacheRow, ListRow, SuccessorRow, Sweep};

const MISS_RATIO: &str = "effective miss ratio";
const BY_ALPHA: [&str; 3] = ["α = 0", "α = 0.5", "α = 1"];

/// The charts of a study, or without one those of the predictors.
pub fn of(report: &Report, study: Option<Study>) -> Result<Vec<Chart>> {
    match study {
        None => vec![accuracy(&report.predictors), miss_ratios(&report.predictors)],
        Some(Study::Cache) => report.cache.as_deref().map(cache).into_iter().collect(),
        Some(Study::Successors) => {
            report.successors.as_deref().map(successors).into_iter().collect()
        }
        Some(Study::Lists) => report.lists.as_deref().map(lists).into_iter().collect(),
        Some(Study::Sweeps) => report
            .sweeps
            .as_deref()
            .map(|rows| sweeps(rows, &report.predictors))
            .unwrap_or_default(),
        Some(Study::Programs) => Vec::new(),
    }
    .into_iter()
    .collect()
}

fn series<T>(
    name: &str,
    rows: impl IntoIterator<Item = T>,
    point: impl Fn(T) -> (f64, Option<f64>),
) -> Series {
    let points = rows.into_iter().map(point).filter_map(|(x, y)| Some((x, y?)));
    Series { name: name.into(), points: points.collect() }
}

fn accuracy(scores: &[Score]) -> Result<Chart> {
    let shares = |s: &Score| {
        [s.specific_accuracy.unwrap_or(0.0), s.general_accuracy, s.coverage].map(|v| v * 100.0)
    };
    let rows: Vec<_> =
        scores.iter().map(|score| (score.spec.clone(), shares(score).into())).collect();
    bars(
        "Accuracy and coverage",
        "%",
        &["specific accuracy", "general accuracy", "coverage"],
        &rows,
    )
}

fn miss_ratios(scores: &[Score]) -> Result<Chart> {
    let line = |score: &Score| Series {
        name: score.spec.clone(),
        points: ALPHAS.into_iter().zip(score.miss_ratios()).collect(),
    };
    let x = Axis::Linear("α, the cost of a wrong prediction");
    lines("Effective miss ratio by α", x, MISS_RATIO, scores.iter().map(line).collect())
}

fn cache(rows: &[CacheRow]) -> Result<Chart> {
    let by_predictor = || rows.chunks(CACHE_SIZES.len());
    let mut all: Vec<_> = by_predictor()
        .map(|rows| series(&rows[0].spec, rows, |r| (r.size as f64, Some(r.hit_ratio * 100.0))))
        .collect();
    all.push(series("LRU alone", by_predictor().take(1).flatten(), |r| {
        (r.size as f64, Some(r.plain_hit_ratio * 100.0))
    }));
    lines("Hit ratio by cache size", Axis::Logarithmic("files in the cache"), "hit ratio, %", all)
}

fn successors(rows: &[SuccessorRow]) -> Result<Chart> {
    let line = |name, share: fn(&SuccessorRow) -> Option<f64>| {
        series(name, rows.iter().filter(|r| r.at_most <= 100), |r| {
            (r.at_most as f64, share(r).map(|v| v * 100.0))
        })
    };
    let all = vec![
        line("successors", |r| r.successors),
        line("successors per program and user", |r| r.successors_per_program_and_user),
        line("programs", |r| r.programs),
    ];
    lines(
        "Distinct successors and programs",
        Axis::Logarithmic("at most this many"),
        "files, %",
        all,
    )
}

fn lists(rows: &[ListRow]) -> Result<Chart> {
    let line = |name, rate: fn(&ListRow) -> Option<f64>| {
        series(name, rows, |r| (r.length as f64, rate(r).map(|v| v * 100.0)))
    };
    let all = vec![
        line("LRU", |r| r.lru),
        line("LFU", |r| r.lfu),
        line("static", |r| r.r#static),
        line("optimal", |r| r.optimal),
    ];
    lines("Miss rate of successor lists", Axis::Linear("length of the list"), "miss rate, %", all)
}

fn sweeps(rows: &[Score], predictors: &[Score]) -> Vec<Result<Chart>> {
    let of = |sweep| rows.iter().filter(move |score| score.sweep == Some(sweep));
    let adjustable = [
        ("noah:S", Sweep::NoahStability),
        ("rp:J:5", Sweep::RpJOf5),
        ("rp:J:10", Sweep::RpJOf10),
        ("rp:J:20", Sweep::RpJOf20),
    ];
    let trade =
        |score: &Score| (score.coverage * 100.0, score.specific_accuracy.map(|v| v * 100.0));
    let mut trades = Vec::from(adjustable.map(|(name, sweep)| series(name, of(sweep), trade)));
    let fixed = predictors
        .iter()
        .filter(|score| rows.iter().all(|row| row.spec != score.spec || row.spec == "composite"));
    trades.extend(fixed.map(|score| series(&score.spec, [score], trade)));

    let general = |score: &Score| (score.setting.into(), Some(score.general_accuracy * 100.0));
    let generals = adjustable.map(|(name, sweep)| series(name, of(sweep), general));
    let history = BY_ALPHA.iter().enumerate().map(|(index, name)| {
        series(name, of(Sweep::CompositeHistory), |score| {
            (score.setting.into(), Some(score.miss_ratios()[index]))
        })
    });
    let votes = of(Sweep::CompositeVotes).map(|score| {
        let name = score.spec.split_once('=').map_or("all four", |(_, votes)| votes);
        (name.to_string(), score.miss_ratios().into())
    });
    vec![
        lines(
            "Accuracy against coverage",
            Axis::Linear("coverage, %"),
            "specific accuracy, %",
            trades,
        ),
        lines(
            "General accuracy of Noah and Recent Popularity",
            Axis::Linear("S or J"),
            "general accuracy, %",
            generals.into(),
        ),
        lines(
            "The composite by history length",
            Axis::Linear("successors kept"),
            MISS_RATIO,
            history.collect(),
        ),
        bars("The composite by heuristics", MISS_RATIO, &BY_ALPHA, &votes.collect::<Vec<_>>()),
    ]
}
