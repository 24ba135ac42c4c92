//! `cargo xtask dist`: a tarball, a .deb, an .rpm and an OCI image for each architecture.
//!
//! The packages' scripts, the Kubernetes manifest and the Helm chart are in `xtask/packaging`.

mod binary;
pub(crate) mod check;
pub mod deb;
mod image;
pub mod kubernetes;
pub mod node;
pub mod oci;
mod rpm;
mod tarball;
mod tree;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::command::Run;
use crate::guest::arm64;
use crate::{setup, tasks, workspace_root};
pub use binary::{Architecture, Binary};

pub const PACKAGES: &[&str] = &["binutils", "rpm", "umoci"];
const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Options {
    /// Pack this binary, and build none. Give it once for each architecture
    #[arg(long, value_name = "PATH")]
    fpd: Vec<PathBuf>,
    /// Build only for this machine's architecture
    #[arg(long, conflicts_with = "fpd")]
    native: bool,
    /// Then install the packages in guests, and run `check-node` (needs root)
    #[arg(long)]
    check: bool,
}

/// What is built for one architecture.
pub struct Packages {
    pub architecture: Architecture,
    binary: PathBuf,
    pub tarball: PathBuf,
    pub deb: PathBuf,
    pub rpm: PathBuf,
    pub image: PathBuf,
}

/// How hard the packages are compressed.
#[derive(Clone, Copy)]
pub enum Compression {
    Best,
    /// For tests.
    Fastest,
}

pub fn run(options: &Options) -> Result<()> {
    let mut paths = options.fpd.clone();
    if paths.is_empty() {
        paths.push(tasks::build_release()?);
        if !options.native && Architecture::NATIVE != Architecture::Arm64 {
            paths.push(arm64::build_release()?);
        }
    }
    let folder = workspace_root().join("target/dist");
    let built = build(&paths, Compression::Best, &folder)?;
    for packages in &built {
        packages.files().iter().for_each(|file| println!("{}", file.display()));
    }
    if options.check {
        built.iter().try_for_each(|packages| check::run(packages, &folder))?;
    }
    Ok(())
}

/// Packs the binaries into `folder`, beside the Kubernetes manifest, the Helm chart and `SHA256SUMS`.
pub fn build(paths: &[PathBuf], compression: Compression, folder: &Path) -> Result<Vec<Packages>> {
    setup::apt(PACKAGES)?;
    let binaries = Binary::inspect_all(paths)?;
    binaries.iter().try_for_each(Binary::check_glibc)?;
    fs::create_dir_all(folder)?;
    let folder = &folder.canonicalize()?;
    let pack = |binary: &Binary| {
        Ok(Packages {
            architecture: binary.architecture,
            binary: binary.path.clone(),
            tarball: tarball::build(binary, compression, folder)?,
            deb: deb::pack(binary, VERSION, compression.of_deb(), folder)?,
            rpm: rpm::build(binary, compression, folder)?,
            image: image::build(binary, folder)?,
        })
    };
    let built = binaries.iter().map(pack).collect::<Result<Vec<_>>>()?;

    let for_clusters = kubernetes::build(folder)?;
    let mut sums = String::new();
    for file in built.iter().flat_map(Packages::files).chain(&for_clusters) {
        let name = file.strip_prefix(folder)?.display();
        sums += &format!("{:x}  {name}\n", Sha256::digest(fs::read(file)?));
    }
    fs::write(folder.join("SHA256SUMS"), sums)?;
    Ok(built)
}

impl Packages {
    fn files(&self) -> [&PathBuf; 4] {
        [&self.tarball, &self.deb, &self.rpm, &self.image]
    }
}

impl Compression {
    fn of_deb(self) -> &'static str {
        match self {
            Self::Best => "xz",
            Self::Fastest => "none",
        }
    }
}

/// The time of every packed file, in seconds since the epoch, so that one binary always gives the
/// same packages: `SOURCE_DATE_EPOCH`, or else that of the last commit.
fn source_date() -> String {
    let last_commit = || {
        let mut git = Command::new("git");
        git.args(["log", "-1", "--format=%ct"]).current_dir(workspace_root()).read().ok()
    };
    let date = std::env::var("SOURCE_DATE_EPOCH").ok().or_else(last_commit);
    date.map_or("1".into(), |date| date.trim().into())
}

/// `tar`, set to record nothing of who packs, or when.
fn tar() -> Command {
    let mut tar = Command::new("tar");
    tar.args(["--create", "--sort=name", "--owner=0", "--group=0", "--numeric-owner"]);
    tar.args(["--mode=a+rX,go-w", &format!("--mtime=@{}", source_date())]);
    tar
}

/// Copies a file and makes its folders. A relative `from` starts at the workspace's root.
fn install(from: impl AsRef<Path>, to: &Path, mode: &str) -> Result<()> {
    let from = workspace_root().join(from);
    ensure!(from.is_file(), "{} is not a file", from.display());
    Command::new("install").args(["-D", "-m", mode]).arg(from).arg(to).run()
}

fn shell(folder: &Path, script: &str) -> Result<String> {
    Command::new("sh").args(["-ec", script]).current_dir(folder).read()
}
