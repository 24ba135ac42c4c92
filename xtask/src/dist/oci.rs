//! Builds OCI images with umoci, which needs neither root nor a container engine.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use super::{Architecture, source_date, tar};
use crate::command::Run;

pub struct Image<'a> {
    /// Such as `localhost/fpd:1`.
    pub name: &'a str,
    pub architecture: Architecture,
    /// Tar files, the lowest first.
    pub layers: &'a [&'a Path],
    /// Options of `umoci config`.
    pub config: &'a [&'a str],
}

impl Image<'_> {
    /// Writes an archive that podman, Docker and containerd load.
    pub fn write(&self, archive: &Path) -> Result<()> {
        let scratch = tempfile::tempdir()?;
        let umoci = |action: &[&str]| {
            let mut umoci = Command::new("umoci");
            umoci.args(action).arg(format!("--image=layout:{}", self.name)).current_dir(&scratch);
            umoci
        };
        Command::new("umoci").args(["init", "--layout=layout"]).current_dir(&scratch).read()?;
        umoci(&["new"]).read()?;
        for layer in self.layers {
            umoci(&["raw", "add-layer", "--no-history"]).arg(layer).read()?;
        }
        let mut date = Command::new("date");
        let created = date.args(["-u", "+%FT%TZ", &format!("--date=@{}", source_date())]).read()?;
        let mut config = umoci(&["config", "--no-history", "--created", created.trim()]);
        config.args(["--os=linux", "--architecture", self.architecture.debian()]);
        config.args(self.config).read()?;
        // Each step above has left its predecessor's manifest behind.
        Command::new("umoci").args(["gc", "--layout=layout"]).current_dir(&scratch).read()?;
        let layout = scratch.path().join("layout");
        self.index_for_docker(&layout)?;
        layer(&layout, archive)
    }

    /// `docker load` ignores the OCI index, and wants the same facts in `manifest.json`.
    fn index_for_docker(&self, layout: &Path) -> Result<()> {
        let read = |name: &str| anyhow::Ok(serde_json::from_slice(&fs::read(layout.join(name))?)?);
        let blob = |descriptor: &Value| {
            let digest = descriptor["digest"].as_str().unwrap_or_default();
            format!("blobs/{}", digest.replace(':', "/"))
        };
        let index: Value = read("index.json")?;
        let manifest: Value = read(&blob(&index["manifests"][0]))?;
        let layers: Vec<_> =
            manifest["layers"].as_array().into_iter().flatten().map(blob).collect();
        let config = blob(&manifest["config"]);
        let images = json!([{"Config": config, "RepoTags": [self.name], "Layers": layers}]);
        Ok(fs::write(layout.join("manifest.json"), images.to_string())?)
    }
}

/// Packs the contents of `tree` into the tar file `to`, as root's and readable by all.
pub fn layer(tree: &Path, to: &Path) -> Result<()> {
    tar().arg("--file").arg(to).arg("--directory").arg(tree).arg(".").run()
}
