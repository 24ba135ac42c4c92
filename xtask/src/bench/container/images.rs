//! A container image for each program, cut from the launch benchmark's Debian system.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;

use super::Bench;
use super::stargz::{Link, Node, Registry};
use crate::bench::image;
use crate::bench::programs::Program;
use crate::command::Run;
use crate::lab::{self, Disk};

/// The tag of the eStargz image.
pub const PLAIN: &str = "plain";
/// The same, rebuilt by stargz with the files that the program uses first in each layer.
pub const OPTIMISED: &str = "optimised";
/// The plain one, and a layer with fpd's model.
pub const WITH_MODEL: &str = "with-model";

/// What the lowest layer leaves out: the languages, and what a slim image does not have.
const NOT_IN_BASE: &str = "lost+found opt/* var/cache var/lib/apt var/lib/dpkg usr/include \
    usr/lib/gcc usr/lib/jvm usr/lib/libreoffice usr/lib/python3* usr/share/doc usr/share/man \
    usr/share/locale usr/share/perl usr/share/nodejs usr/share/libreoffice usr/share/fonts \
    usr/bin/x86_64-linux-gnu-* usr/bin/gdb usr/lib/*/perl usr/lib/*/*.a usr/lib/*/lib?san* \
    usr/lib/*/libnode*";
/// What no layer has.
const NEVER: &str = "*/jmods */pandas/tests */dist-packages/scipy */dist-packages/pythran \
    usr/lib/python3.11/config-* opt/ml/include */torch/include";
const ENVIRONMENT: [&str; 4] =
    ["PATH=/usr/bin", "HOME=/tmp", "OMP_NUM_THREADS=1", "HF_HUB_OFFLINE=1"];

/// The folders of each layer above the lowest.
fn upper_layers(program: Program) -> Result<&'static [&'static str]> {
    Ok(match program {
        Program::Pandas => &["usr/lib/python3.11", "usr/lib/python3"],
        Program::Node => &["usr/share/nodejs usr/lib/*-gnu/libnode*", "opt/jobs"],
        Program::Java => &["usr/lib/jvm", "opt/jobs"],
        Program::Torch => &["opt/ml", "opt/jobs"],
        _ => bail!("there are images only for pandas, node, java and torch"),
    })
}

/// A registry's storage that has the tags [`PLAIN`] and [`OPTIMISED`].
pub fn storage(bench: &Bench, program: Program) -> Result<PathBuf> {
    let upper = upper_layers(program)?;
    let system = image::build()?.file;
    let recipe = (&system, NOT_IN_BASE, NEVER, ENVIRONMENT, upper, program.words());
    lab::cached("stargz-image", recipe, |storage| {
        eprintln!("making the images for {}, once", program.title());
        let registry = Registry::start(&bench.tools, &bench.scratch, storage)?;
        let link = registry.link(Duration::ZERO)?;
        let node = bench.node()?;
        let disk = Disk::attach_direct(&system)?;
        let tree = disk.mount("ext4", &bench.scratch.join("system"), "ro")?;
        let layers = [("*", NOT_IN_BASE)].into_iter().chain(upper.iter().map(|&it| (it, "")));
        let source = import(&node, tree.path(), layers)?;
        publish(&node, &link, source, PLAIN, &["--no-optimize"])?;
        let (entry, args) = program.words().split_at(1);
        let (entry, args) = (json!(entry).to_string(), json!(args).to_string());
        // It stops recording when the program ends, or else after this many seconds.
        let run = [
            "--period=600",
            "--dns-nameservers=127.0.0.1",
            "--entrypoint",
            &entry,
            "--args",
            &args,
        ];
        publish(&node, &link, source, OPTIMISED, &run)
    })
}

/// Makes the tag [`WITH_MODEL`]. `tree` has the model where the image is to have it.
pub fn add_model(node: &Node<'_>, registry: &Registry, tree: &Path) -> Result<()> {
    let source = import(node, tree, [("*", "")])?;
    publish(node, &registry.link(Duration::ZERO)?, source, "model", &["--no-optimize"])?;
    registry.stack(PLAIN, "model", WITH_MODEL)
}

/// Gives the node an ordinary image, and returns its name. Each layer is some patterns of paths in
/// `tree`, less some others.
fn import<'a>(
    node: &Node<'_>,
    tree: &Path,
    layers: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<&'static str> {
    const NAME: &str = "localhost/source:latest";
    let folder = node.path("import");
    fs::create_dir(&folder)?;
    let (mut names, mut digests) = (Vec::new(), Vec::new());
    for (paths, left_out) in layers {
        let name = format!("{}.tar", names.len());
        pack(tree, paths, left_out, &folder.join(&name))?;
        let sum = Command::new("sha256sum").arg(folder.join(&name)).read()?;
        digests.push(format!("sha256:{}", &sum[..64]));
        names.push(name);
    }
    let config = json!({
        "os": "linux",
        "architecture": if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" },
        "config": {"Env": ENVIRONMENT, "Cmd": ["/bin/true"]},
        "rootfs": {"type": "layers", "diff_ids": digests},
    });
    fs::write(folder.join("config.json"), config.to_string())?;
    let manifest = json!([{"Config": "config.json", "RepoTags": [NAME], "Layers": names}]);
    fs::write(folder.join("manifest.json"), manifest.to_string())?;
    let archive = node.path("import.tar");
    let mut tar = Command::new("tar");
    tar.args(["--create", "--remove-files", "--file"]).arg(&archive).current_dir(&folder);
    tar.args(["manifest.json", "config.json"]).args(names).run()?;
    node.ctr(&["images", "import", "--no-unpack"])?.arg(archive).read()?;
    Ok(NAME)
}

fn pack(tree: &Path, paths: &str, left_out: &str, layer: &Path) -> Result<()> {
    // stargz wants each file's folders in the same layer.
    let parents = paths.split(' ').flat_map(|path| Path::new(path).ancestors().skip(1));
    let parents: BTreeSet<_> =
        parents.filter_map(Path::to_str).filter(|it| !it.is_empty()).collect();
    let parents = Vec::from_iter(parents).join(" ");
    // The shell expands the patterns.
    let script = format!(r#"tar "$@" --no-recursion {parents} --recursion {paths}"#);
    let excluded = left_out.split_whitespace().chain(NEVER.split_whitespace());
    let mut sh = Command::new("sh");
    sh.args(["-c", &script, "sh", "--create", "--numeric-owner", "--sort=name", "--anchored"]);
    sh.args(excluded.map(|pattern| format!("--exclude={pattern}")));
    sh.arg("--file").arg(layer).current_dir(tree).run()
}

/// Converts `source` to eStargz, and pushes it. The best compression would take many minutes.
fn publish(node: &Node<'_>, link: &Link, source: &str, tag: &str, how: &[&str]) -> Result<()> {
    let image = link.image(tag);
    let mut convert =
        node.ctr(&["images", "optimize", "--oci", "--estargz-compression-level=1"])?;
    convert.args(how).args([source, &image]).read()?;
    node.ctr(&["images", "push", "--plain-http", &image])?.read().map(drop)
}
