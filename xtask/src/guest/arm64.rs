//! What an x86-64 host needs for arm64 guests: Debian's arm64 packages, a small root, and fpd.
//!
//! The packages are unpacked and never installed, so the host's dpkg learns of no new architecture.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Once;

use anyhow::Result;

use crate::command::{Run, debian_rust};
use crate::{setup, workspace_root};

pub const PACKAGES: &[&str] = &[
    "qemu-system-arm",
    "gcc-aarch64-linux-gnu",
    "libc6-dev-arm64-cross",
    "rustc-web",
    "cargo-web",
];

const TARGET: &str = "aarch64-unknown-linux-gnu";

/// The build takes longer than the tests do, so only the crates that parse BTF are optimised.
const PROFILE: &[&str] = &[
    "profile.dev.debug = false",
    "profile.dev.strip = true",
    "profile.dev.package.'*'.opt-level = 0",
    "profile.dev.package.'*'.debug = false",
    "profile.dev.package.aya-obj.opt-level = 1",
    "profile.dev.package.btf-rs.opt-level = 1",
];

/// The tools that the tests' scripts use. apt adds their libraries.
const ROOT_PACKAGES: &[&str] = &[
    "bash",
    "busybox-static",
    "coreutils",
    "dash",
    "grep",
    "libgcc-s1",
    "perl-base",
    "strace",
    "util-linux",
    "util-linux-extra",
];

/// What the packages' own scripts and `useradd` would have done.
const FINISH_ROOT: &str = r#"
    for folder in bin sbin lib; do
        cp -al tree/$folder tree/usr/
        rm -r tree/$folder
        ln -s usr/$folder tree/$folder
    done
    cd tree
    mkdir -p opt srv mnt proc sys dev run usr/local/bin
    install -d -m 1777 tmp
    printf '%s\n' root:x:0:0::/root:/bin/sh one:x:1000:1000::/:/bin/sh two:x:1001:1001::/:/bin/sh > etc/passwd
    printf '%s\n' root:x:0: one:x:1000: two:x:1001: > etc/group
    cp usr/bin/busybox ..
    /sbin/mkfs.ext4 -q -E lazy_itable_init=0 -d . ../root.img 1G
    cd ..
    rm -r tree
"#;

/// Makes apt, in `command` and in whatever it starts, see an arm64 machine with nothing installed.
pub(crate) fn use_archive(command: &mut Command) -> Result<&mut Command> {
    static UPDATE: Once = Once::new();
    let folder = setup::cache_dir().join("apt-arm64");
    fs::create_dir_all(folder.join("lists/partial"))?;
    let configuration = folder.join("apt.conf");
    let place = folder.display();
    fs::write(
        &configuration,
        format!(
            r#"APT::Architecture "arm64"; APT::Architectures "arm64"; APT::Sandbox::User "root";
               Dir::State::Lists "{place}/lists"; Dir::State::status "/dev/null";
               Dir::Cache "{place}"; Acquire::Retries "3";"#
        ),
    )?;
    UPDATE.call_once(|| {
        let mut update = Command::new("apt-get");
        // One broken source fails the whole update, though the others' lists may do.
        if let Err(error) = update.env("APT_CONFIG", &configuration).arg("update").read() {
            eprintln!("warning: {error:#}");
        }
    });
    Ok(command.env("APT_CONFIG", configuration))
}

/// A folder with the disk `root.img`, and a static `busybox` for the initramfs.
pub(super) fn root() -> Result<PathBuf> {
    const UNPACK: &str = r#"
        mkdir -p debs/partial
        apt-get install --yes --download-only --no-install-recommends \
            -o Dir::Cache::archives="$PWD/debs" "$@"
        for package in debs/*.deb; do dpkg-deb --extract "$package" tree; done
        rm -r debs
    "#;
    let name = super::cache_name("debian-12-arm64", &[ROOT_PACKAGES, &[FINISH_ROOT]].concat());
    setup::cached(&name, |folder| {
        let mut unpack = Command::new("sh");
        unpack.args(["-ec", UNPACK, "unpack"]).args(ROOT_PACKAGES).current_dir(folder);
        use_archive(&mut unpack)?.read()?;
        Command::new("sh").args(["-ec", FINISH_ROOT]).current_dir(folder).read().map(drop)
    })
}

/// A sysroot with the arm64 standard library of exactly the installed Debian `rustc`.
fn sysroot() -> Result<PathBuf> {
    const UNPACK: &str = r#"
        apt-get download "libstd-rust-web-dev=$1"
        dpkg-deb --extract ./*.deb .
        rm ./*.deb
    "#;
    let query = ["--show", "--showformat=${Version}", "rustc-web"];
    let version = Command::new("dpkg-query").args(query).read()?;
    let folder = setup::cached(&super::cache_name("rust-std-arm64", &[&version]), |folder| {
        let mut unpack = Command::new("sh");
        unpack.args(["-ec", UNPACK, "unpack", &version]).current_dir(folder);
        use_archive(&mut unpack)?.read().map(drop)
    })?;
    Ok(folder.join("usr"))
}

/// Fetches all that arm64 guests and the cross-build need, but for the kernels.
pub(super) fn prepare() -> Result<()> {
    root()?;
    sysroot().map(drop)
}

/// Builds fpd for arm64, and returns the binary's path.
pub fn build_fpd() -> Result<PathBuf> {
    cargo("build")?.args(["--package", "fpd", "--bin", "fpd"]).read()?;
    Ok(target_dir()?.join(TARGET).join("debug/fpd"))
}

/// The same, optimised.
pub fn build_release() -> Result<PathBuf> {
    cargo("build")?.args(["--release", "--package", "fpd", "--bin", "fpd"]).run()?;
    Ok(target_dir()?.join(TARGET).join("release/fpd"))
}

/// `cargo SUBCOMMAND` for arm64. All of them share their compiled dependencies.
pub fn cargo(subcommand: &str) -> Result<Command> {
    setup::apt(PACKAGES)?;
    let flags = format!("--sysroot={}\x1f-Clinker=aarch64-linux-gnu-gcc", sysroot()?.display());
    let mut cargo = debian_rust("cargo")?;
    cargo.args([subcommand, "--locked", "--target", TARGET, "--target-dir"]).arg(target_dir()?);
    cargo.args(PROFILE.iter().flat_map(|setting| ["--config", setting]));
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags).env("CARGO_INCREMENTAL", "0");
    Ok(cargo)
}

fn target_dir() -> Result<PathBuf> {
    // Root must come to own nothing in a user's `target`.
    if fs::metadata(workspace_root())?.uid() == rustix::process::geteuid().as_raw() {
        Ok(workspace_root().join("target/arm64"))
    } else {
        Ok(setup::cache_dir().join("target-arm64"))
    }
}
