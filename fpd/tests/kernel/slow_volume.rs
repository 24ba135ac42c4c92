//! A copy of a folder on a disk that answers as late as a slower one would.

use std::process::Command;

use xtask::lab::cache::Pinned;
use xtask::lab::{Disk, Mount, SlowFile, Speed, format};

use crate::lab::{Lab, MIB, Result};

pub struct SlowVolume {
    pub mount: Mount,
    pub disk: Disk,
    _file: SlowFile,
}

impl SlowVolume {
    /// Shows what the lab's folder `content` holds at `slow`, read-only.
    pub fn new(lab: &Lab, speed: Speed) -> Result<Self> {
        let image = lab.scratch.join("slow.img");
        let mut mkfs = Command::new("mkfs.ext4");
        format(&image, 64 * MIB, mkfs.args(["-qb", "4096", "-d"]).arg(lab.path("content")))?;
        let file = SlowFile::mount(&image, &lab.scratch.join("slow-file"), speed)?;
        let disk = Disk::attach_direct(file.path())?;
        Ok(Self { mount: disk.mount("ext4", &lab.path("slow"), "ro")?, disk, _file: file })
    }
}

/// Files `0`, `1` and so on in one folder of the lab.
pub struct Files {
    pub folder: &'static str,
    pub count: u64,
}

impl Files {
    pub fn make(self, lab: &Lab, bytes: u64) -> Result<Self> {
        self.names().try_for_each(|name| lab.file(name, bytes))?;
        Ok(self)
    }

    /// The same files, seen in another folder.
    pub fn at(&self, folder: &'static str) -> Self {
        Self { folder, count: self.count }
    }

    /// The program pauses, and then reads them all.
    pub fn script(&self, program: &str) -> String {
        self.names()
            .fold(format!("{program} pause"), |script, name| format!("{script} read {name}"))
    }

    pub fn evict(&self, lab: &Lab) -> Result<()> {
        self.names().try_for_each(|name| lab.evict(&name))
    }

    pub fn keep_warm(&self, lab: &Lab) -> Result<Vec<Pinned>> {
        self.names().map(|name| Pinned::new(&lab.path(name))).collect()
    }

    pub fn cached(&self, lab: &Lab) -> Result<u64> {
        self.names().map(|name| lab.cached(name)).sum()
    }

    pub fn expect_cached(&self, lab: &Lab) -> Result<()> {
        self.names().try_for_each(|name| lab.expect_cached(name))
    }

    fn names(&self) -> impl Iterator<Item = String> {
        (0..self.count).map(|number| format!("{}/{number}", self.folder))
    }
}
