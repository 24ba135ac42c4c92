//! fpd's container image: the binary and Debian's C library, with no shell.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::binary::LIBRARIES;
use super::{Architecture, Binary, VERSION, install, oci};
use crate::command::Run;
use crate::guest::arm64;
use crate::setup;

/// Takes the libraries out of Debian's packages. The files in `status.d` tell vulnerability
/// scanners which packages those were, as in distroless images.
const UNPACK: &str = r#"
    loader=$1; shift
    apt-get download libc6 libgcc-s1 gcc-12-base
    mkdir -p base/lib base/usr/share/doc base/var/lib/dpkg/status.d
    for package in libc6 libgcc-s1 gcc-12-base; do
        dpkg-deb --extract "$package"_*.deb all
        dpkg-deb --field "$package"_*.deb > "base/var/lib/dpkg/status.d/$package"
    done
    for package in libc6 libgcc-s1; do
        install -D -m 644 "all/usr/share/doc/$package/copyright" "base/usr/share/doc/$package/copyright"
    done
    for library; do cp all/lib/*-linux-gnu/"$library" base/lib/; done
    install -D all/lib/*-linux-gnu/"${loader##*/}" "base/$loader"
    rm -r all ./*.deb
"#;

pub fn build(binary: &Binary, folder: &Path) -> Result<PathBuf> {
    let scratch = tempfile::tempdir()?;
    let base = scratch.path().join("base.tar");
    let top = scratch.path().join("top.tar");
    oci::layer(&libraries(binary.architecture, scratch.path())?, &base)?;

    let tree = scratch.path().join("top");
    install(&binary.path, &tree.join("usr/bin/fpd"), "755")?;
    for licence in ["LICENSE-APACHE", "LICENSE-MIT"] {
        install(licence, &tree.join("usr/share/doc/fpd").join(licence), "644")?;
    }
    for empty in ["host", "run/fpd", "usr/share/fpd/models.d"] {
        fs::create_dir_all(tree.join(empty))?;
    }
    oci::layer(&tree, &top)?;

    let architecture = binary.architecture;
    let archive = folder.join(format!("fpd-{VERSION}-{}.oci.tar", architecture.debian()));
    let config = [
        "--config.entrypoint=/usr/bin/fpd",
        "--config.cmd=run",
        "--config.cmd=--host-root=/host",
        "--config.env=PATH=/usr/bin",
        "--config.label=org.opencontainers.image.title=fpd",
        "--config.label=org.opencontainers.image.description=File prefetch daemon",
        &format!("--config.label=org.opencontainers.image.version={VERSION}"),
    ];
    let name = &format!("localhost/fpd:{VERSION}");
    oci::Image { name, architecture, layers: &[&base, &top], config: &config }.write(&archive)?;
    Ok(archive)
}

/// A tree in `scratch` with the latest builds of the libraries. It is not cached, so that a
/// release has Debian's security fixes.
fn libraries(architecture: Architecture, scratch: &Path) -> Result<PathBuf> {
    let mut unpack = Command::new("sh");
    unpack.args(["-ec", UNPACK, "unpack", architecture.loader()]).args(LIBRARIES);
    if architecture == Architecture::NATIVE {
        setup::apt_update();
    } else {
        arm64::use_archive(&mut unpack)?;
    }
    unpack.current_dir(scratch).read()?;
    Ok(scratch.join("base"))
}
