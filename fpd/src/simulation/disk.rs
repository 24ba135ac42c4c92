//! The modelled disk: requests take turns at its two rates, and wait out its latency side by side.

use std::str::FromStr;
use std::time::Duration;

use serde::Serialize;

use crate::clock::Moment;
use crate::prefetch::{DiskRecord, Load};
use crate::text::{escape, size};
use crate::trace::PAGE;

const LONGEST_LATENCY: Duration = Duration::from_secs(10);
const LEAST_BYTES_PER_SECOND: u64 = 1000;
/// The kernel's default.
const USUAL_READAHEAD_BYTES: u64 = 128 << 10;
const MOST_READAHEAD_BYTES: u64 = 64 << 20;
/// The block layer splits a longer read.
pub const REQUEST_PAGES: u32 = 256;

const EXAMPLE: &str = "write a latency and a bandwidth, such as 5ms,250MB/s, \
                       and if you like a cap such as 3000iops or a readahead such as ra=4MiB";

/// A disk as `--disk` describes it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct DiskModel {
    pub latency_seconds: f64,
    pub bytes_per_second: u64,
    pub requests_per_second: Option<u32>,
    pub readahead_bytes: u64,
}

impl DiskModel {
    /// What a daemon knows of this disk once it has measured it.
    pub fn record(&self) -> DiskRecord {
        DiskRecord {
            latency_seconds: self.latency_seconds,
            latency_samples: 1,
            bandwidth_is_capped: true,
            bytes_per_second: self.bytes_per_second as f64,
            requests_per_second: self.requests_per_second.map_or(0.0, f64::from),
        }
    }

    pub fn readahead_pages(&self) -> u32 {
        (self.readahead_bytes / PAGE) as u32
    }

    pub fn describe(&self) -> String {
        let cap = self.requests_per_second.map(|cap| format!(", {cap} requests/s"));
        format!(
            "{:?}, {} MB/s{}, with {} of readahead",
            Duration::from_secs_f64(self.latency_seconds),
            self.bytes_per_second as f64 / 1e6,
            cap.unwrap_or_default(),
            size(self.readahead_bytes)
        )
    }
}

impl FromStr for DiskModel {
    type Err = String;

    /// The parts are told apart by their units, so their order does not matter.
    fn from_str(text: &str) -> Result<Self, String> {
        let (mut latency, mut bandwidth, mut cap, mut readahead) = (None, None, None, None);
        for part in text.split(',').map(str::trim) {
            let fault = |fault: &str| format!("`{}` {fault}", escape(part.as_bytes()));
            let bytes = |text: &str| text.trim().parse::<bytesize::ByteSize>().ok().map(|it| it.0);
            let lower = part.to_lowercase();
            let is_repeated = if let Some(rate) = lower.strip_suffix("/s") {
                if part.ends_with("b/s") && part.contains(char::is_uppercase) {
                    return Err(fault("reads as bits; write bytes, such as 250MB/s"));
                }
                let rate = bytes(rate).filter(|&rate| rate >= LEAST_BYTES_PER_SECOND);
                bandwidth.replace(rate.ok_or(fault("is no bandwidth of 1kB/s or more"))?).is_some()
            } else if let Some(count) = lower.strip_suffix("iops") {
                let count = count.trim().parse().ok().filter(|&count: &u32| count > 0);
                cap.replace(count.ok_or(fault("is no whole number of 1iops or more"))?).is_some()
            } else if let Some(amount) = lower.strip_prefix("ra=") {
                let amount = bytes(amount).filter(|it| (PAGE..=MOST_READAHEAD_BYTES).contains(it));
                readahead.replace(amount.ok_or(fault("is not from 4KiB to 64MiB"))?).is_some()
            } else {
                let time = humantime::parse_duration(&lower)
                    .map_err(|_| fault(&format!("is not understood; {EXAMPLE}")))?;
                if time > LONGEST_LATENCY {
                    return Err(fault("is a latency of more than 10s"));
                }
                latency.replace(time).is_some()
            };
            if is_repeated {
                return Err(fault("is the second figure of its kind"));
            }
        }
        let (latency, bytes_per_second) = latency.zip(bandwidth).ok_or(EXAMPLE)?;
        Ok(Self {
            latency_seconds: latency.as_secs_f64(),
            bytes_per_second,
            requests_per_second: cap,
            readahead_bytes: readahead.unwrap_or(USUAL_READAHEAD_BYTES),
        })
    }
}

/// It serves requests in the order in which they come, so each one's end is known at once.
pub struct Disk {
    speed: DiskRecord,
    busy_until: Moment,
    pub totals: Load,
}

impl Disk {
    pub fn new(model: &DiskModel) -> Self {
        Self { speed: model.record(), busy_until: Moment::default(), totals: Load::default() }
    }

    /// Returns when the request's data has arrived.
    pub fn request(&mut self, bytes: u64, now: Moment) -> Moment {
        let load = Load { requests: 1, bytes };
        let (start, turn) = (self.busy_until.max(now), self.speed.service(load));
        self.busy_until = start + turn;
        self.totals += load;
        start + turn.max(self.speed.latency())
    }
}
