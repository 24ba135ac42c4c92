//! What every test starts from: an empty disk, a program on it, and a daemon to watch it.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub use anyhow::Result;
use anyhow::{Context, ensure};
use rustix::process::Signal;
use serde_json::Value;
use xtask::command::Run;
use xtask::lab::cache::{self, Pinned, Residency};
use xtask::lab::workload::{self, Paused};
use xtask::lab::{Background, Cgroup, Confine, Daemon, Disk, Fpd, Mount, Scratch, Status};
use xtask::lab::{format, wait_until};

pub const MIB: u64 = 1 << 20;
pub const ALICE: u32 = 61_001;
pub const BOB: u32 = 61_002;

/// Only the tests of these features want the machine's uptime and load to matter.
const CALM: [&str; 4] = [
    "boot.enabled = false",
    "idle.enabled = false",
    "guard.memory_pressure_percent = 100",
    "guard.io_pressure_percent = 100",
];

pub struct Lab {
    daemon: Option<Daemon>,
    pub scope: Cgroup,
    pub fpd: Fpd,
    pub volume: Volume,
    _binaries: Mount,
    pub scratch: Scratch,
}

impl Lab {
    /// With the workload as `app` on an ext4 disk, and no daemon yet.
    pub fn new() -> Result<Self> {
        let scratch = Scratch::new()?;
        // Other users may not be able to reach the build folder.
        let built = Path::new(env!("CARGO_BIN_EXE_fpd")).parent().context("no folder")?;
        let binaries = Mount::bind(built, &scratch.join("bin"))?;
        let fpd = Fpd::new(&binaries.path().join("fpd"), &scratch.join("fpd"))?;
        let volume = Volume::new(&scratch, "disk", "ext4")?;
        let scope = Cgroup::new()?;
        let lab = Self { daemon: None, scope, fpd, volume, _binaries: binaries, scratch };
        lab.configure(&[])?;
        lab.program("app")?;
        Ok(lab)
    }

    /// With a daemon that has these lines of configuration.
    pub fn running(settings: &[&str]) -> Result<Self> {
        let mut lab = Self::new()?;
        lab.configure(settings)?;
        lab.start(&[])?;
        Ok(lab)
    }

    /// Writes the configuration. The lines use dotted keys.
    pub fn configure(&self, settings: &[&str]) -> Result<()> {
        let key = |line: &&str| line.split(' ').next().map(str::to_owned);
        let calm = CALM.iter().filter(|line| !settings.iter().any(|own| key(own) == key(line)));
        self.fpd.configure(&settings.iter().chain(calm).copied().collect::<Vec<_>>().join("\n"))
    }

    /// Starts the daemon, after stopping the one that runs.
    pub fn start(&mut self, args: &[&str]) -> Result<()> {
        self.stop()?;
        self.daemon = Some(self.fpd.start(&self.scope, args)?);
        Ok(())
    }

    pub fn stop(&mut self) -> Result<()> {
        self.daemon.take().map_or(Ok(()), Daemon::stop)
    }

    pub fn take_daemon(&mut self) -> Daemon {
        self.daemon.take().expect("no daemon runs")
    }

    pub fn daemon(&self) -> &Daemon {
        self.daemon.as_ref().expect("no daemon runs")
    }

    /// The status once the daemon has acted on all that happened, and the disk has answered.
    pub fn settle(&self) -> Result<Status> {
        let status = self.daemon().settle()?;
        self.volume.disk.await_rest()?;
        Ok(status)
    }

    pub fn save(&self) -> Result<()> {
        let saves = self.settle()?.count("model/saves");
        self.daemon().signal(Signal::USR1)?;
        self.daemon().status_when("a save", |status| status.count("model/saves") > saves).map(drop)
    }

