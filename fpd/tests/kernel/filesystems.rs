//! Tracing, learning and prefetching on each kind of filesystem, and under other roots.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use xtask::command::Run;
use xtask::lab::{Confine, Disk, Mount, cache, wait_until};

use crate::lab::{Lab, MIB, Result, Volume, json_lines};

/// Expects the file `data` to be prefetched, and to be traced as `stat` shows it.
fn works_in(lab: &mut Lab, folder: &Path) -> Result<()> {
    let (open, stat) = (prefetches_in(lab, folder)?, fs::metadata(folder.join("data"))?);
    assert_eq!((&open["dev"], &open["ino"]), (&stat.dev().into(), &stat.ino().into()));
    Ok(())
}

/// Expects the used part of the file `data` to be prefetched, and returns the event of its open.
fn prefetches_in(lab: &mut Lab, folder: &Path) -> Result<Value> {
    let (data, trace) = (folder.join("data"), lab.scratch.join("trace.jsonl"));
    lab.start(&["--record", &lab.text(&trace)])?;
    let script = format!("app pause range {} {} {MIB}", data.display(), 3 * MIB);
    cache::evict(&data)?;
    lab.run(&*script)?;

    cache::evict(&data)?;
    let paused = lab.hold(&*script)?;
    let arrived = || Ok(cache::Residency::of(&data)?.covers(3 * MIB..4 * MIB));
    wait_until("the used pages", arrived)?;
    assert!(lab.cached(&data)? <= 2 * MIB);
    paused.finish()?;
    // squashfs reads a block more than it is asked for, which fpd then finds cached.
    assert!(lab.settle()?.count("useful_bytes") >= MIB / 2);
    lab.stop()?;

    let events = json_lines(&fs::read_to_string(trace)?);
    let open = events.iter().find(|event| event["op"] == "open").unwrap();
    assert_eq!(open["path"], lab.text(&data));
    Ok(open.clone())
}

