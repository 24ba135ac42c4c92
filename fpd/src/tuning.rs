//! The numbers by which the policy trades waiting against bytes and CPU time.
//!
//! The daemon always runs with the defaults. `fpd replay --disk … --tune KEY=VALUE` changes one, so
//! a sweep needs no build, and `cargo xtask price` turns off each mechanism in turn that way.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

/// A chance or a weight is from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tuning {
    /// A routine launch is planned like any other from this age.
    pub deferral_millis: u32,
    /// A launch is in a loop, and gets no votes, after so many opens in a row of files that it has
    /// opened often.
    pub loop_opens: u32,

    /// A file is requested once it is this likely to be needed.
    pub wanted_chance: f32,
    /// Its requests are cancelled once it is less likely than this.
    pub unwanted_chance: f32,
    /// How far a plan runs ahead of its launch.
    pub window_requests: u32,
    /// The window of a job that was not started like the launch starts at this, and grows with each file that the job
    /// gets right, as in TCP's slow start.
    pub slow_start_requests: u32,
    pub slow_start_requests_per_hit: u32,
    pub slow_start_bytes_per_hit: u32,
    /// Through how many generations of children a plan goes.
    pub child_generations: u32,
    /// How often a launch may hold back the large files of its plan, because it opened another.
    pub rival_searches: u32,

    /// Under lookahead, a ballot below this weight is ignored.
    pub least_ballot_weight: f32,
    /// Any other gets up to so many requests. A plan takes over once the file has shown which job it is.
    pub vote_requests: u32,
    /// A file that was opened or voted for this recently is not voted for again.
    pub fresh_millis: u32,

    /// How many requests one job of one user may have served with no sign of being cold: at once,
    /// and in the long run.
    pub allowance_requests: u32,
    pub allowance_requests_per_second: u32,
    /// A job that was warm is taken to be so for this long, and its lookups are parked.
    pub warmth_millis: u32,
    /// What a launch's ancestor got this recently is not served again.
    pub recent_millis: u32,
    /// So many wasteful launches in a row cost a job its next launches.
    pub back_off_launches: u32,

    /// A read may take twice the disk's latency and this much before the pacer's depth shrinks. A
    /// worker gets to run again in that time.
    pub pacer_slack_millis: u32,
    /// A lookup blocks its thread, so a disk gets one worker for each such part of its latency.
    pub latency_per_worker_micros: u32,
    /// Reads are widened to whole blocks only on a disk that transfers this much in the time of one
    /// request. On a default cloud volume, with 41 KB, the further bytes would cost more than they save.
    pub smallest_block_pages: u32,
    /// fpd leaves a disk to a command that it has delayed by this, one read and a share of its age.
    pub tolerated_millis: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Tuning {
    pub const DEFAULT: Self = Self {
        deferral_millis: 200,
        loop_opens: 1024,
        wanted_chance: 0.6,
        unwanted_chance: 0.2,
        window_requests: 8192,
        slow_start_requests: 16,
        slow_start_requests_per_hit: 8,
        slow_start_bytes_per_hit: 1 << 20,
        child_generations: 8,
        rival_searches: 48,
        least_ballot_weight: 0.1,
        vote_requests: 8,
        fresh_millis: 250,
        allowance_requests: 2048,
        allowance_requests_per_second: 16,
        warmth_millis: 60_000,
        recent_millis: 500,
        back_off_launches: 3,
        pacer_slack_millis: 4,
        latency_per_worker_micros: 160,
        smallest_block_pages: 32,
        tolerated_millis: 5,
    };

    /// Applies a `KEY=VALUE`, whose key is the name of a field.
    pub fn set(&mut self, setting: &str) -> Result<()> {
        let mut fields: serde_json::Map<_, _> =
            serde_json::from_str(&serde_json::to_string(self)?)?;
        let defaults: Vec<_> = fields.iter().map(|(key, value)| format!("{key}={value}")).collect();
        let field =
            setting.split_once('=').and_then(|(key, new)| Some((fields.get_mut(key)?, new)));
        let (value, new) =
            field.with_context(|| format!("write one of {}", defaults.join(", ")))?;
        if value.is_f64() {
            let chance = new.parse::<f64>().ok().filter(|it| (0.0..=1.0).contains(it));
            *value = chance.context("it takes a number from 0 to 1")?.into();
        } else {
            let count = new.parse::<u32>().ok();
            ensure!(count.is_some(), "it takes a whole number from 0 to {}", u32::MAX);
            *value = count.into();
        }
        *self = serde_json::from_value(fields.into())?;
        Ok(())
    }
}

pub fn millis(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
