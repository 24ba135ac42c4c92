//! The chart and the manifest on a real API server, and the alerts and queries under `promtool`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::Tools;
use crate::command::Run;
use crate::dist::check::documented;
use crate::dist::kubernetes;

/// What the server made of the chart, written for a kubelet that has no server.
pub struct Pods {
    pub plain: Value,
    /// With the node's `/srv/models` as the volume of models.
    pub with_models: Value,
}

/// fpd must not learn from the tools that watch the cache, nor warm a file by itself.
const TEST_SETTINGS: &str = "\nidle.enabled = false\nexclude.programs = [\"fincore\", \"dd\"]\n";

/// `folder` holds the chart and the manifest.
pub fn check(tools: &Tools, folder: &Path) -> Result<Pods> {
    let scratch = tempfile::tempdir()?;
    let scratch = scratch.path();
    for name in kubernetes::file_names() {
        fs::copy(folder.join(&name), scratch.join(&name))?;
    }
    check_queries(tools, scratch)?;

    let install =
        documented("guides/kubernetes.md", "Installing")?.replace("REGISTRY", "localhost");
    let functions = include_str!("cluster.sh");
    let script = format!(
        "{functions}
         lints; start_cluster
         podman() {{ :; }}
         {install}
         take_pod plain; helm uninstall fpd --namespace fpd
         helm install fpd fpd-chart-*.tgz --namespace fpd --set models.volume.hostPath.path=/srv/models
         take_pod with-models; helm uninstall fpd --namespace fpd
         kubectl apply --filename fpd-kubernetes.yaml; take_pod manifest
         installs_with_every_option"
    );
    fs::write(scratch.join("check.sh"), script)?;
    let mut isolated = tools.command("unshare")?;
    isolated.args(["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    isolated.args(["bash", "-euo", "pipefail", "check.sh"]).current_dir(scratch).read()?;
    eprintln!("ok: the chart passes `helm lint`, and an API server admits its pod");

    let [plain, with_models, manifest] =
        ["plain", "with-models", "manifest"].map(|name| static_pod(&scratch.join(name)));
    let (plain, manifest) = (plain?, manifest?);
    ensure!(plain == manifest, "the chart's pod is\n{plain:#}\nand the manifest's\n{manifest:#}");
    ensure!(plain["spec"]["priority"].as_u64() > Some(0), "the pod has no priority");
    eprintln!("ok: the manifest gives the same pod");
    Ok(Pods { plain, with_models: with_models? })
}

fn check_queries(tools: &Tools, scratch: &Path) -> Result<()> {
    let rule = |query: String| json!({"record": "panel", "expr": query});
    let groups = kubernetes::dashboard_queries()?.into_iter().enumerate();
    let groups = groups.map(|(n, query)| json!({"name": n.to_string(), "rules": [rule(query)]}));
    let rules = json!({"groups": groups.collect::<Vec<_>>()});
    fs::write(scratch.join("dashboard.json"), rules.to_string())?;
    fs::write(scratch.join("alerts.yaml"), kubernetes::ALERTS)?;
    fs::write(scratch.join("alerts_test.yaml"), include_str!("alerts_test.yaml"))?;
    let script = "promtool check rules alerts.yaml dashboard.json
                  promtool test rules alerts_test.yaml";
    tools.command("sh")?.args(["-ec", script]).current_dir(scratch).read()?;
    eprintln!("ok: every query parses, and each alert fires for its own fault alone");
    Ok(())
}

/// A pod from a folder may refer to no other object. So it loses its service account, which it does
/// not use, and its configuration comes from an annotation, which the kubelet lays out on disk as it
/// does a ConfigMap.
fn static_pod(file: &Path) -> Result<Value> {
    let mut admitted: Value = serde_json::from_slice(&fs::read(file)?)?;
    let config = fs::read_to_string(file.with_extension("toml"))? + TEST_SETTINGS;
    let spec = admitted["spec"].as_object_mut().context("the pod has no spec")?;
    spec.retain(|key, _| !key.starts_with("serviceAccount"));
    let volumes = spec.get_mut("volumes").and_then(Value::as_array_mut);
    let volume = volumes.into_iter().flatten().find(|volume| volume["name"] == "config");
    let item =
        json!({"path": "fpd.toml", "fieldRef": {"fieldPath": "metadata.annotations['toml']"}});
    *volume.context("the pod has no configuration")? =
        json!({"name": "config", "downwardAPI": {"items": [item]}});
    let metadata = json!({"name": "fpd", "namespace": "fpd", "annotations": {"toml": config}});
    Ok(json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}))
}
