//! An image on a disk, mounted afresh for each cold launch, and the launch itself.

use std::any::Any;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;
use serde_json::Value;

use super::image::{Image, LOOP_FILES, USER};
use crate::command::Run;
use crate::lab::{Cgroup, Confine, Disk, Fpd, Root, RotatingFile, Scratch, SlowFile, Speed, cache};

/// Values for the `[idle]` table of fpd's configuration.
pub const IDLE_OFF: &str = "enabled = false";
pub const IDLE_SOON: &str = "after = \"1s\"";

/// That of the programs.
const ENVIRONMENT: [(&str, &str); 5] = [
    ("PATH", "/usr/bin"),
    ("HOME", "/tmp"),
    ("LANG", "C.UTF-8"),
    // OpenMP's threads spin while they wait for each other, so that PyTorch takes several times
    // as long whenever anything else needs a core.
    ("OMP_NUM_THREADS", "1"),
    ("HF_HUB_OFFLINE", "1"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
pub enum DiskKind {
    /// 1 ms per request, 250 MB/s, 16,000 requests/s, 128 KiB of readahead
    #[value(name = "1ms", alias = "slow")]
    #[serde(rename = "1ms")]
    OneMillisecond,
    /// The same with 5 ms per request
    #[value(name = "5ms")]
    #[serde(rename = "5ms")]
    FiveMilliseconds,
    /// The same with 20 ms per request
    #[value(name = "20ms")]
    #[serde(rename = "20ms")]
    TwentyMilliseconds,
    /// The disk that holds the cache folder, with its own readahead
    #[serde(rename = "own")]
    Own,
    /// A default cloud volume: 1 ms, 125 MB/s, 3,000 requests/s
    #[serde(rename = "cloud")]
    Cloud,
    /// A narrow link: 2 ms, 12 MB/s
    #[serde(rename = "narrow")]
    Narrow,
    /// 100 requests/s, with 4 MiB of readahead
    #[serde(rename = "few-requests")]
    FewRequests,
    /// A hard disk: 7,200 turns a minute, 8.5 ms for a mean seek, 150 MB/s
    #[serde(rename = "rotating")]
    Rotating,
}

impl DiskKind {
    pub fn title(self) -> &'static str {
        match self {
            Self::OneMillisecond => "the 1 ms disk",
            Self::FiveMilliseconds => "the 5 ms disk",
            Self::TwentyMilliseconds => "the 20 ms disk",
            Self::Own => "the machine's own disk",
            Self::Cloud => "the default cloud volume",
            Self::Narrow => "the narrow link",
            Self::FewRequests => "the disk of 100 requests a second",
            Self::Rotating => "the rotating disk",
        }
    }

    /// None for the disks that a latency and two rates do not describe.
    pub fn speed(self) -> Option<Speed> {
        match self {
            Self::OneMillisecond => Some(Speed::ONE_MILLISECOND),
            Self::FiveMilliseconds => Some(Speed::FIVE_MILLISECONDS),
            Self::TwentyMilliseconds => Some(Speed::TWENTY_MILLISECONDS),
            Self::Cloud => Some(Speed::CLOUD),
            Self::Narrow => Some(Speed::NARROW),
            Self::FewRequests => Some(Speed::FEW_REQUESTS),
            Self::Own | Self::Rotating => None,
        }
    }

    /// Tells the kernel what a simulated disk's driver would.
    fn set_up(self, disk: &Disk) -> Result<()> {
        disk.set_rotational(self == Self::Rotating)?;
        if matches!(self, Self::FewRequests | Self::Rotating) {
            // FUSE would split a larger request, and the disk would count it twice.
            disk.set_largest_request_kib(1024)?;
        }
        if self == Self::FewRequests {
            disk.set_readahead_kib(4096)?;
        }
        Ok(())
    }
}

/// What all sections share.
pub struct Rig {
    /// The programs run here, and fpd traces nothing else.
    pub scope: Cgroup,
    pub fpd: Fpd,
    /// Settings for fpd that the user asked for.
    settings: String,
    pub scratch: Scratch,
}

impl Rig {
    pub fn new(binary: &Path, settings: String) -> Result<Self> {
        let scratch = Scratch::new()?;
        // In the programs' root, as on a real machine: from outside they would be a container's.
        let fpd = Fpd::new(binary, &scratch.join("fpd"))?.inside(&scratch.join("root"))?;
        Ok(Self { scope: Cgroup::new()?, fpd, settings, scratch })
    }

    /// One with the same fpd and settings, for another thread. No image may be mounted in this
    /// thread: the new mount namespace would keep it mounted, and so keep it cached.
    pub fn another(&self) -> Result<Self> {
        Self::new(self.fpd.binary(), self.settings.clone())
    }

    pub fn root(&self) -> PathBuf {
        self.scratch.join("root")
    }

    /// Read-only.
    pub fn attach(&self, image: &Image, kind: DiskKind) -> Result<Drive> {
        let user_config = image.user_config.clone();
        if kind == DiskKind::Own {
            let disk = Disk::attach_direct(&image.file)?;
            if let Some(kib) = readahead_kib_below(&image.file) {
                disk.set_readahead_kib(kib)?;
            }
            return Ok(Drive { disk, user_config, options: "ro", _file: None });
        }
        image.read_into_cache()?;
        let folder = tempfile::tempdir_in(self.scratch.path())?.keep();
        let (disk, file): (_, Box<dyn Any + Send + Sync>) = if let Some(speed) = kind.speed() {
            let file = SlowFile::mount(&image.file, &folder, speed)?;
            (Disk::attach_direct(file.path())?, Box::new(file))
        } else {
            let file = RotatingFile::mount(&image.file, &folder)?;
            (Disk::attach_direct(file.path())?, Box::new(file))
        };
        kind.set_up(&disk)?;
        Ok(Drive { disk, user_config, options: "ro", _file: Some(file) })
    }

    /// Runs `work` with the image mounted at [`Self::root`], and nothing of it cached.
    pub fn mounted<T>(&self, drive: &Drive, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let root =
            Root::new(drive.disk.mount("ext4", &self.root(), drive.options)?, &self.scratch)?;
        copy_folder(&drive.user_config, &root.path().join("tmp/.config"))?;
        let result = work()?;
        root.unmount()?;
        Ok(result)
    }

    /// Gives fpd a copy of the state folder `model`, or none, and `idle` as the `[idle]` table of its configuration.
    pub fn reset_fpd(&self, model: Option<&Path>, idle: &str) -> Result<()> {
        if self.fpd.state().exists() {
            fs::remove_dir_all(self.fpd.state())?;
        }
        if let Some(model) = model {
            copy_folder(model, &self.fpd.state())?;
        }
        // On a machine that has just started, the launches would count as its boot.
        self.fpd.configure(&format!("{}\n[boot]\nenabled = false\n[idle]\n{idle}\n", self.settings))
    }

    /// Adds a line with a key of no table to what [`Self::reset_fpd`] wrote.
    pub fn add_setting(&self, line: &str) -> Result<()> {
        self.fpd.configure(&format!("{line}\n{}", fs::read_to_string(self.fpd.config())?))
    }

    /// Adds `probes = "always"` to what [`Self::reset_fpd`] wrote, if this fpd knows the setting.
    /// Returns whether it does.
    pub fn keep_probes_awake(&self) -> Result<bool> {
        let sleeps = self.fpd.command(&["config", "default"]).read()?.contains("probes =");
        if sleeps {
            self.add_setting("probes = \"always\"")?;
        }
        Ok(sleeps)
    }

    /// Puts the files of the loop of opens in the page cache, or takes them out.
    pub fn cache_loop_files(&self, cached: bool) -> Result<()> {
        let folder = self.root().join(LOOP_FILES.0.trim_start_matches('/')).join("0");
        (0..LOOP_FILES.1).map(|number| folder.join(number.to_string())).try_for_each(|file| {
            if cached { Ok(fs::read(file).map(drop)?) } else { cache::evict(&file) }
        })
    }

    /// `words`, to be run in the scope and the root, as the user.
    pub fn command(&self, words: &[&str]) -> Command {
        self.command_in(words, &self.scope)
    }

    fn command_in(&self, words: &[&str], cgroup: &Cgroup) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        command.env_clear().envs(ENVIRONMENT);
        command.in_cgroup(cgroup).in_root(&self.root()).as_user(USER);
        command
    }

    /// What `fpd why --json` says of a launch.
    pub fn why(&self, words: &[&str]) -> Result<Value> {
        let mut why = self.fpd.launch("why");
        why.args(["--json", "--user", &USER.to_string(), "--"]).args(words);
        // The second folder holds `chroot`.
        why.env_clear().envs(ENVIRONMENT).env("PATH", "/usr/bin:/usr/sbin");
        Ok(serde_json::from_str(&why.in_cgroup(&self.scope).read()?)?)
    }

    /// The time from the exec to the exit.
    pub fn launch(&self, words: &[&str]) -> Result<Duration> {
        let mut launch = self.start(words, &self.scope)?;
        launch.wait()?;
        Ok(launch.started.elapsed())
    }

    pub fn start(&self, words: &[&str], cgroup: &Cgroup) -> Result<Launch> {
        let log = tempfile::tempfile_in(self.scratch.path())?;
        let (mut stamps, stamp) = io::pipe()?;
        let mut command = self.command_in(words, cgroup);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.try_clone()?);
        let child = command.stamping(stamp).spawn();
        let child = child.with_context(|| format!("cannot start {}", words[0]))?;
        let mut stamp = [0; 8];
        stamps.read_exact(&mut stamp)?;
        let clock = Duration::try_from(clock_gettime(ClockId::Monotonic))?;
        let started = Instant::now() - (clock - Duration::from_nanos(u64::from_ne_bytes(stamp)));
        Ok(Launch { child, started, words: words.join(" "), log })
    }
}

