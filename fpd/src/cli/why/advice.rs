//! What a user could change, from the kinds of wait that took a launch's time.

use foldhash::HashMap;

use super::report::{FileRow, Report, Total, percent};
use crate::cli::table::{count, seconds};
use crate::text::size;
use crate::trace::Cause;

/// Waiting for less of a launch than this is lost in the spread between two runs.
const LEAST_SHARE_OF_LAUNCH: f64 = 0.05;
/// A kind of wait gets advice from this share of the waiting on. So at most five kinds do.
const LEAST_SHARE_OF_WAITING: f64 = 0.2;
/// From here on a file takes several of the kernel's readahead windows, of 128 KiB by default.
const LARGE_FILE: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Names,
    SmallFiles,
    LargeFiles,
    MappedFiles,
    /// The thread had nothing read into the page cache.
    OthersReads,
    /// fpd had asked for the file.
    LatePrefetches,
}

impl Kind {
    const ALL: [Self; 6] = [
        Self::Names,
        Self::SmallFiles,
        Self::LargeFiles,
        Self::MappedFiles,
        Self::OthersReads,
        Self::LatePrefetches,
    ];

    fn of(file: &FileRow) -> Self {
        match file.cause {
            _ if file.prefetched => Self::LatePrefetches,
            Cause::Lookup | Cause::List => Self::Names,
            Cause::Fault | Cause::Exec => Self::MappedFiles,
            Cause::Read if file.total.read_bytes == 0 => Self::OthersReads,
            Cause::Read if file.total.read_bytes < LARGE_FILE => Self::SmallFiles,
            Cause::Read => Self::LargeFiles,
        }
    }

    /// Follows "40% of the waiting is".
    fn advice(self, files: usize, total: Total) -> String {
        let each = seconds(total.waited_seconds / total.waits as f64);
        let bytes = size(total.read_bytes);
        match self {
            Self::Names => format!(
                "for finding {}, at {each} a wait.\n\
                 Shorten its search paths, or pack its files into an archive.",
                count(files, "name")
            ),
            Self::SmallFiles => format!(
                "for {}, at {each} a wait.\n\
                 Load fewer at the start, pack them into one file, or use a disk of lower latency.",
                count(files, "small file")
            ),
            Self::LargeFiles => format!(
                "for {bytes} of {}, which came at {}/s.\n\
                 If the disk can do more, raise its read_ahead_kb or read several parts at once.\n\
                 If not, only a faster disk or less data helps.",
                count(files, "large file"),
                size((total.read_bytes as f64 / total.waited_seconds) as u64)
            ),
            Self::MappedFiles => format!(
                "for {bytes} of {}, fetched in {} as they were used.\n\
                 Raise the disk's read_ahead_kb, or map data that is used whole with MAP_POPULATE.",
                count(files, "mapped file"),
                count(total.waits, "piece")
            ),
            Self::OthersReads => format!(
                "for {} that it read past the page cache, or that were already being read.\n\
                 Reading ahead cannot help with direct I/O: turn that off for the start.",
                count(files, "file")
            ),
            Self::LatePrefetches => format!(
                "for {} that fpd read ahead too late or only in part.\n\
                 `fpd tail` says whether the disk was at its limit. `fpd warm` reads them before the launch.",
                count(files, "file")
            ),
        }
    }
}

/// Paragraphs, the weightiest first.
pub fn advise(report: &Report) -> Vec<String> {
    let waited = report.waited_seconds;
    if waited <= report.seconds * LEAST_SHARE_OF_LAUNCH {
        return vec![
            "Storage hardly held it up. If its files were cached, `fpd try` times a cold launch."
                .into(),
        ];
    }
    let mut kinds = Kind::ALL.map(|kind| {
        let files = report.files.iter().filter(|file| Kind::of(file) == kind);
        (kind, files.clone().count(), files.map(|it| it.total).fold(Total::default(), Total::plus))
    });
    kinds.sort_by(|a, b| b.2.waited_seconds.total_cmp(&a.2.waited_seconds));
    let of_waiting = |part| format!("{} of the waiting is", percent(part, waited));
    let mut advice: Vec<String> = kinds
        .into_iter()
        .filter(|(_, _, total)| total.waited_seconds >= waited * LEAST_SHARE_OF_WAITING)
        .map(|(kind, files, it)| {
            format!("{} {}", of_waiting(it.waited_seconds), kind.advice(files, it))
        })
        .collect();
    if let Some((folder, part)) = main_folder(report) {
        advice.push(format!("{} under {folder}.", of_waiting(part)));
    }
    if report.prefetched_bytes == 0 {
        advice.push(
            "fpd can read such files before they are needed: `fpd try` shows the gain.".into(),
        );
    }
    advice
}

/// The deepest folder with over half of the waiting, unless one file has that much.
fn main_folder(report: &Report) -> Option<(&str, f64)> {
    let is_most = |part: f64| part > report.waited_seconds / 2.0;
    if is_most(report.files.first()?.total.waited_seconds) {
        return None;
    }
    let mut folders = HashMap::<&str, f64>::default();
    for file in &report.files {
        for (end, _) in file.path.match_indices('/').filter(|&(end, _)| end > 0) {
            *folders.entry(&file.path[..end]).or_default() += file.total.waited_seconds;
        }
    }
    folders.into_iter().filter(|&(_, part)| is_most(part)).max_by_key(|(folder, _)| folder.len())
}
