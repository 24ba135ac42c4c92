//! The status in Prometheus's text format. No metric names a file or a program: node_exporter
//! shows them to anyone.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::daemon::output::status::{Bytes, PredictorStatus, Status};

type Labels = Vec<(&'static str, String)>;

struct Metrics(Registry);

impl Metrics {
    fn family(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, value) in values {
            family.get_or_create(&labels).set(value);
        }
        self.0.register(name, help, family);
    }
}

pub fn text(status: &Status) -> Result<String> {
    let mut metrics = Metrics(Registry::with_prefix("fpd"));
    let model = &status.model;
    let count = |flag: bool| u64::from(flag);
    for (name, help, value) in [
        ("events_total", "Events received from the probes", status.events),
        ("lost_events_total", "Events that the probes could not report", status.lost_events),
        ("predictions_total", "Predictions that won the vote", status.predictions),
        (
            "correct_predictions_total",
            "Those that named the next reference",
            status.correct_predictions,
        ),
        (
            "prefetched_bytes_total",
            "Bytes that fpd brought into the page cache",
            status.bytes.prefetched,
        ),
        ("useful_bytes_total", "Prefetched bytes that were then used", status.bytes.useful),
        ("wasted_bytes_total", "Prefetched bytes that were not used in time", status.bytes.wasted),
        (
            "unobserved_bytes_total",
            "Prefetched bytes whose use could not be seen",
            status.bytes.unobserved,
        ),
        (
            "evicted_bytes_total",
            "Wasted bytes that were evicted before their use",
            status.evicted_bytes,
        ),
        (
            "launches_helped_total",
            "Launches that were spared a real share of their waiting",
            status.savings.launches_helped,
        ),
        (
            "lifetime_launches_helped",
            "Launches helped over the life of the model",
            status.lifetime.launches_helped,
        ),
        (
            "stopped_mounts",
            "Mounts on which prefetching gains nothing",
            status.stopped_mounts.len() as u64,
        ),
        (
            "warmed_bytes_total",
            "Bytes prefetched at boot, in idle time or by hand",
            status.warmed_bytes,
        ),
        ("model_saves_total", "Times that the model was saved", model.saves),
        ("probes_awake", "1 while opens and touches are traced", count(status.probes == "awake")),
        ("probe_wakings_total", "Times that the probes woke", status.probe_wakings),
        ("queued_requests", "Requests that are waiting or being served", status.queued),
        ("paused", "1 while memory is short", count(status.paused.is_some())),
        ("yielding", "1 while fpd leaves a disk to others", count(status.yielding.is_some())),
        ("problems", "Problems that fpd status lists", status.problems.len() as u64),
        ("bad_models", "Models in model_folders that are damaged or empty", model.bad_models),
        ("model_programs", "Programs that are known", model.programs),
        ("model_files", "Paths that are known", model.files),
        ("model_bytes", "Memory that the model takes", model.bytes),
        ("resident_bytes", "Resident memory of the daemon", status.resident_bytes),
        ("uptime_seconds", "Time since the daemon started", status.uptime_seconds),
    ] {
        metrics.0.register(name, help, ConstGauge::new(value));
    }
    for (name, help, seconds) in [
        ("cpu_seconds_total", "CPU time of the daemon", status.cpu_seconds),
        (
            "probes_awake_seconds_total",
            "Time for which the probes were awake",
            status.awake_seconds,
        ),
        (
            "saved_seconds_total",
            "Estimated waiting that launches were spared",
            status.savings.saved_seconds,
        ),
        (
            "waited_seconds_total",
            "Time for which launches waited for storage",
            status.waiting.waited_seconds,
        ),
        (
            "lost_seconds_total",
            "Estimated waiting that fpd added to launches",
            status.waiting.lost_seconds,
        ),
        (
            "lifetime_saved_seconds",
            "Estimated waiting saved over the life of the model",
            status.lifetime.saved_seconds,
        ),
    ] {
        metrics.0.register(name, help, ConstGauge::new(seconds));
    }
    let info = [
        ("version", &status.version),
        ("policy", &status.policy),
        ("open_hook", &status.open_hook),
        ("page_hook", &status.page_hook),
    ];
    metrics.family(
        "info",
        "What is running",
        [(info.map(|(key, value)| (key, value.clone())).into(), 1.0)],
    );
    let by_predictor = |pick: fn(&PredictorStatus) -> u64| {
        status
            .predictors
            .iter()
            .map(move |each| (vec![("predictor", each.spec.clone())], pick(each) as f64))
    };
    metrics.family(
        "predictor_predictions_total",
        "Predictions by predictor",
        by_predictor(|each| each.predictions),
    );
    metrics.family(
        "predictor_correct_total",
        "Correct predictions by predictor",
        by_predictor(|each| each.correct),
    );
    metrics.family(
        "predictor_wins_total",
        "Votes won by predictor",
        by_predictor(|each| each.wins),
    );
    for (name, help, counts) in [
        ("skipped_requests_total", "Requests that were not served, by reason", &status.skipped),
        (
            "unhelped_launches_total",
            "Launches that waited and were not helped, by reason",
            &status.unhelped,
        ),
    ] {
        let by_reason =
            counts.iter().map(|(reason, &count)| (vec![("reason", reason.clone())], count as f64));
        metrics.family(name, help, by_reason);
    }
    let by_source = |pick: fn(Bytes) -> u64| {
        status
            .sources
            .iter()
            .map(move |it| (vec![("source", it.source.clone())], pick(it.bytes) as f64))
    };
    metrics.family(
        "source_prefetched_bytes_total",
        "Prefetched bytes by source",
        by_source(|it| it.prefetched),
    );
    metrics.family(
        "source_useful_bytes_total",
        "Useful bytes by source",
        by_source(|it| it.useful),
    );
    metrics.family(
        "source_wasted_bytes_total",
        "Wasted bytes by source",
        by_source(|it| it.wasted),
    );

    // The crate writes OpenMetrics, where a counter's TYPE line lacks the `_total` that
    // node_exporter's older format wants. So counters go in as gauges, and are retyped here.
    let mut text = String::new();
    prometheus_client::encoding::text::encode_registry(&mut text, &metrics.0)?;
    Ok(text.replace("_total gauge\n", "_total counter\n"))
}