/// A program that has been started.
pub struct Launch {
    pub child: Child,
    /// At its exec. Joining a cgroup, which is slow, comes before that.
    pub started: Instant,
    words: String,
    log: File,
}

impl Launch {
    pub fn wait(&mut self) -> Result<()> {
        let exit = self.child.wait()?;
        if !exit.success() {
            self.log.rewind()?;
            bail!("`{}` failed ({exit}):\n{}", self.words, io::read_to_string(&self.log)?);
        }
        Ok(())
    }
}

/// A disk with an image on it.
pub struct Drive {
    pub disk: Disk,
    user_config: PathBuf,
    /// For mounting it.
    options: &'static str,
    /// What serves a simulated disk.
    _file: Option<Box<dyn Any + Send + Sync>>,
}

impl Drive {
    /// On a `file` that shows the image and takes writes.
    pub fn writable(file: &Path, image: &Image, kind: DiskKind) -> Result<Self> {
        let disk = Disk::attach_direct_writable(file)?;
        kind.set_up(&disk)?;
        // A writable mount would otherwise read all block bitmaps while a launch is measured.
        let options = "no_prefetch_block_bitmaps";
        Ok(Self { disk, user_config: image.user_config.clone(), options, _file: None })
    }

    /// Waits for a warmer to start reading and to finish. One that does nothing is measured so.
    pub fn await_warming(&self) -> Result<()> {
        const STARTED: u64 = 4 << 20;
        let start = Instant::now();
        let first = self.disk.bytes_read()?;
        let mut last = first;
        let mut changed = start;
        while start.elapsed() < Duration::from_secs(30) {
            sleep(Duration::from_millis(50));
            let now = self.disk.bytes_read()?;
            if now != last {
                (last, changed) = (now, Instant::now());
            } else if last - first > STARTED && changed.elapsed() > Duration::from_millis(700) {
                break;
            }
        }
        Ok(())
    }
}

/// With owners, modes and times. `to` must not exist.
pub fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    Command::new("cp").args(["-a", "--no-target-directory"]).arg(from).arg(to).run()
}

fn readahead_kib_below(file: &Path) -> Option<u64> {
    let device = fs::metadata(file).ok()?.dev();
    let major = rustix::fs::major(device);
    let minor = rustix::fs::minor(device);
    // A partition has no queue of its own.
    ["queue", "../queue"].iter().find_map(|queue| {
        let path = format!("/sys/dev/block/{major}:{minor}/{queue}/read_ahead_kb");
        fs::read_to_string(path).ok()?.trim().parse().ok()
    })
}
