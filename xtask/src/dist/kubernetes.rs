//! The Kubernetes manifest, and the Helm chart with its alert rules and dashboard.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use super::{VERSION, tar};
use crate::command::Run;
use crate::workspace_root;

const MANIFEST: &str = include_str!("../../packaging/kubernetes/fpd.yaml");
pub(super) const ALERTS: &str = include_str!("../../packaging/helm/fpd/monitoring/alerts.yaml");
const DASHBOARD: &str = include_str!("../../packaging/helm/fpd/monitoring/dashboard.json");

/// Those of the manifest and the chart.
pub(super) fn file_names() -> [String; 2] {
    ["fpd-kubernetes.yaml".into(), format!("fpd-chart-{VERSION}.tgz")]
}

pub(super) fn build(folder: &Path) -> Result<[PathBuf; 2]> {
    let [manifest, chart] = file_names().map(|name| folder.join(name));
    fs::write(&manifest, MANIFEST.replace("@VERSION@", VERSION))?;
    let mut tar = tar();
    tar.args(["--use-compress-program", "gzip -9n", "--file"]).arg(&chart).arg("fpd");
    tar.current_dir(workspace_root().join("xtask/packaging/helm")).run()?;
    Ok([manifest, chart])
}

/// The panels' queries, with Grafana's variables for durations filled in.
pub(super) fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_str(DASHBOARD).context("the dashboard is not JSON")?;
    let panels = dashboard["panels"].as_array().into_iter().flatten();
    let targets = panels.filter_map(|panel| panel["targets"].as_array()).flatten();
    let query = |target: &Value| {
        let query = target["expr"].as_str().context("a panel has no query")?;
        Ok(query.replace("$__rate_interval", "5m").replace("$__range", "1d"))
    };
    targets.map(query).collect()
}

/// Every name of a metric of fpd's in the alert rules and the dashboard.
pub fn queried_metrics() -> impl Iterator<Item = &'static str> {
    let words = |text: &'static str| text.split(|it: char| !it.is_alphanumeric() && it != '_');
    [ALERTS, DASHBOARD].into_iter().flat_map(words).filter(|word| word.starts_with("fpd_"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chart_has_the_version_of_the_crates() {
        let chart = include_str!("../../packaging/helm/fpd/Chart.yaml");
        assert!(chart.contains(&format!("\nversion: {VERSION}\nappVersion: {VERSION}\n")));
    }

    #[test]
    fn every_query_names_a_metric_of_fpd_and_every_panel_follows_the_choice_of_machine() {
        for query in dashboard_queries().unwrap() {
            let chosen = query.matches(r#"{instance=~"$instance"}"#).count();
            assert!(chosen > 0 && chosen == query.matches("fpd_").count(), "{query}");
        }
        for rule in ALERTS.lines().filter_map(|line| line.trim().strip_prefix("expr: ")) {
            assert!(rule.contains("fpd_") || rule.starts_with("up{"), "{rule}");
        }
    }
}