fn lab_with(name: &str) -> Result<Lab> {
    let lab = Lab::new()?;
    lab.file(name, 4 * MIB)?;
    Ok(lab)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn ext4() -> Result<()> {
    let mut lab = lab_with("data")?;
    let folder = lab.volume.path.clone();
    works_in(&mut lab, &folder)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn xfs() -> Result<()> {
    let mut lab = Lab::new()?;
    let volume = Volume::new(&lab.scratch, "xfs", "xfs")?;
    lab.file(volume.path.join("data"), 4 * MIB)?;
    works_in(&mut lab, &volume.path)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_btrfs_subvolume() -> Result<()> {
    let mut lab = Lab::new()?;
    let volume = Volume::new(&lab.scratch, "btrfs", "btrfs")?;
    let subvolume = volume.path.join("subvolume");
    Command::new("btrfs").args(["subvolume", "create"]).arg(&subvolume).read()?;
    lab.file(subvolume.join("data"), 4 * MIB)?;
    works_in(&mut lab, &subvolume)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn squashfs() -> Result<()> {
    let mut lab = lab_with("tree/data")?;
    let image = lab.scratch.join("squashfs.img");
    Command::new("mksquashfs").arg(lab.path("tree")).arg(&image).read()?;
    let disk = Disk::attach(&image)?;
    let mount = disk.mount("squashfs", &lab.scratch.join("squashfs"), "ro")?;
    works_in(&mut lab, mount.path())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_file_that_is_mounted_singly() -> Result<()> {
    let lab = Lab::running(&[])?;
    lab.files("source target")?;
    let _mount = Mount::bind(&lab.path("source"), &lab.path("target"))?;
    lab.expect_learned("app pause read target", "target")
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_bind_mount() -> Result<()> {
    let mut lab = lab_with("deep/down/data")?;
    let mount = Mount::bind(&lab.path("deep/down"), &lab.scratch.join("bound"))?;
    works_in(&mut lab, mount.path())
}

/// The folder `lower`, below an upper one in `layers`.
fn overlay(lab: &Lab, lower: &str, layers: &Path, name: &str) -> Result<Mount> {
    let [upper, work] = ["upper", "work"].map(|layer| layers.join(format!("{name}-{layer}")));
    [&upper, &work].into_iter().try_for_each(fs::create_dir)?;
    let [lower, upper, work] = [lab.text(lower), lab.text(upper), lab.text(work)];
    let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
    Mount::new("overlay", "overlay", &lab.scratch.join(name), &options)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_lower_layer_of_an_overlay() -> Result<()> {
    let mut lab = lab_with("lower/data")?;
    let mount = overlay(&lab, "lower", &lab.path(""), "merged")?;
    works_in(&mut lab, mount.path())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn the_upper_layer_of_an_overlay() -> Result<()> {
    let mut lab = lab_with("lower/data")?;
    let mount = overlay(&lab, "lower", &lab.path(""), "merged")?;
    lab.file(mount.path().join("data"), 4 * MIB)?;
    works_in(&mut lab, mount.path())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_overlay_on_an_overlay() -> Result<()> {
    let mut lab = lab_with("lower/data")?;
    let below = overlay(&lab, "lower", &lab.path(""), "below")?;
    let mount = overlay(&lab, &lab.text(below.path()), &lab.path(""), "merged")?;
    prefetches_in(&mut lab, mount.path()).map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn an_overlay_of_two_filesystems() -> Result<()> {
    let mut lab = lab_with("lower/data")?;
    let upper = Volume::new(&lab.scratch, "upper", "ext4")?;
    let mount = overlay(&lab, "lower", &upper.path, "merged")?;
    // Here `stat` reports a made-up device for each layer, and the trace the overlay's own.
    prefetches_in(&mut lab, mount.path()).map(drop)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_filesystem_that_is_remounted_from_another_device() -> Result<()> {
    let lab = Lab::running(&[])?;
    let volume = Volume::new(&lab.scratch, "moving", "ext4")?;
    let (folder, data) = (volume.path.clone(), volume.path.join("data"));
    lab.file(&data, MIB)?;
    let script = format!("app pause read {}", data.display());
    lab.expect_learned(&*script, &data)?;

    let other = Disk::attach(&lab.scratch.join("moving.img"))?;
    drop(volume);
    let _mount = other.mount("ext4", &folder, "")?;

    lab.expect_prefetch(&*script, &data)
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_path_in_a_chroot_is_resolved_there_and_not_outside() -> Result<()> {
    let lab = Lab::running(&[])?;
    let (outside, inside) = (lab.text("data"), format!("jail{}", lab.text("data")));
    lab.files(&format!("{outside} {inside}"))?;
    lab.program("jail/app")?;
    let jailed = || {
        let mut command = Command::new("/app");
        command.args(["pause", "read", &outside]).in_cgroup(&lab.scope).in_root(&lab.path("jail"));
        command
    };
    lab.evict(&outside)?;

    lab.expect_learned(jailed, &inside)?;

    assert_eq!(lab.cached(&outside)?, 0);
    Ok(())
}

/// `/app pause read FILE` as pid 1 of new pid and mount namespaces, on a fresh overlay of `image`.
fn container(lab: &Lab, image: &str, file: &str) -> Command {
    let enter = r#"
        top=$(mktemp -d -p .); mkdir $top/upper $top/work $top/root
        mount -t overlay overlay -o lowerdir=$1,upperdir=$top/upper,workdir=$top/work $top/root
        cd $top/root; mkdir old; pivot_root . old
        exec /app pause read $2
    "#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "--pid", "--kill-child", "sh", "-ec", enter, "sh", image, file]);
    command.current_dir(lab.path("")).in_cgroup(&lab.scope);
    command
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_fresh_container_benefits_from_an_earlier_one_of_its_image_also_after_an_update() -> Result<()>
{
    let lab = Lab::running(&[])?;
    for image in ["one", "two"] {
        lab.program(format!("{image}/app"))?;
        lab.files(&format!("{image}/data"))?;
    }
    Command::new("touch").args(["-d", "2020-02-02"]).arg(lab.path("two/app")).run()?;

    lab.expect_learned(|| container(&lab, "one", "/data"), "one/data")?;

    lab.expect_prefetch(|| container(&lab, "two", "/data"), "two/data")
}
