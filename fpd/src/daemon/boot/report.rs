//! What `fpd-boot.service` tells the daemon. It lies in `/run`, so it never outlives a boot.

use std::{fs, io};

use serde::{Deserialize, Serialize};

const PATH: &str = "/run/fpd/boot.json";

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

    /// Removes it, so that only the first daemon of a boot gets it.
    pub fn take() -> Option<Self> {
        let text = fs::read(PATH).ok()?;
        fs::remove_file(PATH).ok()?;
        serde_json::from_slice(&text).ok()
    }
}
