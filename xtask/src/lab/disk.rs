//! Loop devices, which give us disks that can be made cold without touching the machine's caches.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Mount, wait_until};
use crate::command::Run;

const SECTOR: u64 = 512;

const READAHEAD: &str = "queue/read_ahead_kb";
const ROTATIONAL: &str = "queue/rotational";
const LARGEST_REQUEST: &str = "queue/max_sectors_kb";
/// A device keeps these for its next user, so they are restored. A change of the others may raise
/// the readahead, which therefore comes last.
const SETTINGS: [&str; 3] = [ROTATIONAL, LARGEST_REQUEST, READAHEAD];

/// Makes a sparse `image` and runs `mkfs`, a command with its options, on it.
pub fn format(image: &Path, bytes: u64, mkfs: &mut Command) -> Result<()> {
    File::create(image)?.set_len(bytes)?;
    mkfs.arg(image).read().map(drop)
}

/// A loop device, with the usual 128 KiB of readahead.
pub struct Disk {
    device: PathBuf,
    /// The device detaches itself once this is closed and nothing is mounted.
    _open: File,
    /// The values of [`SETTINGS`] that we found.
    former_settings: Vec<String>,
}

/// Running totals of what a disk has read.
#[derive(Clone, Copy)]
pub struct Reads {
    pub requests: u64,
    pub bytes: u64,
}

impl Disk {
    pub fn attach(image: &Path) -> Result<Self> {
        Self::attach_with(image, &[])
    }

    /// Read-only and with direct I/O: each read of the disk is a read of the image's own disk.
    pub fn attach_direct(image: &Path) -> Result<Self> {
        Self::attach_direct_with(image, &["--read-only"])
    }

    pub fn attach_direct_writable(image: &Path) -> Result<Self> {
        Self::attach_direct_with(image, &[])
    }

    fn attach_direct_with(image: &Path, options: &[&str]) -> Result<Self> {
        let disk = Self::attach_with(image, &[options, &["--direct-io=on"]].concat())?;
        let direct = fs::read_to_string(disk.attribute("loop/dio"))?;
        ensure!(direct.trim() == "1", "{} does not allow direct I/O", image.display());
        Ok(disk)
    }

    fn attach_with(image: &Path, options: &[&str]) -> Result<Self> {
        let mut losetup = Command::new("losetup");
        let device = losetup.args(["--find", "--show"]).args(options).arg(image).read()?;
        let device = PathBuf::from(device.trim());
        let open = File::open(&device);
        // On a device that is open, this only sets the flag to detach at the last close.
        Command::new("losetup").arg("--detach").arg(&device).run()?;
        let mut disk = Self { device, _open: open?, former_settings: Vec::new() };
        for setting in SETTINGS {
            disk.former_settings.push(fs::read_to_string(disk.attribute(setting))?);
        }
        disk.set_readahead_kib(128)?;
        Ok(disk)
    }

    pub fn device(&self) -> &Path {
        &self.device
    }

    pub fn set_readahead_kib(&self, kib: u64) -> Result<()> {
        self.set(READAHEAD, &kib.to_string())
    }

    /// Recent kernels give a rotating disk more readahead.
    pub fn set_rotational(&self, rotates: bool) -> Result<()> {
        self.set(ROTATIONAL, if rotates { "1" } else { "0" })
    }

    pub fn set_largest_request_kib(&self, kib: u64) -> Result<()> {
        self.set(LARGEST_REQUEST, &kib.to_string())
    }

    /// A write stops the device's queue for a while, so a value that is right already is left alone.
    fn set(&self, setting: &str, value: &str) -> Result<()> {
        let path = self.attribute(setting);
        if fs::read_to_string(&path)?.trim() != value.trim() {
            fs::write(path, value)?;
        }
        Ok(())
    }

    /// Mounts it with nothing cached, provided that it is mounted nowhere else.
    pub fn mount(&self, kind: &str, path: &Path, options: &str) -> Result<Mount> {
        // The device's own cache holds metadata, and lives for as long as the device is open.
        Command::new("blockdev").arg("--flushbufs").arg(&self.device).run()?;
        Mount::new(kind, &self.device, path, options)
    }

    /// Returns once no request is in flight.
    pub fn await_rest(&self) -> Result<()> {
        wait_until("the disk to rest", || {
            let counts = fs::read_to_string(self.attribute("inflight"))?;
            Ok(counts.split_whitespace().all(|count| count == "0"))
        })
    }

    /// A running total.
    pub fn bytes_read(&self) -> Result<u64> {
        Ok(self.reads()?.bytes)
    }

    pub fn reads(&self) -> Result<Reads> {
        let stat = fs::read_to_string(self.attribute("stat"))?;
        let field = |index| -> Result<u64> {
            Ok(stat.split_whitespace().nth(index).context("a short block device stat")?.parse()?)
        };
        Ok(Reads { requests: field(0)?, bytes: field(2)? * SECTOR })
    }

    fn attribute(&self, name: &str) -> PathBuf {
        Path::new("/sys/block").join(self.device.file_name().unwrap_or_default()).join(name)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        for (setting, value) in SETTINGS.iter().zip(&self.former_settings) {
            let _ = self.set(setting, value);
        }
    }
}