/// Replaces the file in one step, so that a scrape never sees half of it.
pub fn write_textfile(path: &Path, status: &Status) -> Result<()> {
    let write = || -> Result<()> {
        let folder = std::path::absolute(path)?.parent().context("it names no file")?.to_owned();
        let mut draft = tempfile::Builder::new()
            .prefix(".fpd")
            .tempfile_in(folder)
            .map_err(|error| error.kind())
            .map_err(std::io::Error::from)?;
        draft.write_all(text(status)?.as_bytes())?;
        draft.as_file().set_permissions(PermissionsExt::from_mode(0o644))?;
        draft.persist(path).map_err(|refused| refused.error)?;
        Ok(())
    };
    write().with_context(|| format!("cannot write the metrics to {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_sample_follows_a_type_line_of_its_own_name() {
        let status = Status {
            events: 7,
            version: "a\"b\nc".into(),
            skipped: [("missing".into(), 2)].into(),
            ..Status::default()
        };
        let text = text(&status).unwrap();
        let mut typed = "";
        for line in text.lines().filter(|line| !line.starts_with("# HELP")) {
            match line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
                Some((name, kind)) => {
                    assert_eq!(kind == "counter", name.ends_with("_total"), "{line}");
                    typed = name;
                }
                None => assert_eq!(line.split([' ', '{']).next(), Some(typed), "{line}"),
            }
        }
        assert!(
            text.contains("\nfpd_events_total 7\n") && text.contains("{reason=\"missing\"} 2"),
            "{text}"
        );
    }
}
