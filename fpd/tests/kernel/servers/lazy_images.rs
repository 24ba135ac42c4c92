//! Overlays on a lazily loaded layer. A FUSE server that takes stargz's name stands in for the
//! snapshotter here, and `cargo xtask bench-container` runs the real one.

use std::fs;
use std::process::Command;

use xtask::command::Run;
use xtask::lab::lazy_layer::LazyLayer;
use xtask::lab::{Mount, Status};

use crate::lab::{Lab, MIB, Result, skipped};

const SCRIPT: &str = "app pause read root/file";
const LAYER: &str = "store/snapshots/1/fs";

/// How an overlay's mounter can name a layer.
#[derive(Clone, Copy, Debug)]
enum Naming {
    Absolute,
    Symlink,
    /// As containerd does for an image with many layers.
    RelativeToStore,
    /// As containerd does for a pod with uids of its own.
    TemporaryMount,
    RelativeToAnything,
}

const NAMINGS: [Naming; 5] = [
    Naming::Absolute,
    Naming::Symlink,
    Naming::RelativeToStore,
    Naming::TemporaryMount,
    Naming::RelativeToAnything,
];

/// An overlay at `root`, which is unmounted when dropped.
struct Root<'a>(&'a Lab);

impl<'a> Root<'a> {
    fn mount(lab: &'a Lab, naming: Naming) -> Result<Self> {
        let [upper, work] =
            ["fs", "work"].map(|name| lab.text(format!("store/snapshots/2/{name}")));
        [&upper, &work, &lab.text("root")].into_iter().try_for_each(fs::create_dir_all)?;
        let mut temporary = None;
        let (folder, lower) = match naming {
            Naming::Absolute => ("", lab.text(LAYER)),
            Naming::Symlink => {
                let _ = std::os::unix::fs::symlink(LAYER, lab.path("link"));
                ("", lab.text("link"))
            }
            Naming::RelativeToStore => ("store/snapshots", "1/fs".into()),
            Naming::TemporaryMount => {
                temporary = Some(Mount::bind(&lab.path(LAYER), &lab.path("idmapped/0"))?);
                ("", lab.text("idmapped/0"))
            }
            Naming::RelativeToAnything => ("", LAYER.into()),
        };
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        Command::new("mount")
            .args(["-t", "overlay", "overlay", "-o", &options, &lab.text("root")])
            .current_dir(lab.path(folder))
            .run()?;
        if temporary.take().is_some() {
            fs::remove_dir(lab.path("idmapped/0"))?;
        }
        Ok(Self(lab))
    }
}

impl Drop for Root<'_> {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.0.path("root"), rustix::mount::UnmountFlags::DETACH);
    }
}

/// Checks that a layer of this name is prefetched, or else refused, however the overlay names it.
fn check(source: &str, settings: &[&str], is_read: bool) -> Result<()> {
    let lab = Lab::running(settings)?;
    let layer = LazyLayer::mount(&lab.path(LAYER), source, MIB)?;
    for naming in NAMINGS {
        let _root = Root::mount(&lab, naming)?;
        lab.run(SCRIPT)?;
        let refused = skipped(&lab.settle()?, "filesystem");
        let cached = lab.prefetched(SCRIPT, layer.path())?;
        let refused = skipped(&lab.settle()?, "filesystem") - refused;
        assert_eq!((cached > MIB / 2, cached == 0), (is_read, !is_read), "{naming:?}: {cached}");
        assert!(is_read || refused > 0, "{naming:?}");
    }
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn each_chunk_is_fetched_once_and_several_at_a_time() -> Result<()> {
    const CHUNKS: u64 = 6;
    let lab = Lab::running(&[])?;
    let layer = LazyLayer::mount(&lab.path(LAYER), "stargz", CHUNKS * LazyLayer::CHUNK)?;
    let _root = Root::mount(&lab, Naming::Absolute)?;
    lab.run(SCRIPT)?;
    lab.evict(&lab.text(layer.path()))?;
    layer.take_fetches();

    let paused = lab.hold(SCRIPT)?;

    let (fetches, at_once) = layer.take_fetches();
    assert_eq!(fetches, CHUNKS);
    assert!(at_once > 1);
    assert!(lab.cached(layer.path())? > (CHUNKS - 1) * LazyLayer::CHUNK);
    paused.finish()?;
    let saved = |status: &Status| status.0["saved_seconds"].as_f64() > Some(0.0);
    lab.daemon().status_when("the fetches to count as saved time", saved).map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_snapshotters_layer_is_read_by_default() -> Result<()> {
    check("stargz", &[], true)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn lazy_images_can_be_switched_off() -> Result<()> {
    check("stargz", &["include.lazy_images = false"], false)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn another_fuse_layer_never_passes_for_local() -> Result<()> {
    check("other", &[], false)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn another_fuse_layer_can_be_opted_in_by_its_folder_or_type() -> Result<()> {
    check("other", &["include.mounts = ['/tmp']"], true)?;
    check("other", &["include.mounts = ['fuse']"], true)
}
