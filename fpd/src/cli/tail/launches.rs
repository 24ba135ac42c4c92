//! One line for each launch that got help, or needed it.

use console::{Style, style};

use super::cells::{self, Cells};
use crate::cli::names;
use crate::cli::table::{percent, seconds};
use crate::daemon::output::report::{LaunchReport, Report, What};
use crate::text::size;

/// The columns of all but the job, with the spaces between.
const FIXED: usize = 8 + 8 + 7 + 7 + 10 + 5 + 7 + 7;
const NARROWEST_JOB: usize = 10;
const WIDEST_JOB: usize = 48;
/// From this width on there is room for a remark after the figures.
const WITH_REMARKS: usize = FIXED + WIDEST_JOB + 24;
/// A smaller loss, in seconds, is within the error of the estimate.
const LEAST_LOSS: f64 = 0.02;

pub fn header(cells: &Cells) -> String {
    let figures = figures("READ AHEAD", "USED", "SAVED");
    style(row(cells, ["TIME", "JOB", "USER", "TOOK", "WAITED"], &Style::new(), &figures))
        .bold()
        .to_string()
}

pub fn line(cells: &mut Cells, report: &Report) -> Option<String> {
    let launch = match &report.what {
        What::Launch(launch) => launch,
        What::Dropped { lines } => return Some(cells::dropped(*lines)),
        _ => return None,
    };
    let time = cells.time(report.ts, "%H:%M:%S");
    let user = cells.user(report.uid);
    let (took, waited) = (seconds(launch.seconds), seconds(launch.waited_seconds));
    let has_room = cells.columns().is_none_or(|columns| columns >= WITH_REMARKS);
    let result = result(launch, has_room);
    let job = names::job(&launch.job, report.unit.as_deref(), report.names.as_ref());
    Some(row(cells, [&time, &job, &user, &took, &waited], &Style::new().bold(), &result))
}

fn result(launch: &LaunchReport, with_remark: bool) -> String {
    let reason = launch.reason.as_ref().or(launch.skipped.as_ref()).map(|it| in_words(it));
    // A daemon of an earlier release does not say whether it helped.
    let has_saved = launch.helped || launch.reason.is_none() && launch.saved_seconds > 0.0;
    if !has_saved && (reason.is_some() || launch.bytes.prefetched == 0) {
        let reason = reason.unwrap_or_else(|| in_words("unknown"));
        let text = match launch.lost_seconds {
            LEAST_LOSS.. => format!("{} lost: {reason}", seconds(launch.lost_seconds)),
            _ => format!("no help: {reason}"),
        };
        return style(text).yellow().to_string();
    }
    let at_most = launch.bytes.useful.saturating_add(launch.bytes.unobserved);
    let is_exact = launch.bytes.unobserved <= launch.bytes.prefetched / 100;
    let used =
        format!("{}{}", if is_exact { "" } else { "≤" }, percent(at_most, launch.bytes.prefetched));
    let figures = figures(&size(launch.bytes.prefetched), &used, &seconds(launch.saved_seconds));
    match reason.filter(|_| with_remark) {
        Some(reason) => format!("{figures}  {}", style(format!("waited: {reason}")).yellow()),
        None => figures,
    }
}

fn in_words(reason: &str) -> String {
    match reason {
        "unknown" => "still learning".into(),
        "other_folder" => "known in another folder".into(),
        "disk_at_cap" => "disk at its cap".into(),
        "filesystem" => "filesystem refused".into(),
        "exec" => "before its exec".into(),
        _ => reason.replace('_', " "),
    }
}

fn figures(read: &str, used: &str, saved: &str) -> String {
    format!("{read:>10} {used:>5} {saved:>7}")
}

fn row(
    cells: &Cells,
    [time, job, user, took, waited]: [&str; 5],
    job_look: &Style,
    rest: &str,
) -> String {
    let room = cells.columns().map_or(WIDEST_JOB, |columns| columns.saturating_sub(FIXED));
    let job = cells.name(job, room.clamp(NARROWEST_JOB, WIDEST_JOB), job_look);
    let user = cells.name(user, 8, &Style::new());
    format!("{time:<8} {job} {user} {took:>7} {waited:>7} {rest}")
}
