//! Runs the Kubernetes manifest with `podman kube play` in a guest.

use anyhow::{Context, Result};

use super::check::step;
use crate::guest::Guest;

pub fn check(guest: &mut Guest) -> Result<()> {
    guest.sh(&format!("cat >> /opt/helpers.sh <<'END'\n{}END", include_str!("pod.sh")))?;
    step(guest, "the pod starts", &["prepare_podman; start_pod"])?;
    step(guest, "the pod prefetches for a program of the host", &["serves_host"])?;
    step(guest, "the pod prefetches for another container", &["serves_container"])?;
    step(guest, "the pod keeps to that container's memory limit", &["keeps_to_limit"])?;
    step(guest, "Prometheus collects the pod's metrics", &["is_scraped"])?;
    step(guest, "a new pod has the model of the last", &["stop_pod; start_pod; remembers"])?;
    step(guest, "without hostPID it says what is missing", &["stop_pod; needs_host_pids"])?;
    let documented = ["sudo() { \"$@\"; }; cd /opt", documented_commands()?].join("\n");
    step(guest, "the image runs as its page says", &[&documented, "remembers"])
}

/// The first commands under "The image" in the docs.
fn documented_commands() -> Result<&'static str> {
    let page = include_str!("../../../docs/containers.md");
    let commands = || page.split_once("## The image")?.1.split_once("```sh")?.1.split("```").next();
    commands().context("docs/containers.md has no commands for the image")
}
