//! What `cargo xtask dist` packs, around this build's binary. `dist --check` installs it.

use std::fs;
use std::path::Path;
use std::process::Command;

use xtask::command::Run;
use xtask::dist::{self, Compression};
use xtask::lab::{Background, Scratch, wait_until};

use crate::lab::{Lab, Result, refusal};

fn shell(folder: &Path, script: &str) -> Result<String> {
    Command::new("bash").args(["-eo", "pipefail", "-c", script]).current_dir(folder).read()
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn every_package_has_the_binary_and_the_system_packages_have_every_unit() -> Result<()> {
    let scratch = Scratch::new()?;
    let (binary, folder) = (scratch.join("fpd"), &scratch.join("dist"));
    Command::new("strip").args([env!("CARGO_BIN_EXE_fpd"), "-o"]).arg(&binary).run()?;
    dist::build(&[binary], Compression::Fastest, folder)?;
    assert_eq!(shell(folder, "sha256sum --check SHA256SUMS")?.lines().count(), 6);

    let deb = shell(folder, "dpkg-deb --fsys-tarfile *.deb | tar -t | cut -c2-")?;
    let rpm = shell(folder, "rpm --dbpath $PWD/db -qpl *.rpm")?;
    let mut expected = ["/usr/bin/fpd", "/etc/fpd/fpd.toml", "/usr/share/man/man1/fpd.1.gz"]
        .map(String::from)
        .to_vec();
    for unit in fs::read_dir(xtask::workspace_root().join("systemd"))? {
        expected.push(format!("/usr/lib/systemd/system/{}", unit?.file_name().display()));
    }
    for (path, list) in expected.iter().flat_map(|path| [(path, &deb), (path, &rpm)]) {
        assert!(list.lines().any(|line| line == path), "no {path} in:\n{list}");
    }
    assert_eq!(shell(folder, "rpm --dbpath $PWD/db -qpc *.rpm")?, "/etc/fpd/fpd.toml\n");
    assert!(shell(folder, "rpm --dbpath $PWD/db -qpR *.rpm")?.contains("libc.so.6(GLIBC_2.34)"));
    assert!(shell(folder, "dpkg-deb --field *.deb Depends")?.starts_with("libc6 (>= 2.34)"));

    let version = env!("CARGO_PKG_VERSION");
    let versions = format!(
        "tar -xf *.tar.gz; fpd-*/fpd --version
         mkdir layout; tar -xf *.oci.tar -C layout
         umoci unpack --image layout:localhost/fpd:{version} image
         chroot image/rootfs /usr/bin/fpd --version"
    );
    assert_eq!(shell(folder, &versions)?, format!("fpd {version}\n").repeat(2));
    let manifest = fs::read_to_string(folder.join("fpd-kubernetes.yaml"))?;
    assert!(manifest.contains(&format!("image: localhost/fpd:{version}\n")));
    // Docker finds the image only through this file.
    let for_docker = shell(folder, "cd layout; ls $(grep -o 'blobs/[^\"]*' manifest.json)")?;
    assert_eq!(for_docker.lines().count(), 3, "the configuration and two layers");
    shell(folder, "tar -tzf fpd-chart-*.tgz fpd/Chart.yaml fpd/monitoring/alerts.yaml")?;
    Ok(())
}

#[test]
#[ignore = "needs root: run cargo xtask test"]
fn a_host_root_is_entered_only_if_it_shows_our_own_processes() -> Result<()> {
    let lab = Lab::new()?;
    let run = |root: &str| lab.fpd.run_command(&lab.scope, &["--host-root", root]);
    assert!(refusal(&mut run(&lab.text("")))?.contains("is not the host's root"));

    let (inner, mut unshare) = (run("/"), Command::new("unshare"));
    unshare.args(["--pid", "--fork"]).arg(inner.get_program()).args(inner.get_args());
    assert!(refusal(&mut unshare)?.contains("hostPID"));

    let daemon = Background::start(&mut run("/"), &lab.scratch.join("log"))?;
    wait_until("the daemon to start", || Ok(lab.fpd.client(&["status"]).read().is_ok()))?;
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid()))?;
    let permitted = status.lines().find_map(|line| line.strip_prefix("CapPrm:\t")).unwrap();
    let chroot = rustix::thread::CapabilitySet::SYS_CHROOT.bits();
    assert_eq!(u64::from_str_radix(permitted, 16)? & chroot, 0);
    Ok(())
}
