//! `fpd status`: whether the daemon helps, and what it costs.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use indicatif::HumanCount;

use super::names;
use super::table::{count, percent, reasons, seconds, table};
use super::target::SocketArgs;
use crate::daemon::output::metrics;
use crate::daemon::output::status::{DiskStatus, Savings, Status, StoppedMount};
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::text::size;

const SHOWN_JOBS: usize = 10;
const JOB_WIDTH: usize = 26;
/// Before this, a share of the time mostly shows the daemon's start.
const SETTLED_AFTER: Duration = Duration::from_secs(600);

/// Show whether the daemon helps, and what it costs
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: SocketArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// Also show how often each predictor was right
    #[arg(long)]
    predictors: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let status: Status = client::ask(&args.socket.path(), &Request::Status)?;
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string(&status)?)?;
    } else if args.prometheus {
        out.write_all(metrics::text(&status)?.as_bytes())?;
    } else {
        for (label, text) in [benefit(&status), health(&status), cost(&status)].concat() {
            writeln!(out, "{label:<12}{text}")?;
        }
        if !status.jobs.is_empty() {
            writeln!(out, "\n{}", jobs(&status))?;
        }
        if args.predictors {
            writeln!(out, "\n{}", predictors(&status))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A label and its text.
type Line = (&'static str, String);

fn benefit(status: &Status) -> Vec<Line> {
    let helped = |Savings { launches_helped, saved_seconds }| {
        let launches = if launches_helped == 1 { "launch" } else { "launches" };
        let launches = format!("{} {launches}", HumanCount(launches_helped));
        format!("{launches}, saving an estimated {}", seconds(saved_seconds))
    };
    let all = status.bytes.prefetched;
    let share = |bytes| format!("{} ({})", size(bytes), percent(bytes, all));
    let mut lines = vec![
        ("Helped", format!("{} since the daemon started", helped(status.savings))),
        ("", format!("{} in the life of the model", helped(status.lifetime))),
        ("Waited", waiting(status)),
        (
            "Prefetched",
            format!(
                "{}: used {}, wasted {}",
                size(all),
                share(status.bytes.useful),
                share(status.bytes.wasted)
            ),
        ),
    ];
    let judged = [status.bytes.useful, status.bytes.wasted, status.bytes.unobserved];
    let pending = judged.into_iter().fold(all, u64::saturating_sub);
    let rest = [("not observed", status.bytes.unobserved), ("waiting", pending)];
    let rest = rest.iter().filter(|(_, bytes)| *bytes > 0);
    let rest: Vec<String> = rest.map(|(name, bytes)| format!("{name} {}", share(*bytes))).collect();
    if !rest.is_empty() {
        lines.push(("", rest.join(", ")));
    }
    lines.extend(status.sources.iter().map(|it| {
        let used = percent(it.bytes.useful, it.bytes.prefetched);
        ("", format!("by {}: {}, used {used}", it.source, size(it.bytes.prefetched)))
    }));
    lines
}

fn waiting(status: &Status) -> String {
    let (waited, lost) = (status.waiting.waited_seconds, status.waiting.lost_seconds);
    let mut text = format!(
        "{} for storage, an estimated {} of it because of fpd",
        seconds(waited),
        seconds(lost)
    );
    let unhelped = reasons(status.unhelped.iter().map(|(reason, &count)| (reason, count)));
    if !unhelped.is_empty() {
        text += &format!("; launches not helped: {unhelped}");
    }
    text
}

fn disk(DiskStatus { disk, record, .. }: &DiskStatus) -> Line {
    let mut text = format!("{disk}: {:.2} ms for a read", 1000.0 * record.latency_seconds);
    if record.bytes_per_second > 0.0 {
        text += &format!(", {}/s seen", size(record.bytes_per_second as u64));
    }
    if record.requests_per_second > 0.0 {
        text += &format!(", about {:.0} small reads a second", record.requests_per_second);
    }
    ("Disk", text)
}

fn health(status: &Status) -> Vec<Line> {
    let state = match (&status.paused, &status.yielding) {
        (Some(reason), _) => format!("paused: {reason}"),
        (_, Some(reason)) => format!("yielding: {reason}"),
        _ if status.dry_run => "dry run: predicting, but reading nothing".into(),
        _ => "prefetching".into(),
    };
    let Status { version, pid, policy, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let mut lines = vec![(
        "State",
        format!("{state} (fpd {version}, pid {pid}, up {uptime}, policy {policy})"),
    )];
    lines.extend(status.problems.iter().map(|problem| ("Problem", problem.clone())));
    for StoppedMount { mount, reason } in &status.stopped_mounts {
        lines.push(("No gain", format!("on {}: {reason}", mount.as_deref().unwrap_or("a mount"))));
    }
    lines.extend(status.disks.iter().map(disk));
    let skipped = reasons(status.skipped.iter().map(|(reason, &count)| (reason, count)));
    if !skipped.is_empty() {
        lines.push(("Skipped", skipped));
    }
    let warmed = size(status.warmed_bytes);
    lines.push(("Idle time", format!("{}; {warmed} warmed ahead of launches", status.idle)));
    lines
}

fn cost(status: &Status) -> Vec<Line> {
    let Status { scope, open_hook, page_hook, model, .. } = status;
    let mut lines =
        vec![("Tracing", format!("{scope}; opens by {open_hook}, pages by {page_hook}"))];
    let has_settled = status.uptime_seconds >= SETTLED_AFTER.as_secs();
    let mut probes = status.probes.clone();
    let mut cpu = format!("{:.1} s of CPU", status.cpu_seconds);
    if has_settled {
        probes += &format!(" (awake {:.1}% of the time)", 100.0 * status.awake_share);
        cpu += &format!(
            " ({:.2}% of a core)",
            100.0 * status.cpu_seconds / status.uptime_seconds as f64
        );
    }
    if !status.probes.is_empty() {
        lines.push(("Probes", probes));
    }
    let known =
        [count(model.programs, "program"), count(model.runs, "job"), count(model.files, "path")];
    lines.extend([
        ("Events", format!("{}, {} lost", HumanCount(status.events), status.lost_events)),
        ("Model", format!("{} in {}", known.join(", "), size(model.bytes))),
        ("Cost", format!("{cpu}, {} resident", size(status.resident_bytes))),
    ]);
    lines
}

fn jobs(status: &Status) -> String {
    let shown =
        status.jobs.iter().enumerate().filter(|(at, job)| *at < SHOWN_JOBS || job.backed_off);
    let rows = shown.map(|(_, job)| {
        vec![
            names::job(
                &console::truncate_str(&job.job, JOB_WIDTH, "…"),
                job.unit.as_deref(),
                job.names.as_ref(),
            ),
            names::user(job.uid),
            job.savings.launches_helped.to_string(),
            seconds(job.savings.saved_seconds),
            job.lifetime.launches_helped.to_string(),
            seconds(job.lifetime.saved_seconds),
            if job.backed_off {
                "backed off".into()
            } else {
                percent(job.bytes.wasted, job.bytes.prefetched)
            },
        ]
    });
    table(&["Job", "User", ">Helped", ">Saved", ">Ever", ">Ever saved", ">Wasted"], rows)
}

fn predictors(status: &Status) -> String {
    let row = |name: &str, predictions: u64, correct, wins| {
        vec![name.into(), predictions.to_string(), percent(correct, predictions), wins]
    };
    let each = status.predictors.iter();
    let each = each.map(|it| row(&it.spec, it.predictions, it.correct, it.wins.to_string()));
    let vote = row("(the vote)", status.predictions, status.correct_predictions, String::new());
    table(&["Predictor", ">Predictions", ">Correct", ">Votes won"], each.chain([vote]))
}
