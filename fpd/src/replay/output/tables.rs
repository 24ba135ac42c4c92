//! A report as tables for people, which the terminal and the page both show.

use crate::replay::ratio::ratio;
use crate::replay::report::{Report, Score};
use crate::replay::studies::{CACHE_SIZES, CacheRow, ListRow, ProgramRow, SuccessorRow};
use crate::replay::{Scoring, Study};
use crate::text;

/// Tables show the busiest programs. JSON and CSV have them all.
const PROGRAMS: usize = 20;

pub struct Table {
    /// None for the predictors' own tables.
    pub study: Option<Study>,
    pub title: String,
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<H: ToString>(
        study: Option<Study>,
        title: &str,
        header: &[H],
        rows: impl Iterator<Item = Vec<String>>,
    ) -> Self {
        Self {
            study,
            title: title.into(),
            header: header.iter().map(H::to_string).collect(),
            rows: rows.collect(),
        }
    }
}

pub fn percent(share: impl Into<Option<f64>>) -> String {
    share.into().map_or("-".into(), |share| format!("{:.1}%", share * 100.0))
}

pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

fn counted(number: u64, noun: &str, plural: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { plural })
}

fn row(label: impl ToString, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    [label.to_string()].into_iter().chain(cells).collect()
}

/// What was replayed and how, and the predictor that suits it.
pub fn summary(report: &Report) -> Vec<String> {
    let trace = &report.trace;
    let scoring = match report.score {
        Scoring::Process => "the same process's next reference",
        Scoring::System => "the next reference of any process",
    };
    let mut lines = vec![
        format!(
            "{} ({}): {} to {} by {}",
            text::escape(trace.name.as_bytes()),
            trace.format,
            counted(trace.references, "reference", "s"),
            counted(trace.files, "file", "s"),
            counted(trace.processes, "process", "es")
        ),
        format!("Predictions are scored against {scoring}, at α = {}.", report.alpha),
        format!(
            "{} of the references are a file's first, which nothing can predict.",
            percent(ratio(trace.files, trace.references))
        ),
    ];
    let single =
        report.predictors.iter().filter(|score| score.files_predicted == score.predictions);
    if let Some(best) =
        single.min_by(|a, b| a.effective_miss_ratio.total_cmp(&b.effective_miss_ratio))
        && report.predictors.len() > 1
        && best.correct > 0
    {
        let share = percent(ratio(best.correct, best.references));
        lines.push(format!(
            "Best with one file at a time: {}, right on {share} of the references.",
            best.spec
        ));
    }
    lines
}

pub fn all(report: &Report) -> Vec<Table> {
    let mut tables = vec![
        scores(None, "Accuracy, and effective miss ratio by α", &report.predictors),
        counts(&report.predictors),
    ];
    tables.extend(report.cache.as_deref().map(cache).into_iter().flatten());
    tables.extend(report.successors.as_deref().map(successors));
    tables.extend(report.lists.as_deref().map(lists));
    tables.extend(report.sweeps.as_deref().map(|rows| scores(Some(Study::Sweeps), "Sweeps", rows)));
    tables.extend(report.programs.as_deref().map(programs));
    tables
}

fn scores(study: Option<Study>, title: &str, scores: &[Score]) -> Table {
    let header = [
        "predictor",
        "coverage",
        "specific",
        "general",
        "additive",
        "files/ref",
        "miss α=0",
        "α=0.5",
        "α=1",
    ];
    let rows = scores.iter().map(|score| {
        let shares = [
            Some(score.coverage),
            score.specific_accuracy,
            Some(score.general_accuracy),
            Some(score.additive_accuracy),
        ];
        let files = format!("{:.2}", score.files_per_event);
        let misses = score.miss_ratios().map(|ratio| format!("{ratio:.3}"));
        row(&score.spec, shares.map(percent).into_iter().chain([files]).chain(misses))
    });
    Table::new(study, title, &header, rows)
}

fn counts(scores: &[Score]) -> Table {
    let header = [
        "predictor",
        "predictions",
        "vs ls",
        "correct",
        "vs ls",
        "incorrect",
        "vs ls",
        "missed",
        "vs ls",
    ];
    let rows = scores.iter().map(|score| {
        let pairs = [
            (score.predictions, score.predictions_vs_ls),
            (score.correct, score.correct_vs_ls),
            (score.incorrect, score.incorrect_vs_ls),
            (score.references - score.correct, score.misses_vs_ls),
        ];
        row(
            &score.spec,
            pairs.into_iter().flat_map(|(number, share)| [count(number), percent(share)]),
        )
    });
    Table::new(None, "Counts, and as a share of Last Successor's", &header, rows)
}

fn cache(rows: &[CacheRow]) -> [Table; 2] {
    let header = row("cache size", CACHE_SIZES.map(|size| size.to_string()));
    let by_predictor = |cell: fn(&CacheRow) -> String| {
        rows.chunks(CACHE_SIZES.len()).map(move |rows| row(&rows[0].spec, rows.iter().map(cell)))
    };
    let plain = row(
        "LRU alone",
        rows.iter().take(CACHE_SIZES.len()).map(|row| percent(row.plain_hit_ratio)),
    );
    let ratios = [plain].into_iter().chain(by_predictor(|row| percent(row.hit_ratio)));
    let sizes = by_predictor(|row| count(row.matching_size as u64));
    [
        Table::new(
            Some(Study::Cache),
            "Hit ratio of an LRU cache of files, with each prediction inserted",
            &header,
            ratios,
        ),
        Table::new(
            Some(Study::Cache),
            "The smallest plain LRU cache that hits as often",
            &header,
            sizes,
        ),
    ]
}

fn successors(rows: &[SuccessorRow]) -> Table {
    let header = ["at most", "successors", "successors per program and user", "programs"];
    let rows = rows.iter().map(|r| {
        row(r.at_most, [r.successors, r.successors_per_program_and_user, r.programs].map(percent))
    });
    Table::new(
        Some(Study::Successors),
        "Share of files by their number of distinct successors and programs",
        &header,
        rows,
    )
}

fn lists(rows: &[ListRow]) -> Table {
    let rows =
        rows.iter().map(|r| row(r.length, [r.lru, r.lfu, r.r#static, r.optimal].map(percent)));
    Table::new(
        Some(Study::Lists),
        "Miss rate of successor lists",
        &["length", "LRU", "LFU", "static", "optimal"],
        rows,
    )
}

fn programs(rows: &[ProgramRow]) -> Table {
    let programs = || rows.chunk_by(|a, b| a.program == b.program);
    let specs = programs().take(1).flatten().map(|row| row.spec.clone());
    let header = row("program", ["references".into()].into_iter().chain(specs));
    let rows = programs().take(PROGRAMS).map(|rows| {
        let shares = rows.iter().map(|row| percent(ratio(row.correct, row.references)));
        row(
            rows[0].program.as_deref().unwrap_or("(unknown)"),
            [count(rows[0].references)].into_iter().chain(shares),
        )
    });
    let total = programs().count();
    let title = format!(
        "Share of references predicted, for the busiest {} of {total} programs",
        total.min(PROGRAMS)
    );
    Table::new(Some(Study::Programs), &title, &header, rows)
}
