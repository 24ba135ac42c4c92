//! `cargo xtask dist --check`: uses the built packages in guests, as their users would.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{Architecture, Packages, node};
use crate::command::is_root;
use crate::guest::{Guest, Init, Kernel, Machine};
use crate::workspace_root;

/// Debian 13's podman runs the image as it is documented. `check-node` has Debian 12's.
const GUEST_PACKAGES: &[&str] = &["podman/trixie", "crun", "prometheus", "rpm", "util-linux-extra"];

const LEARNS: &str = "make_file one /home/one/data 1
    train one /home/one/data; prefetches one /home/one/data";

const TARBALL: &str = "tar -xf /opt/fpd-*.tar.gz -C /srv; configure; /srv/fpd-*/fpd install";

/// Debian's `rpm` knows of no installed library, hence `--nodeps`.
const RPM: &str = "
    rpm --install --nodeps /opt/fpd-*.rpm; rpm --verify --nodeps fpd
    systemctl is-enabled fpd; fpd status; configure; systemctl reload fpd";

const RPM_AGAIN: &str = r#"
    before=$(systemctl show --property MainPID fpd)
    rpm --reinstall --nodeps /opt/fpd-*.rpm
    [ "$(systemctl show --property MainPID fpd)" != "$before" ]
    systemctl is-enabled fpd; grep -q ^exclude.programs /etc/fpd/fpd.toml
    prefetches one /home/one/data

    rpm --erase fpd; [ -e /var/lib/fpd/model ]; [ -e /etc/fpd/fpd.toml.rpmsave ]
    rm -r /var/lib/fpd /etc/fpd
    left=$(traces_of_fpd | sed '\|^/srv/|d'; systemctl list-units --all --no-legend 'fpd*')
    echo "$left"; [ -z "$left" ]"#;

const SCRAPED: &str = r#"
    get() (exec 3<> "/dev/tcp/127.0.0.1/$1"; printf 'GET %s HTTP/1.0\r\n\r\n' "$2" >&3; cat <&3)
    fpd exporter --listen 127.0.0.1:9750 &
    echo '{global: {scrape_interval: 10s},
           scrape_configs: [{job_name: fpd, static_configs: [{targets: ["127.0.0.1:9750"]}]}]}' \
        > /srv/prometheus.yml
    prometheus --config.file /srv/prometheus.yml --storage.tsdb.path /srv/tsdb \
        --web.listen-address 127.0.0.1:9090 &> /srv/prometheus.log &
    await 'get 9090 /-/ready 2> /dev/null | grep "200 OK"'
    await 'get 9090 "/api/v1/query?query=fpd_events_total" | grep __name__'"#;

/// The arm64 guest has neither systemd nor a container engine, so the image is used as a root.
const UNPACKED_IMAGE: &str = r#"
    mkdir /srv/layout /srv/root; busybox tar -xf /opt/fpd-*.oci.tar -C /srv/layout
    for blob in /srv/layout/blobs/sha256/*; do
        if busybox gzip -t $blob 2> /dev/null; then busybox tar -xzf $blob -C /srv/root; fi
    done
    busybox mount --rbind / /srv/root/host; configure
    busybox chroot /srv/root /usr/bin/fpd run --host-root=/host &
    busybox tar -xzf /opt/fpd-*.tar.gz -C /srv; cp /srv/fpd-*/fpd /usr/local/bin
    await 'fpd status &> /dev/null'
    make_file root /srv/data 1; train one /srv/data; prefetches one /srv/data"#;

pub fn run(packages: &Packages, folder: &Path) -> Result<()> {
    ensure!(is_root(), "--check boots guests, which needs root");
    let scripts = workspace_root().join("fpd/tests/guest");
    let mut files: Vec<PathBuf> = packages.files().into_iter().cloned().collect();
    files.extend([scripts.join("helpers.sh"), scripts.join("reader")]);
    let boot = |kernel, init, packages| Machine { kernel, init, packages, files }.boot();

    if packages.architecture == Architecture::Arm64 {
        let guest = &mut boot(Kernel::Arm6_12, Init::Bare, &[])?;
        return step(guest, "on arm64, the image's daemon prefetches", &[UNPACKED_IMAGE]);
    }
    on_x86_64(&mut boot(Kernel::Linux6_12, Init::Systemd, GUEST_PACKAGES)?)?;
    crate::boot::check::with(&packages.deb)?;
    node::check(&packages.binary, &packages.image, folder)
}

fn on_x86_64(guest: &mut Guest) -> Result<()> {
    guest.sh("systemctl disable --now prometheus")?;
    let remove = "fpd uninstall --purge";
    step(guest, "the tarball's service prefetches", &[TARBALL, LEARNS, remove])?;
    let install = "dpkg --install /opt/fpd_*.deb; configure; systemctl reload fpd";
    step(guest, "the .deb's service prefetches", &[install, LEARNS, "dpkg --purge fpd"])?;
    step(guest, "the .rpm installs, reinstalls and erases", &[RPM, LEARNS, RPM_AGAIN])?;
    let client = "configure; cp /srv/fpd-*/fpd /usr/local/bin";
    let run = [client, &node::documented_run()?, "await 'fpd status &> /dev/null'", LEARNS];
    step(guest, "podman runs the image as its page says", &run)?;
    step(guest, "Prometheus collects its metrics", &[SCRAPED])
}

/// The first commands under a heading in the docs.
pub(crate) fn documented(page: &str, heading: &str) -> Result<String> {
    let text = std::fs::read_to_string(workspace_root().join("docs").join(page))?;
    let section = text.split_once(&format!("## {heading}\n"));
    let commands = || section?.1.split_once("```sh")?.1.split("```").next().map(String::from);
    commands().with_context(|| format!("docs/{page} has no commands under \"{heading}\""))
}

/// Runs the scripts, which can use the guest tests' functions, and reports the outcome with the
/// lines that they print after `figure: `.
pub(crate) fn step(guest: &mut Guest, claim: &str, scripts: &[&str]) -> Result<()> {
    let mut figures = String::new();
    for script in scripts {
        let script = format!(". /opt/helpers.sh\n{script}");
        let printed = guest.sh(&script).with_context(|| format!("failed: {claim}"))?;
        let noted = printed.lines().filter_map(|line| line.strip_prefix("figure: "));
        figures.extend(noted.map(|figure| format!(" ({figure})")));
    }
    eprintln!("ok: {claim}{figures}");
    Ok(())
}
