//! Builds the eBPF object that the `fpd` crate embeds, and the toolchain for it.
//!
//! The object is committed so that users need stable Rust alone. A hash of its sources lies beside
//! it, and a test holds the two together.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::command::{Run, cargo, debian_rust, first_on_path};
use crate::setup::{apt, cache_dir};
use crate::workspace_root;

const OBJECT: &str = "fpd/src/probe/fpd.bpf.o";
const SOURCE_HASH: &str = "fpd/src/probe/fpd.bpf.sha256";
const SOURCE_CRATES: [&str; 2] = ["fpd-common", "fpd-ebpf"];
const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";
const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";

/// Debian's Rust with the BPF target built, and its clippy.
pub const DEBIAN_RUST: &[&str] =
    &["rustc-web", "cargo-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"];

/// Rebuilds the object and the hash of its sources.
pub fn build() -> Result<()> {
    let hash = source_hash()?;
    let toolchain = Toolchain::set_up()?;
    let linker = format!("-Clinker={}", toolchain.linker()?.display());
    toolchain.cargo("build", &[&linker])?.run()?;

    let built = target_dir().join(TARGET).join("probes/fpd-ebpf");
    let object = workspace_root().join(OBJECT);
    fs::create_dir_all(object.parent().context("the object has a folder")?)?;
    // This drops DWARF. The kernel needs .BTF and .BTF.ext, which stay.
    Command::new(objcopy()).arg("--strip-debug").arg(built).arg(&object).run()?;
    Command::new("chmod").arg("644").arg(&object).run()?;
    fs::write(workspace_root().join(SOURCE_HASH), hash)?;
    eprintln!("wrote {OBJECT} ({} bytes)", fs::metadata(object)?.len());
    Ok(())
}

/// Lints the probes for their own target. This needs no linker.
pub fn clippy() -> Result<()> {
    Toolchain::set_up()?.cargo("clippy", &[])?.args(["--", "-D", "warnings"]).run()
}

enum Toolchain {
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
    Debian,
}

impl Toolchain {
    fn set_up() -> Result<Self> {
        let components = Command::new("rustup")
            .args(["component", "list", "--installed", "--toolchain", "nightly"])
            .env("RUSTUP_AUTO_INSTALL", "0")
            .read();
        if components.is_ok_and(|list| list.lines().any(|name| name == "rust-src")) {
            return Ok(Self::Nightly);
        }
        apt(DEBIAN_RUST).context(
            "no Rust for the BPF target; outside Debian 12, run \
             `rustup toolchain install nightly --component rust-src,clippy`",
        )?;
        Ok(Self::Debian)
    }

    /// bpf-linker must read this compiler's bitcode, so their LLVM versions have to agree.
    fn linker(&self) -> Result<PathBuf> {
        if let (Self::Nightly, Some(own)) = (self, on_path("bpf-linker")) {
            return Ok(own);
        }
        let root = cache_dir().join("bpf-linker");
        let linker = root.join("bin/bpf-linker");
        if !linker.exists() {
            apt(&["llvm-22-dev"]).context("put a bpf-linker for your nightly on PATH instead")?;
            cargo()
                .args(["install", "bpf-linker", "--locked", "--version", LINKER_VERSION])
                .args(["--no-default-features", "--features", "llvm-22", "--root"])
                .arg(&root)
                .env("PATH", first_on_path(LLVM_BIN)?)
                .run()?;
        }
        Ok(linker)
    }

    fn cargo(&self, subcommand: &str, more_flags: &[&str]) -> Result<Command> {
        let mut cargo;
        match self {
            Self::Nightly => {
                cargo = Command::new("rustup");
                cargo.args(["run", "nightly", "cargo", subcommand, "-Zbuild-std=core"]);
            }
            Self::Debian => {
                // Called by its path, since cargo looks for subcommands among rustup's first.
                let program = if subcommand == "clippy" { "cargo-clippy" } else { "cargo" };
                cargo = debian_rust(program)?;
                cargo.arg(subcommand).env("RUSTC_BOOTSTRAP", "1");
            }
        }
        for inherited in ["RUSTC", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH"] {
            cargo.env_remove(inherited);
        }
        // aya wants an architecture for its `pt_regs`, which the probes do not use.
        let flags = ["-Cdebuginfo=2", "-Clink-arg=--btf", "--cfg=bpf_target_arch=\"x86_64\""];
        let remaps = path_remaps();
        let flags = flags.iter().chain(more_flags).copied().chain(remaps.iter().map(|s| &**s));
        cargo
            .current_dir(workspace_root())
            .env("CARGO_ENCODED_RUSTFLAGS", flags.collect::<Vec<_>>().join("\x1f"))
            .args(["--package", "fpd-ebpf", "--profile", "probes", "--target", TARGET])
            .arg("--target-dir")
            .arg(target_dir());
        Ok(cargo)
    }
}

/// BTF line information names source files. This keeps the builder's folders out of it.
fn path_remaps() -> Vec<String> {
    let home = env::home_dir().unwrap_or_else(|| "/nonexistent".into());
    let cargo_home = env::var_os("CARGO_HOME").map_or_else(|| home.join(".cargo"), PathBuf::from);
    let registries = fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten().flatten();
    // The last match wins.
    [(home, "~"), (workspace_root().to_owned(), ".")]
        .into_iter()
        .chain(registries.map(|registry| (registry.path(), "crates")))
        .map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display()))
        .collect()
}

/// Apart from the host's, since another compiler fills it.
fn target_dir() -> PathBuf {
    workspace_root().join("target/ebpf")
}

fn objcopy() -> PathBuf {
    let debian = Path::new(LLVM_BIN).join("llvm-objcopy");
    if debian.exists() { debian } else { "llvm-objcopy".into() }
}

fn on_path(program: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|dir| dir.join(program)).find(|path| path.exists())
}

fn source_hash() -> Result<String> {
    let mut files = Vec::new();
    for name in SOURCE_CRATES {
        files.push(workspace_root().join(name).join("Cargo.toml"));
        find_sources(&workspace_root().join(name).join("src"), &mut files)?;
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        let text = fs::read_to_string(&file).with_context(|| file.display().to_string())?;
        // A checkout with CRLF holds the same sources.
        let text = text.replace("\r\n", "\n");
        hash.update(format!("{}\0{text}\0", file.strip_prefix(workspace_root())?.display()));
    }
    Ok(format!("{:x}\n", hash.finalize()))
}

fn find_sources(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            find_sources(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_embedded_object_was_built_from_these_sources() {
        let recorded = fs::read_to_string(workspace_root().join(SOURCE_HASH)).unwrap_or_default();
        assert_eq!(
            recorded.trim(),
            source_hash().unwrap().trim(),
            "{OBJECT} is stale: run `cargo xtask build-ebpf`"
        );
    }
}
