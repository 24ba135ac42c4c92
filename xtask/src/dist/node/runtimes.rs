//! fpd's image in a Debian 12 guest: under a kubelet with containerd, under Docker, and under podman.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Tools;
use super::cluster::Pods;
use crate::command::Run;
use crate::dist::check::{documented, step};
use crate::dist::{Architecture, VERSION, oci};
use crate::guest::{self, Disk, Guest, Init, Kernel, Machine};
use crate::{setup, workspace_root};

/// These are the oldest runtimes that fpd is meant for.
const PACKAGES: &[&str] = &[
    "containerd",
    "containernetworking-plugins",
    "crun",
    "docker.io",
    "podman",
    "util-linux-extra",
];
/// Docker would not start without a firewall, and the rest only takes time. AppArmor is off too, since
/// the guest lacks its tools.
const MASKED: [&str; 5] = ["docker", "podman", "podman-auto-update", "podman-restart", "cni-dhcp"];

pub fn check(tools: &Tools, pods: &Pods, binary: &Path, image: &Path) -> Result<()> {
    let scratch = tempfile::Builder::new().prefix("node-").tempdir_in(setup::cache_dir())?;
    let scratch = scratch.path();
    let scripts = workspace_root().join("fpd/tests/guest");
    let helpers = fs::read_to_string(scripts.join("helpers.sh"))? + include_str!("node.sh");
    let mut files = vec![image.into(), app_image(scratch)?, scripts.join("reader")];
    files.extend([tools.path("kubelet"), "/bin/busybox".into(), scratch.join("fpd")]);
    fs::copy(binary, scratch.join("fpd"))?;
    for (name, text) in [
        ("helpers.sh", helpers),
        ("plain.json", pods.plain.to_string()),
        ("with-models.json", pods.with_models.to_string()),
    ] {
        fs::write(scratch.join(name), text)?;
        files.push(scratch.join(name));
    }

    let guest = &mut boot(&files, scratch)?;
    under_kubelet(guest, tools, scratch)?;
    under_docker(guest)?;
    under_old_podman(guest)?;
    // Last, since only a reboot undoes it.
    let lock = "echo confidentiality > /sys/kernel/security/lockdown
                fails_with 'lockdown in confidentiality mode' fpd doctor
                fails_with 'lockdown in confidentiality mode' fpd run";
    step(guest, "the doctor and the daemon name the kernel's lockdown", &[lock])
}

fn boot(files: &[PathBuf], scratch: &Path) -> Result<Guest> {
    setup::apt(guest::PACKAGES)?;
    let root = scratch.join("root.img");
    guest::copy_image(&guest::image(PACKAGES)?, &root, files)?;
    Command::new("/sbin/resize2fs").arg("-f").arg(&root).arg("3G").read()?;
    let disk = Disk {
        drive: format!("file={},cache=unsafe", root.display()),
        qemu_arguments: ["-m", "2G"].map(String::from).into(),
        kernel_arguments: MASKED.map(|unit| format!("systemd.mask={unit}.service")).join(" ")
            + " apparmor=0",
        initramfs: None,
    };
    let (kernel, init) = (Kernel::Linux6_12, Init::Systemd);
    Machine { kernel, init, packages: PACKAGES, files: Vec::new() }.boot_from(&disk)
}

fn under_kubelet(guest: &mut Guest, tools: &Tools, scratch: &Path) -> Result<()> {
    let start = ["start_containerd", "start_kubelet", "start_pod /opt/plain.json"];
    step(guest, "a kubelet runs the chart's pod, and its probes pass", &start)?;
    step(guest, "`fpd status` works inside the pod", &["answers_in_its_container"])?;
    step(guest, "the pod prefetches for a program of the node", &["serves_host 000000c0000800cc"])?;

    let metrics = scratch.join("metrics");
    fs::write(&metrics, guest.sh(". /opt/helpers.sh; scrape")? + "\n")?;
    let mut lint = Command::new(tools.path("promtool"));
    lint.args(["check", "metrics"]).stdin(File::open(metrics)?).run()?;
    eprintln!("ok: promtool accepts the pod's metrics");

    let [learns, serves] = ["learns", "serves"].map(|it| format!("launcher=in_pod {it}"));
    let names = "launcher=in_pod names 'shop/app-[0-9]+-guest/server from localhost/app:1'";
    step(guest, "the pod prefetches for another pod, and names it", &[&learns, &learns, names])?;
    let memory = "launcher=in_pod limits='memory: 20Mi' keeps_to_20_mib";
    step(guest, "it keeps to that pod's memory limit", &[memory])?;
    let reads = "limit_pods_reads '/dev/vda 2M'; launcher=in_pod keeps_to_2_mb_a_second
                 limit_pods_reads ''";
    step(guest, "it keeps to that pod's limit on reads", &[reads])?;

    let again = ["stop_pod", "start_pod /opt/plain.json", "prefetches one /home/one/data"];
    step(guest, "a new pod has the model of the last", &again)?;
    let fresh = ["moves_model_to_volume", "start_pod /opt/with-models.json", &serves, "stop_pod"];
    step(guest, "on a fresh node, a model in the volume serves a pod's first start", &fresh)
}

