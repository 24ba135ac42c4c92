//! The Debian system that the programs run in, built once and kept in the cache.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::programs::JOBS;
use crate::command::Run;
use crate::lab::{self, Disk, Scratch, workload};
use crate::setup;

/// Whom the programs run as. Unusual, so that a tracer confined to this uid sees nobody else.
pub const USER: u32 = 61234;

/// A numbered folder, in the workload's sense, and how many files it has.
pub const LOOP_FILES: (&str, u64) = ("/opt/loop", 16);

pub const WORKLOAD: &str = "/opt/workload";

const PACKAGES: &str = "python3,python3-pandas,python3-jinja2,python3-yaml,python3-requests,\
                        g++,make,nodejs,default-jdk-headless,gdb,libglib2.0-0";

const FINISH: &str = r#"
    cd /opt/jobs
    javac Report.java
    gcc -shared -fPIC -o linger.so linger.c
    gcc -g -c -o /tmp/unit.o unit.c
    g++ -g -o program main.cpp /tmp/unit.o
    for number in $(seq 40); do cp unit.c "unit$number.c"; done
    echo "bench:x:$1:$1::/tmp:/bin/sh" >> /etc/passwd
    mkdir -p "$2/0"
    for number in $(seq 0 "$3"); do echo > "$2/0/$number"; done
    chmod -R a+rX /opt
"#;

/// Two ext4 images of the same files.
pub struct Images {
    pub original: PathBuf,
    /// As from another run of an image builder: sizes and times are the same, inodes are not.
    pub rebuilt: PathBuf,
}

pub fn build() -> Result<Images> {
    let folder =
        lab::cached("bench-image", (PACKAGES, FINISH, JOBS, workload::SOURCE), |folder| {
            let (packages, tree) = (bootstrap()?, folder.join("tree"));
            eprintln!("making the images");
            Command::new("cp").arg("-a").arg(packages).arg(&tree).run()?;
            furnish(&tree)?;
            pack(&tree, &folder.join("original.img"))?;
            // mke2fs numbers the files in the order of their names.
            for number in 0..100 {
                File::create(tree.join(format!("0-filler-{number}")))?;
            }
            pack(&tree, &folder.join("rebuilt.img"))?;
            Ok(fs::remove_dir_all(tree)?)
        })?;
    Ok(Images { original: folder.join("original.img"), rebuilt: folder.join("rebuilt.img") })
}

fn bootstrap() -> Result<PathBuf> {
    let folder = lab::cached("bench-packages", PACKAGES, |folder| {
        eprintln!("installing Debian 12 in a folder, which takes a few minutes, once");
        setup::apt(&["mmdebstrap", "debian-archive-keyring"])?;
        Command::new("unshare")
            .args(["--mount", "mmdebstrap", "--quiet", "--mode=root", "--variant=essential"])
            .arg(format!("--include={PACKAGES}"))
            .arg("bookworm")
            .arg(folder.join("tree"))
            .run()
    })?;
    Ok(folder.join("tree"))
}

fn furnish(tree: &Path) -> Result<()> {
    fs::create_dir_all(tree.join("opt/jobs"))?;
    for (name, source) in JOBS {
        fs::write(tree.join("opt/jobs").join(name), source)?;
    }
    workload::install(&tree.join(&WORKLOAD[1..]))?;
    // Unpacked and not installed, so that its service never starts.
    setup::apt_update();
    let unpack = "apt-get -qq -o APT::Sandbox::User=root download preload && dpkg-deb -x preload_*.deb preload";
    Command::new("sh").args(["-c", unpack]).current_dir(tree.join("opt")).run()?;
    in_own_pid_namespace(tree, FINISH)
        .args([&USER.to_string(), LOOP_FILES.0, &LOOP_FILES.1.to_string()])
        .run()
}

/// A shell that runs `script` in `root`, and sees only its own descendants in `/proc`.
pub fn in_own_pid_namespace(root: &Path, script: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--pid", "--kill-child", "--mount-proc", "--root"]).arg(root);
    command.args(["/bin/sh", "-ec", script, "sh"]);
    command.env_clear().env("PATH", "/usr/bin:/usr/sbin").env("LANG", "C.UTF-8");
    command
}

fn pack(tree: &Path, image: &Path) -> Result<()> {
    lab::format(image, 2 << 30, Command::new("mkfs.ext4").args(["-q", "-d"]).arg(tree))
}

/// An ext4 image whose top folder is a numbered one with `count` empty files.
pub fn many_files(count: u64, scratch: &Scratch) -> Result<PathBuf> {
    let folder = setup::cached(&format!("bench-files-{count}"), |folder| {
        eprintln!("making an image of {count} files");
        let image = folder.join("files.img");
        let mut mkfs = Command::new("mkfs.ext4");
        mkfs.args(["-q", "-O", "^has_journal", "-N", &(count + count / 8).to_string()]);
        lab::format(&image, 2 << 30, &mut mkfs)?;
        let disk = Disk::attach(&image)?;
        let mount = disk.mount("ext4", &scratch.join("filling"), "")?;
        for number in 0..count {
            let thousand = mount.path().join((number / 1000).to_string());
            if number % 1000 == 0 {
                fs::create_dir(&thousand)?;
            }
            File::create(thousand.join(number.to_string()))?;
        }
        mount.unmount()
    })?;
    Ok(folder.join("files.img"))
}
