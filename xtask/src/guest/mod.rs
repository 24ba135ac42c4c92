//! Emulated machines without a network, for all that must not happen on the host: tracing a whole
//! system, installing the service, rebooting, running out of memory.
//!
//! A guest boots one of Debian's kernels through a busybox initramfs into a private copy of a
//! Debian disk. An agent there runs shell scripts for us.
//!
//! It has one CPU. With several, Debian 12's QEMU can go on running kernel code that has been patched
//! since, as it is when any tracer attaches, and the guest locks up.

pub mod arm64;
mod debian;
mod kernel;

use std::fmt::Write as _;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::setup;
pub use debian::{copy as copy_image, image};
pub use kernel::Kernel;
pub(crate) use kernel::initramfs;

pub const PACKAGES: &[&str] =
    &["qemu-system-x86", "busybox-static", "cpio", "e2fsprogs", "kmod", "mmdebstrap", "xz-utils"];

/// How long a boot or a script may take. Only a hang comes near it.
const PATIENCE: Duration = Duration::from_secs(300);

/// Fetches all that guests need. A first boot would, too.
pub fn prepare() -> Result<()> {
    setup::apt(&[PACKAGES, arm64::PACKAGES].concat())?;
    arm64::prepare()?;
    Kernel::ALL.into_iter().try_for_each(|kernel| kernel.fetch().map(drop))?;
    debian::image(&[]).map(drop)
}

/// A change of recipe makes a new entry in the cache.
fn cache_name(stem: &str, recipe: &[&str]) -> String {
    format!("{stem}-{:.8}", format!("{:x}", Sha256::digest(recipe.join("\n"))))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Init {
    /// Only the agent runs. This boots in a few seconds.
    Bare,
    /// Not on arm64.
    Systemd,
}

/// What to boot. Besides its root, a guest has a blank disk, `/dev/vdb`.
pub struct Machine {
    pub kernel: Kernel,
    pub init: Init,
    /// Debian packages beyond the base system.
    pub packages: &'static [&'static str],
    /// Files of the host that the guest finds in `/opt`.
    pub files: Vec<PathBuf>,
}

/// A root disk of the caller's own, and what else its boot needs.
#[derive(Default)]
pub struct Disk {
    /// Options of QEMU's `-drive`, with the file.
    pub drive: String,
    pub qemu_arguments: Vec<String>,
    pub kernel_arguments: String,
    /// Instead of the guests' own, from busybox.
    pub initramfs: Option<PathBuf>,
}

impl Machine {
    pub fn boot(&self) -> Result<Guest> {
        self.start(None, &[])
    }

    /// Boots a guest whose clock advances by a nanosecond for each instruction.
    pub fn boot_counting_instructions(&self) -> Result<Guest> {
        self.start(None, &["-icount", "shift=0"])
    }

    /// Boots `disk`, and not a fresh copy of Debian.
    pub fn boot_from(&self, disk: &Disk) -> Result<Guest> {
        self.start(Some(disk), &[])
    }

    fn start(&self, disk: Option<&Disk>, qemu_options: &[&str]) -> Result<Guest> {
        setup::apt(PACKAGES)?;
        let kernel = self.kernel.fetch()?;
        let (emulator, image): (&[&str], _) = if self.kernel.is_arm64() {
            ensure!(self.init == Init::Bare, "an arm64 guest has no systemd; use `--init bare`");
            setup::apt(arm64::PACKAGES)?;
            // The processor of Graviton 2. QEMU's `max` spends its time on pointer authentication.
            let emulator = &["qemu-system-aarch64", "-machine", "virt", "-cpu", "neoverse-n1"];
            (emulator, arm64::root()?.join("root.img"))
        } else {
            (&["qemu-system-x86_64"], debian::image(self.packages)?)
        };
        // Removed once QEMU holds the files open, so nothing stays behind however we end.
        let scratch = tempfile::Builder::new().prefix("guest-").tempdir_in(setup::cache_dir())?;
        if disk.is_none() {
            debian::copy(&image, &scratch.path().join("root.img"), &self.files)?;
        }
        File::create(scratch.path().join("blank.img"))?.set_len(512 << 20)?;
        let console = File::create_new(scratch.path().join("console"))?;

        let copy = Disk { drive: "file=root.img,cache=unsafe".into(), ..Disk::default() };
        let disk = disk.unwrap_or(&copy);
        let mut qemu = Command::new("setpriv");
        qemu.current_dir(&scratch)
            .args(["--pdeathsig", "KILL"])
            .args(emulator)
            .args(qemu_options)
            .args(["-accel", "tcg", "-nic", "none"])
            .args(["-nodefaults", "-display", "none", "-m", "768", "-serial", "file:console"])
            .args(["-chardev", "stdio,id=agent,signal=off", "-device", "virtio-serial"])
            .args(["-device", "virtserialport,chardev=agent"])
            .args(["-drive", &format!("{},format=raw,if=virtio", disk.drive)])
            .args(["-drive", "file=blank.img,format=raw,if=virtio,cache=unsafe"])
            .args(["-append", &format!("{} {}", self.command_line(), disk.kernel_arguments)])
            .args(&disk.qemu_arguments)
            .arg("-kernel")
            .arg(kernel.join("vmlinuz"))
            .arg("-initrd")
            .arg(
                disk.initramfs
                    .clone()
                    .map_or_else(|| initramfs(self.kernel, scratch.path()), Ok)?,
            );

        let (mut qemu, lines) = spawn(qemu)?;
        let requests = qemu.stdin.take().context("QEMU has no input")?;
        let mut guest = Guest { qemu, requests, lines, console };
        guest.answer().context("the guest did not boot")?;
        Ok(guest)
    }

