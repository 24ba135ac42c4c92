//! The result of `fpd why`, as JSON and as text.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use foldhash::HashSet;
use serde::{Serialize, Serializer};

use super::advice::advise;
use super::launches::{self, Launch, Span};
use crate::cli::table::{count, seconds, table};
use crate::engine::Source;
use crate::text::{escape, size};
use crate::trace::{Cause, PAGE};

const SHOWN_FILES: usize = 10;

#[derive(Serialize)]
pub struct Report {
    pub program: String,
    pub pid: u32,
    pub seconds: f64,
    /// The CPU time of all its threads. None if a recording does not tell.
    pub cpu_seconds: Option<f64>,
    /// The time in which at least one thread waited for storage.
    pub waited_seconds: f64,
    pub prefetched_bytes: u64,
    /// The part of them that no job had asked for.
    pub guessed_bytes: u64,
    /// Longest wait first, as are the files.
    pub causes: Vec<CauseRow>,
    pub files: Vec<FileRow>,
    pub advice: Vec<String>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Total {
    pub waited_seconds: f64,
    pub waits: u64,
    /// What the waiting threads had read from storage.
    pub read_bytes: u64,
}

#[derive(Serialize)]
pub struct CauseRow {
    #[serde(serialize_with = "by_name")]
    pub cause: Cause,
    #[serde(flatten)]
    pub total: Total,
}

#[derive(Serialize)]
pub struct FileRow {
    /// Empty for the waits whose file is not known.
    pub path: String,
    /// The one that took longest.
    #[serde(serialize_with = "by_name")]
    pub cause: Cause,
    #[serde(flatten)]
    pub total: Total,
    /// Whether fpd read any of it ahead.
    pub prefetched: bool,
}

fn by_name<S: Serializer>(cause: &Cause, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(cause.name())
}

impl Total {
    fn of(wait: &Span, share: f64) -> Self {
        Self { waited_seconds: share, waits: 1, read_bytes: u64::from(wait.missed_pages) * PAGE }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            waited_seconds: self.waited_seconds + other.waited_seconds,
            waits: self.waits + other.waits,
            read_bytes: self.read_bytes.saturating_add(other.read_bytes),
        }
    }
}

#[derive(Default)]
struct ByCause(BTreeMap<Cause, Total>);

impl ByCause {
    fn add(&mut self, cause: Cause, total: Total) {
        let sum = self.0.entry(cause).or_default();
        *sum = sum.plus(total);
    }

    fn total(&self) -> Total {
        self.0.values().copied().fold(Total::default(), Total::plus)
    }

    fn longest_first(&self) -> Vec<CauseRow> {
        let mut rows =
            Vec::from_iter(self.0.iter().map(|(&cause, &total)| CauseRow { cause, total }));
        rows.sort_by(|a, b| b.total.waited_seconds.total_cmp(&a.total.waited_seconds));
        rows
    }
}

impl Report {
    pub fn of(launch: &Launch, cpu: Option<Duration>) -> Self {
        let mut all = ByCause::default();
        let mut by_file = BTreeMap::<&[u8], ByCause>::new();
        for (wait, share) in launch.waits.iter().zip(launch.shares()) {
            all.add(wait.cause, Total::of(wait, share));
            by_file.entry(&wait.path).or_default().add(wait.cause, Total::of(wait, share));
        }
        let prefetched: HashSet<&[u8]> = launch.prefetches.iter().map(|it| &*it.path).collect();
        let row = |(path, causes): (&[u8], ByCause)| {
            Some(FileRow {
                path: escape(path),
                cause: causes.longest_first().first()?.cause,
                total: causes.total(),
                prefetched: prefetched.contains(path),
            })
        };
        let mut files: Vec<FileRow> = by_file.into_iter().filter_map(row).collect();
        files.sort_by(|a, b| b.total.waited_seconds.total_cmp(&a.total.waited_seconds));
        let first = launch.processes.first();
        let mut report = Self {
            program: first.map(|it| escape(&it.program)).unwrap_or_default(),
            pid: first.map_or(0, |it| it.pid),
            seconds: launches::seconds(launch.end - launch.start),
            cpu_seconds: cpu.map(|cpu| cpu.as_secs_f64()),
            waited_seconds: all.total().waited_seconds,
            guessed_bytes: launch
                .prefetches
                .iter()
                .filter(|it| *it.source == *Source::Guess.name())
                .fold(0, |sum, it| sum.saturating_add(it.bytes)),
            prefetched_bytes: launch
                .prefetches
                .iter()
                .fold(0, |sum, it| sum.saturating_add(it.bytes)),
            causes: all.longest_first(),
            files,
            advice: Vec::new(),
        };
        report.advice = advise(&report);
        report
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let Self { program, waited_seconds, .. } = self;
        let (took, waited) = (seconds(self.seconds), seconds(*waited_seconds));
        let share = percent(*waited_seconds, self.seconds);
        write!(out, "{program} took {took}, and waited for storage for {waited} ({share}).")?;
        if let Some(cpu) = self.cpu_seconds {
            write!(out, " It used {} of CPU time.", seconds(cpu))?;
        }
        if self.prefetched_bytes > 0 {
            write!(out, " fpd read {} ahead.", size(self.prefetched_bytes))?;
        }
        if self.guessed_bytes > 0 {
            write!(out, " Of that, it guessed {}.", size(self.guessed_bytes))?;
        }
        writeln!(out)?;
        if !self.files.is_empty() {
            self.print_tables(out)?;
        }
        self.advice.iter().try_for_each(|advice| writeln!(out, "\n{advice}"))
    }

    fn print_tables(&self, out: &mut impl Write) -> io::Result<()> {
        let row = |total: Total, cause: Cause, text: &str| {
            vec![
                seconds(total.waited_seconds),
                percent(total.waited_seconds, self.waited_seconds),
                total.waits.to_string(),
                size(total.read_bytes),
                cause.name().into(),
                text.into(),
            ]
        };
        let header = |last| [">waited", ">share", ">waits", ">read", "cause", last];
        let causes = self.causes.iter().map(|it| row(it.total, it.cause, meaning(it.cause)));
        writeln!(out, "\n{}", table(&header(""), causes))?;
        let (shown, rest) = self.files.split_at(self.files.len().min(SHOWN_FILES));
        let files = shown.iter().map(|file| {
            row(
                file.total,
                file.cause,
                if file.path.is_empty() { "(not known)" } else { &file.path },
            )
        });
        writeln!(out, "\n{}", table(&header("file"), files))?;
        if !rest.is_empty() {
            let waited = seconds(rest.iter().map(|file| file.total.waited_seconds).sum());
            writeln!(
                out,
                "and {waited} for {}, which --json lists",
                count(rest.len(), "other file")
            )?;
        }
        Ok(())
    }
}

fn meaning(cause: Cause) -> &'static str {
    match cause {
        Cause::Lookup => "finding and opening files",
        Cause::List => "listing folders",
        Cause::Read => "reading files",
        Cause::Fault => "using pages of mapped files",
        Cause::Exec => "starting programs",
    }
}

pub fn percent(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.0}%", 100.0 * part / whole) } else { "-".into() }
}
