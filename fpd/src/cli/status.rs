//! `fpd status`: whether the daemon helps, and what it costs.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use super::names;
use super::table::{count, percent, reasons, table};
use super::target::SocketArgs;
use crate::daemon::metrics;
use crate::daemon::socket::client;
use crate::daemon::socket::protocol::Request;
use crate::daemon::status::Status;
use crate::text::size;

const SHOWN_PROGRAMS: usize = 10;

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
}

pub fn run(args: Args) -> Result<ExitCode> {
    let status: Status = client::ask(&args.socket.path(), &Request::Status)?;
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string(&status)?)?;
    } else if args.prometheus {
        out.write_all(metrics::text(&status)?.as_bytes())?;
    } else {
        summary(&status, &mut out)?;
        tables(&status, &mut out)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn summary(status: &Status, out: &mut impl Write) -> io::Result<()> {
    let mut line = |label: &str, text: String| {
        if text.is_empty() { Ok(()) } else { writeln!(out, "{label:<12}{text}") }
    };
    let state = match (&status.paused, &status.yielding) {
        (Some(reason), _) => format!("paused: {reason}"),
        (_, Some(reason)) => format!("yielding: {reason}"),
        _ if status.dry_run => "dry run: predicting, but reading nothing".into(),
        _ => "prefetching".into(),
    };
    let Status { version, pid, policy, scope, open_hook, page_hook, model, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    line("State", format!("{state} (fpd {version}, pid {pid}, up {uptime}, policy {policy})"))?;
    status.problems.iter().try_for_each(|problem| line("Problem", problem.clone()))?;
    line("Tracing", format!("{scope}; opens by {open_hook}, pages by {page_hook}"))?;
    if !status.probes.is_empty() {
        let percent = status.awake_share * 100.0;
        line("Probes", format!("{} (awake {percent:.1}% of the time)", status.probes))?;
    }
    line(
        "Events",
        format!("{}, {} lost", indicatif::HumanCount(status.events), status.lost_events),
    )?;
    let (all, useful, wasted) = (status.prefetched_bytes, status.useful_bytes, status.wasted_bytes);
    let share = |bytes| format!("{} ({})", size(bytes), percent(bytes, all));
    let waiting = size(all.saturating_sub(useful).saturating_sub(wasted));
    line(
        "Prefetched",
        format!(
            "{}: used {}, wasted {}, waiting {waiting}",
            size(all),
            share(useful),
            share(wasted)
        ),
    )?;
    line("Skipped", reasons(status.skipped.iter().map(|(reason, &count)| (reason, count))))?;
    line(
        "Idle time",
        format!("{}; {} warmed ahead of launches", status.idle, size(status.warmed_bytes)),
    )?;
    let known =
        [count(model.programs, "program"), count(model.runs, "run"), count(model.files, "path")]
            .join(", ");
    line("Model", format!("{known} in {}", size(model.bytes)))?;
    let load = 100.0 * status.cpu_seconds / status.uptime_seconds.max(1) as f64;
    line(
        "Cost",
        format!(
            "{:.1} s of CPU ({load:.2}% of a core), {} resident",
            status.cpu_seconds,
            size(status.resident_bytes)
        ),
    )
}

fn tables(status: &Status, out: &mut impl Write) -> io::Result<()> {
    let predictors = status.predictors.iter().map(|each| {
        vec![
            each.spec.clone(),
            each.predictions.to_string(),
            percent(each.correct, each.predictions),
            each.wins.to_string(),
        ]
    });
    let vote = vec![
        "(the vote)".into(),
        status.predictions.to_string(),
        percent(status.correct_predictions, status.predictions),
        String::new(),
    ];
    writeln!(
        out,
        "\n{}",
        table(&["Predictor", ">Predictions", ">Correct", ">Votes won"], predictors.chain([vote]))
    )?;
    if status.programs.is_empty() {
        return Ok(());
    }
    let programs = status.programs.iter().take(SHOWN_PROGRAMS).map(|each| {
        let bytes = [each.prefetched_bytes, each.useful_bytes, each.wasted_bytes].map(size);
        let note = if each.backed_off { "backed off" } else { "" };
        [each.program.clone(), names::user(each.uid)]
            .into_iter()
            .chain(bytes)
            .chain([note.into()])
            .collect()
    });
    writeln!(
        out,
        "\n{}",
        table(&["Program", "User", ">Prefetched", ">Used", ">Wasted", ""], programs)
    )
}