    fn command_line(&self) -> String {
        let next = match self.init {
            Init::Bare => "/run/agent",
            Init::Systemd => "/sbin/init",
        };
        let console = if self.kernel.is_arm64() { "ttyAMA0" } else { "ttyS0" };
        // The timer check and the crypto self-tests are for real hardware: under emulation the
        // first fails at random and the second takes seconds. Without random addresses, QEMU can
        // reuse the code that it has translated for a program.
        format!(
            "console={console} quiet no_timer_check cryptomgr.notests mitigations=off norandmaps \
             systemd.show_status=0 next={next} modules={}",
            kernel::BOOT_MODULES.join(",")
        )
    }
}

/// Starts QEMU on the thread that reads its output, since the parent-death signal comes when the
/// starting *thread* ends.
fn spawn(mut qemu: Command) -> Result<(Child, Receiver<String>)> {
    let (send_child, child) = mpsc::channel();
    let (send_line, lines) = mpsc::channel();
    thread::spawn(move || {
        let mut child = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let output = child.as_mut().ok().and_then(|child| child.stdout.take());
        let _ = send_child.send(child);
        let lines = output.into_iter().flat_map(|output| BufReader::new(output).split(b'\n'));
        for line in lines.map_while(Result::ok) {
            let _ = send_line.send(String::from_utf8_lossy(&line).into_owned());
        }
    });
    Ok((child.recv()?.context("cannot start QEMU")?, lines))
}

/// A running machine. It ends when dropped, or with this process.
pub struct Guest {
    qemu: Child,
    requests: ChildStdin,
    lines: Receiver<String>,
    console: File,
}

impl Guest {
    /// Runs `script` as root in `bash -eu -o pipefail`, and returns all that it printed, trimmed.
    /// In a script, `await 'COMMAND'` repeats a command until it succeeds.
    pub fn sh(&mut self, script: &str) -> Result<String> {
        let (status, output) = self.try_sh(script)?;
        ensure!(status == 0, "this failed in the guest ({status}):\n{script}\n--\n{output}");
        Ok(output)
    }

    /// Like [`Self::sh`], but the exit status is for the caller to judge.
    pub fn try_sh(&mut self, script: &str) -> Result<(u8, String)> {
        writeln!(self.requests, "{}", script.replace('\\', "\\\\").replace('\n', "\\n"))?;
        self.answer().with_context(|| format!("no answer to:\n{script}"))
    }

    /// Shuts down through systemd, and waits until the next boot has reached `multi-user.target`.
    pub fn reboot(&mut self) -> Result<()> {
        // This script never answers, so the next answer is the new agent's greeting.
        writeln!(self.requests, "systemctl --no-block reboot; sleep infinity")?;
        self.answer().context("the guest did not come back").map(drop)
    }

    /// Shuts down through systemd, which leaves the disk clean.
    pub fn power_off(mut self) -> Result<()> {
        writeln!(self.requests, "systemctl --no-block poweroff; sleep infinity")?;
        let ended = self.lines.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Disconnected);
        ensure!(ended, "the guest did not stop; the console ends with:\n{}", self.console_end()?);
        Ok(())
    }

    fn answer(&mut self) -> Result<(u8, String)> {
        let deadline = Instant::now() + PATIENCE;
        let mut output = String::new();
        loop {
            match self.lines.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(line) => match line.strip_prefix("@agent ") {
                    Some(status) => return Ok((status.parse()?, output.trim().to_owned())),
                    None => writeln!(output, "{line}")?,
                },
                Err(error) => bail!("{error}; the console ends with:\n{}", self.console_end()?),
            }
        }
    }

    fn console_end(&self) -> Result<String> {
        let length = self.console.metadata()?.len();
        let mut end = vec![0; length.min(4096) as usize];
        let start = length - end.len() as u64;
        self.console.read_exact_at(&mut end, start)?;
        Ok(String::from_utf8_lossy(&end).into_owned())
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
