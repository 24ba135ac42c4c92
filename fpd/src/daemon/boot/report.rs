//! What `fpd-boot.service` tells the daemon. It lies in `/run`, so it never outlives a boot.

use std::{fs, io};

use serde::{Deserialize, Serialize};

const PATH: &str = "/run/fpd/boot.json";
/// The report of the reader that an initramfs started, which may still be running when the unit ends.
const EARLY_PATH: &str = "/run/initramfs/fpd.json";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// What was not cached, and was read ahead.
    pub read_bytes: u64,
    /// The model has a boot.
    pub known: bool,
}

impl Report {
    pub fn write(&self) -> io::Result<()> {
        fs::write(PATH, serde_json::to_vec(self)?)
    }

    pub fn write_early(&self) -> io::Result<()> {
        fs::create_dir_all("/run/initramfs")?;
        fs::write(EARLY_PATH, serde_json::to_vec(self)?)
    }

    /// Removes it, so that only the first daemon of a boot gets it.
    pub fn take() -> Option<Self> {
        let read = |path| serde_json::from_slice::<Self>(&fs::read(path).ok()?).ok();
        let report = read(PATH);
        fs::remove_file(PATH).ok()?;
        let early_bytes = read(EARLY_PATH).map_or(0, |early| early.read_bytes);
        report.map(|it| Self { read_bytes: it.read_bytes.saturating_add(early_bytes), ..it })
    }
}