    /// A name on the disk. An absolute one stays as it is.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.volume.path.join(name)
    }

    /// The same, as it appears in JSON.
    pub fn text(&self, name: impl AsRef<Path>) -> String {
        self.path(name).display().to_string()
    }

    /// Makes a file that anyone may read, with its folders.
    pub fn file(&self, name: impl AsRef<Path>, bytes: u64) -> Result<()> {
        let path = self.path(name);
        fs::create_dir_all(path.parent().context("no folder")?)?;
        let mut file = File::create(&path)?;
        file.write_all(&vec![b'x'; bytes as usize])?;
        Ok(file.sync_all()?)
    }

    /// Makes each of the names a file of 1 MiB.
    pub fn files(&self, names: &str) -> Result<()> {
        names.split_whitespace().try_for_each(|name| self.file(name, MIB))
    }

    /// Makes a numbered folder, in the workload's sense.
    pub fn numbered(&self, folder: &str, count: u64, bytes: usize) -> Result<()> {
        for number in 0..count {
            let thousand = self.path(folder).join((number / 1000).to_string());
            fs::create_dir_all(&thousand)?;
            fs::write(thousand.join(number.to_string()), vec![b'x'; bytes])?;
        }
        Ok(())
    }

    pub fn restrict(&self, name: &str, owner: u32, mode: u32) -> Result<()> {
        std::os::unix::fs::chown(self.path(name), Some(owner), Some(owner))?;
        Ok(fs::set_permissions(self.path(name), Permissions::from_mode(mode))?)
    }

    /// Puts a copy of the workload there, which fpd takes for a program of its own.
    pub fn program(&self, name: impl AsRef<Path>) -> Result<()> {
        workload::install(&self.path(name))
    }

    /// Makes a script that anyone may run.
    pub fn script(&self, name: impl AsRef<Path>, text: &str) -> Result<()> {
        // Were we to write it, a fork on another thread could inherit the descriptor: ETXTBSY at exec.
        let draft = self.scratch.join("draft");
        fs::write(&draft, text)?;
        Command::new("install").arg("-D").arg(draft).arg(self.path(name)).run()
    }

    /// The setting that keeps fpd from the machine's own files, which anything may evict or need.
    pub fn own_files_only(&self) -> String {
        format!("include.paths = [{:?}]", self.volume.path)
    }

    /// A program on the disk and its steps, to be run there, inside the daemon's scope.
    pub fn command(&self, script: &str) -> Command {
        let mut words = script.split_whitespace();
        let mut command = Command::new(self.path(words.next().unwrap_or_default()));
        command.env("STEPS", Vec::from_iter(words).join(" "));
        command.current_dir(&self.volume.path).in_cgroup(&self.scope);
        command
    }

    /// Runs to the end, through any pauses, and lets the daemon learn from it.
    pub fn run(&self, launch: impl Launch) -> Result<()> {
        launch.command(self).read()?;
        self.daemon.iter().try_for_each(|daemon| daemon.settle().map(drop))
    }

    pub fn evict(&self, names: &str) -> Result<()> {
        names.split_whitespace().try_for_each(|name| cache::evict(&self.path(name)))
    }

    /// Keeps the files cached for as long as the result lives.
    pub fn keep_warm(&self, names: &str) -> Result<Vec<Pinned>> {
        names.split_whitespace().map(|name| Pinned::new(&self.path(name))).collect()
    }

    /// Runs to the first pause, and waits until the daemon has read all that it wants to.
    pub fn hold(&self, launch: impl Launch) -> Result<Paused> {
        let paused = Paused::start(&mut launch.command(self))?;
        self.settle()?;
        Ok(paused)
    }

    pub fn cached(&self, name: impl AsRef<Path>) -> Result<u64> {
        Ok(Residency::of(&self.path(name))?.bytes())
    }

    /// Fails unless all of the file is cached, or on its way.
    pub fn expect_cached(&self, name: impl AsRef<Path>) -> Result<()> {
        let path = self.path(name);
        let arrived =
            wait_until(&format!("{path:?} to be cached"), || Ok(Residency::of(&path)?.is_whole()));
        arrived.with_context(|| format!("{:?}", self.daemon.as_ref().map(Daemon::status)))
    }

    /// Fails unless the cold file is cached while the launch still stands at its first pause.
    pub fn expect_prefetch(&self, launch: impl Launch, name: impl AsRef<Path>) -> Result<()> {
        cache::evict(&self.path(&name))?;
        let paused = self.hold(launch)?;
        self.expect_cached(name)?;
        paused.finish()?;
        self.settle().map(drop)
    }

    /// How much of the cold file is cached at that point. The launch is then killed.
    pub fn prefetched(&self, launch: impl Launch, name: impl AsRef<Path>) -> Result<u64> {
        cache::evict(&self.path(&name))?;
        let _paused = self.hold(launch)?;
        self.cached(name)
    }

    /// Runs the launch once, and expects the file to be prefetched the second time.
    pub fn expect_learned(&self, launch: impl Launch + Copy, name: impl AsRef<Path>) -> Result<()> {
        self.run(launch)?;
        self.expect_prefetch(launch, name)
    }

    /// The paths that `fpd explain` lists for a program on the disk.
    pub fn explained(&self, program: &str) -> Result<Vec<String>> {
        let json = self.fpd.client(&["explain", "--json", &self.text(program)]).read()?;
        let explanation: Value = serde_json::from_str(&json)?;
        let files = explanation["files"].as_array().context("no files")?;
        Ok(files.iter().filter_map(|file| Some(file["path"].as_str()?.to_owned())).collect())
    }

    /// Starts `fpd tail`, and returns once it shows what the user's programs do.
    pub fn tail(&self, args: &[&str], uid: u32) -> Result<Background> {
        let log = tempfile::NamedTempFile::new_in(self.scratch.path())?.keep()?.1;
        let mut command = self.fpd.client(&["tail"]);
        let tail = Background::start(command.args(args).as_user(uid), &log)?;
        let process = Path::new("/proc").join(tail.pid().to_string());
        wait_until("tail to send its request", || {
            let mut links =
                fs::read_dir(process.join("fd"))?.flatten().flat_map(|it| it.path().read_link());
            let connected = links.any(|link| link.to_string_lossy().starts_with("socket:"));
            Ok(connected && fs::read_to_string(process.join("stat"))?.contains(") S "))
        })?;
        // Requests are taken in the order of their arrival.
        self.settle()?;
        Ok(tail)
    }
}

