//! Rootless podman with crun, kept away from the machine: it has its own storage, mount namespace
//! and cgroup namespace, and no network. podman as root is run in a guest, by `dist --check`.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::workload::Paused;
use super::{Cgroup, Confine, Scratch};
use crate::command::Run;

/// Hides the folders to which podman writes whatever it is told, and holds the namespaces.
const SET_UP: &str = r#"
    for folder in /run /dev/shm /var/lib; do mount -t tmpfs tmpfs $folder; done
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    echo 0 > /sys/fs/cgroup/podman/cgroup.procs
    for file in passwd subuid subgid; do mount --bind "$1/$file" /etc/$file; done
    echo paused
    read -r _
"#;

const CONTAINERS_CONF: &str = r#"
    [containers]
    netns = "none"
    pids_limit = 0
    default_ulimits = []
    default_sysctls = []
    log_driver = "none"
    [engine]
    cgroup_manager = "cgroupfs"
    events_logger = "none"
    runtime = "crun"
"#;

pub struct Podman {
    holder: Paused,
    cgroup: PathBuf,
    home: PathBuf,
    uid: u32,
}

impl Podman {
    pub const PACKAGES: &[&str] = &["crun", "podman", "uidmap"];

    /// It runs as `uid`, with its containers below `scope` and its images in `storage`.
    /// It sees the mounts that exist by now, and later ones below a shared mount.
    pub fn new(scratch: &Scratch, scope: &Cgroup, storage: &Path, uid: u32) -> Result<Self> {
        let home = tempfile::tempdir_in(scratch.path())?.keep();
        for folder in [&home, storage] {
            fs::create_dir_all(folder)?;
            chown(folder, Some(uid), Some(uid))?;
        }
        let shown = home.display();
        let storage = storage.display();
        let storage = format!(
            "[storage]\ndriver = 'overlay'\ngraphroot = '{storage}'\n\
             rootless_storage_path = '{storage}'\nrunroot = '{shown}/run'\n"
        );
        let accounts = format!("root:x:0:0::/root:/bin/sh\nlab:x:{uid}:{uid}::{shown}:/bin/sh\n");
        let subordinate_ids = "lab:7000000:65536\n";
        for (name, text) in [
            ("containers.conf", CONTAINERS_CONF),
            ("storage.conf", &storage),
            ("passwd", &accounts),
            ("subuid", subordinate_ids),
            ("subgid", subordinate_ids),
        ] {
            fs::write(home.join(name), text)?;
        }
        // A cgroup that hands controllers to its children may have no processes of its own.
        let cgroup = scope.path().join("podman");
        fs::create_dir_all(&cgroup)?;
        // The user may make a cgroup for each container, as under systemd.
        for delegated in [scope.path().into(), scope.path().join("cgroup.procs")] {
            chown::<PathBuf>(delegated, Some(uid), Some(uid))?;
        }
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "--cgroup", "--net", "--propagation=slave"]);
        unshare.args(["sh", "-ec", SET_UP, "set-up"]).arg(&home);
        Ok(Self { holder: Paused::start(unshare.in_cgroup(scope))?, cgroup, home, uid })
    }

    /// `podman ARGS`.
    pub fn command(&self, args: &[&str]) -> Command {
        let holder = self.holder.pid().to_string();
        let uid = self.uid.to_string();
        let mut command = Command::new("nsenter");
        command.args(["--mount", "--cgroup", "--net", "--target", &holder]);
        command.args(["--setuid", &uid, "--setgid", &uid, "podman"]).args(args);
        command.env_clear().env("PATH", "/usr/bin:/usr/sbin");
        command.envs(["HOME", "XDG_RUNTIME_DIR", "TMPDIR"].map(|name| (name, &self.home)));
        command.env("CONTAINERS_CONF", self.home.join("containers.conf"));
        command.env("CONTAINERS_STORAGE_CONF", self.home.join("storage.conf"));
        command.in_cgroup(&self.cgroup);
        command
    }

    /// `podman run --rm ARGS`.
    pub fn run(&self, args: &[&str]) -> Command {
        self.command(&[&["run", "--rm", "--cgroup-parent=/containers"], args].concat())
    }

    /// Loads an OCI archive.
    pub fn load(&self, archive: &Path) -> Result<()> {
        self.command(&["load", "--input"]).arg(archive).read().map(drop)
    }

    /// The folders of an image's layers, the top one first.
    pub fn layers(&self, image: &str) -> Result<Vec<PathBuf>> {
        let format = "--format={{.GraphDriver.Data.UpperDir}}:{{.GraphDriver.Data.LowerDir}}";
        let folders = self.command(&["image", "inspect", format, image]).read()?;
        Ok(folders.trim().split(':').filter(|it| it.starts_with('/')).map(PathBuf::from).collect())
    }
}
