//! The Debian system that the programs run in, built once and kept in the cache.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::history;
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
                        g++,make,nodejs,default-jdk-headless,gdb,libglib2.0-0,\
                        libreoffice-writer-nogui,fonts-dejavu-core";

const CONDA_PACKAGES: &[&str] = &["python=3.12", "pytorch-cpu", "transformers"];

/// 353 MB of weights.
const FETCH_MODEL: &str = r#"
import sys, huggingface_hub
files = ["*config.json", "model.safetensors", "tokenizer.json", "vocab.json", "merges.txt"]
huggingface_hub.snapshot_download(
    "distilbert/distilgpt2", local_dir=sys.argv[1], allow_patterns=files, ignore_patterns="*/*")
"#;

/// Unpacked and not installed, so that their services never start. Redis's server is its checker
/// under another name.
const UNPACK: &str = r#"
    apt-get -qq -o APT::Sandbox::User=root download preload redis-tools libjemalloc2 liblzf1
    dpkg-deb --extract preload_*.deb preload
    rm preload_*.deb
    for package in *.deb; do dpkg-deb --extract "$package" ..; done
    ln -s redis-check-rdb ../usr/bin/redis-server
"#;

const IMAGE_BYTES: u64 = 4 << 30;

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
    rm /tmp/unit.o
    HOME=/tmp soffice --convert-to 'docx:MS Word 2007 XML' --infilter='HTML (StarWriter)' letter.html
    test -s letter.docx
    # Half of conda's bytecode is stale until a first launch rewrites it.
    HOME=/tmp HF_HUB_OFFLINE=1 OMP_NUM_THREADS=1 /opt/ml/bin/python generate.py
    chown -R "$1:$1" /tmp/.config
    chmod -R a+rX /opt
"#;

#[derive(Clone)]
pub struct Image {
    /// An ext4 filesystem.
    pub file: PathBuf,
    /// The user's `.config` folder, as LibreOffice's first start left it. It must be writable, so
    /// each mount gets a copy in memory.
    pub user_config: PathBuf,
}

impl Image {
    /// Otherwise the first launch from a simulated disk would also wait for the real one.
    pub fn read_into_cache(&self) -> Result<()> {
        io::copy(&mut File::open(&self.file)?, &mut io::sink())?;
        Ok(())
    }
}

pub fn build() -> Result<Image> {
    let scripts = history::scripts();
    let recipe =
        (PACKAGES, CONDA_PACKAGES, FETCH_MODEL, UNPACK, FINISH, JOBS, &scripts, workload::SOURCE);
    let folder = lab::cached("bench-image", recipe, |folder| {
        let conda = install_pytorch()?;
        let packages = bootstrap(PACKAGES)?;
        eprintln!("making the image");
        let tree = folder.join("tree");
        Command::new("cp").arg("-a").arg(packages).arg(&tree).run()?;
        Command::new("cp").args(["-a", "--link"]).arg(conda).arg(tree.join("opt/ml")).run()?;
        furnish(&tree, &scripts)?;
        fs::rename(tree.join("tmp/.config"), folder.join("config"))?;
        let mut mkfs = Command::new("mkfs.ext4");
        lab::format(&folder.join("root.img"), IMAGE_BYTES, mkfs.args(["-q", "-d"]).arg(&tree))?;
        Ok(fs::remove_dir_all(tree)?)
    })?;
    Ok(Image { file: folder.join("root.img"), user_config: folder.join("config") })
}

/// A conda environment that is to be `/opt/ml`, with a language model in `model`.
pub fn install_pytorch() -> Result<PathBuf> {
    let folder = lab::cached("bench-pytorch", (CONDA_PACKAGES, FETCH_MODEL), |folder| {
        eprintln!("installing PyTorch and a language model in a folder, once");
        let prefix = folder.join("ml");
        let downloads = tempfile::tempdir_in(folder)?;
        Command::new("micromamba")
            .args(["create", "--yes", "--quiet", "--no-rc", "--always-copy"])
            .args(["--override-channels", "--channel", "conda-forge"])
            .args(["--relocate-prefix", "/opt/ml", "--prefix"])
            .arg(&prefix)
            .arg("--root-prefix")
            .arg(downloads.path())
            .args(CONDA_PACKAGES)
            .run()
            .context("cannot install PyTorch, which needs micromamba on root's PATH")?;
        Command::new(prefix.join("bin/python"))
            .args(["-c", FETCH_MODEL])
            .arg(prefix.join("model"))
            .env("HF_HOME", downloads.path())
            .run()
    })?;
    Ok(folder.join("ml"))
}

/// A Debian system with these packages, which are separated by commas.
pub fn bootstrap(packages: &str) -> Result<PathBuf> {
    let folder = lab::cached("bench-packages", packages, |folder| {
        eprintln!("installing Debian 12 in a folder, which takes a few minutes, once");
        setup::apt(&["mmdebstrap", "debian-archive-keyring"])?;
        Command::new("unshare")
            .args(["--mount", "mmdebstrap", "--quiet", "--mode=root", "--variant=essential"])
            .arg(format!("--include={packages}"))
            .arg("bookworm")
            .arg(folder.join("tree"))
            .run()
    })?;
    Ok(folder.join("tree"))
}

fn furnish(tree: &Path, scripts: &[(String, String)]) -> Result<()> {
    fs::create_dir_all(tree.join("opt/scripts"))?;
    for (path, source) in scripts {
        fs::write(tree.join(path.trim_start_matches('/')), source)?;
    }
    fs::create_dir_all(tree.join("opt/jobs"))?;
    for (name, source) in JOBS {
        fs::write(tree.join("opt/jobs").join(name), source)?;
    }
    workload::install(&tree.join(&WORKLOAD[1..]))?;
    setup::apt_update();
    Command::new("sh").args(["-ec", UNPACK]).current_dir(tree.join("opt")).run()?;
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