fn under_docker(guest: &mut Guest) -> Result<()> {
    // As the page says for a Docker that does not know these two.
    let run = documented_run()?.replace("podman", "docker");
    let run = run.replace("--cap-add=BPF --cap-add=PERFMON", "--cap-add=SYS_ADMIN");
    let start =
        ["rm -r /var/lib/fpd; start_docker", &run, "patiently 'docker exec fpd fpd status'"];
    step(guest, "Docker runs the image as its page says", &start)?;
    step(guest, "it prefetches for a program of the host", &["serves_host 00000000002800cc"])?;
    let learns = "launcher=in_docker learns";
    let names = "launcher=in_docker names 'web-[0-9]+ from localhost/app:1'";
    step(guest, "it prefetches for another container, and names it", &[learns, learns, names])?;
    let memory = "launcher=in_docker limits=--memory=20m keeps_to_20_mib";
    step(guest, "it keeps to that container's memory limit", &[memory])?;
    let reads = "launcher=in_docker limits=--device-read-bps=/dev/vda:2mb keeps_to_2_mb_a_second";
    step(guest, "it keeps to that container's limit on reads", &[reads, "docker stop fpd"])?;
    let without_pids = format!(
        "fails_with hostPID docker run --rm --network none --volume /:/host:ro \
         localhost/fpd:{VERSION}"
    );
    step(guest, "without the host's pids it says what is missing", &[&without_pids])
}

/// Its seccomp profile allows `bpf` only with `CAP_SYS_ADMIN`.
fn under_old_podman(guest: &mut Guest) -> Result<()> {
    let run = documented_run()?;
    let refused = "podman wait fpd; podman logs fpd 2>&1 | grep seccomp=unconfined; podman rm fpd";
    step(guest, "under podman 4.3 it names the seccomp profile", &[&run, refused])?;
    let run = run.replace("podman run", "podman run --security-opt=seccomp=unconfined");
    let works = "patiently 'fpd status'; prefetches one /home/one/data; podman stop fpd";
    step(guest, "with the option that it names, it prefetches", &[&run, works])
}

pub(in crate::dist) fn documented_run() -> Result<String> {
    Ok(format!(
        "sudo() {{ \"$@\"; }}; cd /opt\n{}",
        documented("guides/containers.md", "The image")?
    ))
}

/// An image with a file of 32 MiB to read. Left to itself it sleeps, as a pod's sandbox must.
fn app_image(scratch: &Path) -> Result<PathBuf> {
    let (tree, layer) = (scratch.join("app"), scratch.join("app-layer.tar"));
    fs::create_dir(&tree)?;
    fs::copy("/bin/busybox", tree.join("busybox")).context("cannot copy busybox")?;
    fs::write(tree.join("data"), vec![1; 32 << 20])?;
    // The reader's Perl is mounted from the node.
    for folder in ["lib", "lib64"] {
        symlink(Path::new("usr").join(folder), tree.join(folder))?;
    }
    oci::layer(&tree, &layer)?;
    let config = ["/busybox", "sleep", "1000000"].map(|word| format!("--config.entrypoint={word}"));
    let image = oci::Image {
        name: "localhost/app:1",
        architecture: Architecture::X86_64,
        layers: &[&layer],
        config: &config.each_ref().map(String::as_str),
    };
    let archive = scratch.join("app.oci.tar");
    image.write(&archive)?;
    Ok(archive)
}
