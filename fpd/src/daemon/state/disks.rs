//! The stored form of the disks' records: one JSON object, as `docs/reference/formats.md` describes it.
//!
//! They can be measured again, so a file that cannot be read costs only a slower first launch.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::prefetch::DiskRecord;

const VERSION: u32 = 1;
/// Far more than the records of all the disks that are remembered.
pub const MAX_BYTES: u64 = 2 << 20;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    disks: Vec<StoredDisk>,
}

#[derive(Serialize, Deserialize)]
struct StoredDisk {
    name: String,
    #[serde(flatten)]
    record: DiskRecord,
}

pub fn parse(text: &str) -> Result<Vec<(String, DiskRecord)>> {
    let Stored { version, disks } = serde_json::from_str(text)?;
    ensure!(version == VERSION, "it has version {version}, and this fpd reads version {VERSION}");
    Ok(disks.into_iter().map(|disk| (disk.name, disk.record)).collect())
}

pub fn text(records: &[(String, DiskRecord)]) -> Result<String> {
    let stored =
        |(name, record): &(String, DiskRecord)| StoredDisk { name: name.clone(), record: *record };
    let disks = records.iter().map(stored).collect();
    Ok(serde_json::to_string(&Stored { version: VERSION, disks })? + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("../../../tests/fixtures/disks-v1.json");

    #[test]
    fn version_1_stays_readable_and_a_newer_one_is_refused_by_name() {
        let records = parse(FIXTURE).unwrap();
        let [(name, record)] = &records[..] else { panic!("{records:?}") };
        assert_eq!((&**name, record.latency_seconds), ("vol0123", 0.001));
        assert_eq!((record.bytes_per_second, record.requests_per_second), (125e6, 3000.0));
        assert_eq!(parse(&text(&records).unwrap()).unwrap(), records);
        assert!(parse(r#"{"version":2}"#).unwrap_err().to_string().contains("version 2"));
    }
}