/// A script for [`Lab::command`], the same with a uid, or something that makes a command.
pub trait Launch {
    fn command(self, lab: &Lab) -> Command;
}

impl Launch for &str {
    fn command(self, lab: &Lab) -> Command {
        lab.command(self)
    }
}

impl Launch for (u32, &str) {
    fn command(self, lab: &Lab) -> Command {
        let mut command = lab.command(self.1);
        command.as_user(self.0);
        command
    }
}

impl<F: Fn() -> Command> Launch for F {
    fn command(self, _: &Lab) -> Command {
        self()
    }
}

/// A filesystem on a loop disk, mounted in the scratch folder.
pub struct Volume {
    mount: Option<Mount>,
    pub disk: Disk,
    pub path: PathBuf,
    kind: &'static str,
}

impl Volume {
    pub fn new(scratch: &Scratch, name: &str, kind: &'static str) -> Result<Self> {
        let image = scratch.join(format!("{name}.img"));
        let mut mkfs = Command::new(format!("mkfs.{kind}"));
        if kind == "ext4" {
            mkfs.args(["-b", "4096", "-E", "lazy_itable_init=0"]);
        }
        format(&image, 512 * MIB, mkfs.arg("-q"))?;
        let disk = Disk::attach(&image)?;
        let mut volume = Self { mount: None, disk, path: scratch.join(name), kind };
        volume.remount()?;
        Ok(volume)
    }

    /// Leaves nothing of it cached. Fails if anything keeps it busy.
    pub fn remount(&mut self) -> Result<()> {
        self.mount.take().map(Mount::unmount).transpose()?;
        self.mount = Some(self.disk.mount(self.kind, &self.path, "")?);
        Ok(())
    }
}

/// Whether a count of cached, read or used bytes is as expected. Some machines reclaim a few idle
/// pages every second, which are then missing or are read again. Where none is expected, none may be.
pub fn is_about(bytes: u64, expected: u64) -> bool {
    bytes.abs_diff(expected) <= (expected / 32).max(128 << 10).min(expected / 4)
}

#[track_caller]
pub fn assert_about(bytes: u64, expected: u64) {
    assert!(is_about(bytes, expected), "{bytes} bytes instead of {expected}");
}

/// The objects in a text of JSON Lines. Other lines are left out.
pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// The one line with which the command fails.
pub fn refusal(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    let complaint = String::from_utf8(output.stderr)?;
    ensure!(output.status.code() == Some(1), "{command:?}: {}\n{complaint}", output.status);
    ensure!(complaint.lines().count() == 1, "{command:?} said more or less:\n{complaint}");
    ensure!(output.stdout.is_empty(), "{command:?} printed a result");
    Ok(complaint)
}

/// How many requests were not served for this reason. The status leaves out those that never applied.
pub fn skipped(status: &Status, reason: &str) -> u64 {
    let names = include_str!("../../src/prefetch/skip.rs");
    assert!(names.contains(&format!("=> \"{reason}\",")), "no reason is named {reason}");
    status.0["skipped"][reason].as_u64().unwrap_or(0)
}
