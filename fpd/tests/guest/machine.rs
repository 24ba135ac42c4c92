//! Lends guests to tests. A boot is slow, so a guest is reused once its test has passed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex};
use std::thread;

use serde_json::Value;
use xtask::command::Run;
use xtask::guest::{Guest, Init, Kernel, Machine};

pub const MIB: u64 = 1 << 20;

static IDLE: Mutex<Vec<((Kernel, Init), Guest)>> = Mutex::new(Vec::new());

/// What every guest has in `/opt`: the binary, two versions of the package, our scripts, and an
/// empty XFS.
static FILES: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    // In the cache and not in `target`, where root's files would be in a user's way.
    let folder = xtask::setup::cache_dir().join("guest-files");
    fs::create_dir_all(&folder).unwrap();
    let binary = folder.join("fpd");
    Command::new("strip").args([env!("CARGO_BIN_EXE_fpd"), "-o"]).arg(&binary).run().unwrap();
    let mut files = with_scripts(binary.clone());
    files.extend(
        ["1", "2"]
            .map(|version| xtask::dist::deb::build(&binary, version, "none", &folder).unwrap()),
    );
    // mkfs.xfs would bring Python into the guests.
    let xfs = folder.join("xfs.img");
    File::create(&xfs).and_then(|image| image.set_len(300 * MIB)).unwrap();
    Command::new("/sbin/mkfs.xfs").arg("-q").arg(&xfs).run().unwrap();
    files.push(xfs);
    files
});

static ARM64_FILES: LazyLock<Vec<PathBuf>> =
    LazyLock::new(|| with_scripts(xtask::guest::arm64::build_fpd().unwrap()));

fn with_scripts(binary: PathBuf) -> Vec<PathBuf> {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/guest");
    let names = ["reader", "idle-ring", "helpers.sh"];
    [binary].into_iter().chain(names.map(|name| scripts.join(name))).collect()
}

pub struct Lent {
    kind: (Kernel, Init),
    guest: Option<Guest>,
}

/// A guest without systemd, with `fpd` on its PATH but not running, and nothing learned.
pub fn bare(kernel: Kernel) -> Lent {
    let mut guest = lend(kernel, Init::Bare);
    guest.sh("stop_daemon; rm -rf /var/lib/fpd /run/fpd.log /srv/*
              ln -sf /opt/fpd /usr/local/bin/fpd; configure");
    guest
}

/// A guest that runs systemd, without fpd.
pub fn debian() -> Lent {
    let mut guest = lend(Kernel::Linux6_1, Init::Systemd);
    guest.sh("if [ -e /usr/bin/fpd ]; then dpkg --purge fpd; fi
              rm -rf /etc/systemd/system/fpd.service* /etc/fpd /srv/* /home/*/*");
    guest
}

/// A guest in which the package's service runs, and has learned nothing of the reader.
pub fn service() -> Lent {
    let mut guest = lend(Kernel::Linux6_1, Init::Systemd);
    guest.sh("rm -rf /srv/* /home/*/*
              if [ -e /usr/bin/fpd ]; then
                  systemctl stop fpd; systemctl reset-failed; rm -rf /var/lib/fpd
                  if [ -e /etc/systemd/system/fpd.service.d ]; then drop_in; fi
                  configure; systemctl start fpd
              else
                  configure; dpkg --force-confold --install /opt/fpd_1_*.deb
              fi");
    guest
}

fn lend(kernel: Kernel, init: Init) -> Lent {
    let kind = (kernel, init);
    let idle = IDLE.lock().unwrap().extract_if(.., |(other, _)| *other == kind).next();
    let boot = || {
        let files = if kernel.is_arm64() { ARM64_FILES.clone() } else { FILES.clone() };
        Machine { kernel, init, packages: &[], files }.boot().unwrap()
    };
    Lent { kind, guest: Some(idle.map_or_else(boot, |(_, guest)| guest)) }
}

impl Lent {
    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn sh(&mut self, script: &str) -> String {
        let (status, output) = self.try_sh(script);
        assert!(status == 0, "this failed in the guest:\n{script}\n--\n{output}");
        output
    }

    /// Runs a script whose last command must exit with 1, and returns what it printed.
    #[track_caller]
    pub fn refuses(&mut self, script: &str) -> String {
        let (status, output) = self.try_sh(&format!("{script} || exit"));
        assert!(status == 1, "this exited with {status} in the guest:\n{script}\n--\n{output}");
        output
    }

    #[track_caller]
    pub fn number(&mut self, script: &str) -> u64 {
        let output = self.sh(script);
        output.parse().unwrap_or_else(|_| panic!("`{script}` printed no number: {output}"))
    }

    pub fn status(&mut self) -> Value {
        serde_json::from_str(&self.sh("fpd status --json")).unwrap()
    }

    /// Ends a guest that no other test should get.
    pub fn discard(mut self) {
        self.guest.take();
    }

    pub fn reboot(&mut self) {
        self.guest().reboot().unwrap();
    }

    fn try_sh(&mut self, script: &str) -> (u8, String) {
        self.guest().try_sh(&format!(". /opt/helpers.sh\n{script}")).unwrap()
    }

    fn guest(&mut self) -> &mut Guest {
        self.guest.as_mut().expect("a guest is taken only at its end")
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let Some(mut guest) = self.guest.take() else { return };
        if thread::panicking() {
            let evidence =
                "set +e; fpd status --json; cat /run/fpd.log; journalctl -b -u fpd -n 30";
            if let Ok((_, evidence)) = guest.try_sh(evidence) {
                eprintln!("The daemon's account:\n{evidence}");
            }
        } else {
            IDLE.lock().unwrap().push((self.kind, guest));
        }
    }
}

/// Makes `fn name(kernel: Kernel)` a test on each kernel.
macro_rules! on_each_kernel {
    ($name:ident) => {
        mod $name {
            #[test]
            #[ignore = "needs root and QEMU: run cargo xtask test"]
            fn linux_6_1() {
                super::$name(super::Kernel::Linux6_1);
            }

            #[test]
            #[ignore = "needs root and QEMU: run cargo xtask test"]
            fn linux_6_12() {
                super::$name(super::Kernel::Linux6_12);
            }
        }
    };
}
pub(crate) use on_each_kernel;
