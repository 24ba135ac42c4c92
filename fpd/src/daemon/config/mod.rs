//! `fpd.toml`. The commented file in the crate's root shows every key with its default.

mod errors;
mod host;
pub mod keys;
mod review;
#[cfg(test)]
mod tests;
mod users;
mod values;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

pub use values::User;

use super::sleep::ProbeMode;
use crate::engine::{Policy, Rule, Settings};
use crate::guess::GuessMode;
use crate::predict::Spec;
use crate::prefetch::{Limits, MountRules};
use crate::probe::{OpenHook, PageHook};
use crate::text::{escape_path, read_saved};
use crate::tuning::Tuning;
use errors::explain;
use users::Listed;
use values::{Absolute, Name, OptIn, Percent, Size};

pub const DEFAULT_FILE: &str = "/etc/fpd/fpd.toml";
const VERSION: i64 = 1;
const MAX_BYTES: u64 = 1 << 20;
const MIB: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    version: i64,
    pub policy: Policy,
    pub planner: bool,
    pub guess: GuessMode,
    #[serde(deserialize_with = "values::predictors")]
    pub predictors: Vec<Spec>,
    pub dry_run: bool,
    pub state_dir: PathBuf,
    pub socket: PathBuf,
    pub model_folders: Vec<PathBuf>,
    pub probes: ProbeMode,
    pub open_hook: OpenHook,
    pub page_hook: PageHook,
    #[serde(deserialize_with = "values::time")]
    pub save_every: Duration,
    pub budget: Budget,
    include: Include,
    exclude: Exclude,
    pub guard: Guard,
    pub boot: Boot,
    pub idle: Idle,
    pub log: Log,
    pub metrics: Metrics,
    /// No key sets it: only a simulation has another than the default.
    #[serde(skip)]
    pub tuning: Tuning,
    #[serde(skip)]
    warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Budget {
    /// `None` is no limit.
    #[serde(deserialize_with = "values::size_or_auto")]
    per_launch: Option<Size>,
    per_second: Size<4096>,
    unmapped_file: Size,
    model: Size<MIB, { 4096 * MIB }>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Include {
    paths: Vec<Absolute>,
    programs: Vec<Name>,
    users: Vec<Listed>,
    filesystems: Vec<Name>,
    mounts: Vec<OptIn>,
    lazy_images: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Exclude {
    paths: Vec<Absolute>,
    programs: Vec<Name>,
    users: Vec<Listed>,
    filesystems: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Guard {
    pub min_available: Size,
    pub memory_pressure_percent: Percent,
    pub io_pressure_percent: Percent,
    #[serde(deserialize_with = "values::time")]
    pub resume_after: Duration,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Boot {
    pub enabled: bool,
    #[serde(deserialize_with = "values::time")]
    pub window: Duration,
    pub on_fast_disks: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Idle {
    pub enabled: bool,
    #[serde(deserialize_with = "values::time")]
    pub after: Duration,
    pub budget: Size,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: Level,
    pub predictions: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    pub textfile: PathBuf,
    #[serde(deserialize_with = "values::time")]
    pub every: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            version: VERSION,
            policy: Policy::default(),
            planner: true,
            guess: GuessMode::default(),
            predictors: ["context", "composite", "pulns:2"]
                .iter()
                .flat_map(|spec| spec.parse())
                .collect(),
            dry_run: false,
            state_dir: "/var/lib/fpd".into(),
            socket: "/run/fpd/fpd.sock".into(),
            model_folders: vec![
                crate::daemon::state::model_folders::SHIPPED.into(),
                "/etc/fpd/models.d".into(),
            ],
            probes: ProbeMode::default(),
            open_hook: OpenHook::default(),
            page_hook: PageHook::default(),
            save_every: Duration::from_secs(300),
            budget: Budget::default(),
            include: Include::default(),
            exclude: Exclude::default(),
            guard: Guard::default(),
            boot: Boot::default(),
            idle: Idle::default(),
            log: Log::default(),
            metrics: Metrics::default(),
            tuning: Tuning::default(),
            warnings: Vec::new(),
        }
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            per_launch: None,
            per_second: Size(1024 * MIB),
            unmapped_file: Size(2 * MIB),
            model: Size(48 * MIB),
        }
    }
}

impl Default for Include {
    fn default() -> Self {
        let (paths, programs, users, filesystems, mounts) = Default::default();
        Self { paths, programs, users, filesystems, mounts, lazy_images: true }
    }
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            min_available: Size(128 * MIB),
            memory_pressure_percent: Percent(10.0),
            io_pressure_percent: Percent(40.0),
            resume_after: Duration::from_secs(10),
        }
    }
}

impl Default for Boot {
    fn default() -> Self {
        Self { enabled: true, window: Duration::from_secs(180), on_fast_disks: false }
    }
}

impl Default for Idle {
    fn default() -> Self {
        Self { enabled: true, after: Duration::from_secs(30), budget: Size(512 * MIB) }
    }
}

impl Default for Metrics {
    fn default() -> Self {
        Self { textfile: PathBuf::new(), every: Duration::from_secs(15) }
    }
}

impl Config {
    /// Reads the named file, or else the default one if that exists.
    pub fn load(named: Option<&Path>) -> Result<Self> {
        let path = named.unwrap_or(Path::new(DEFAULT_FILE));
        let text = match std::fs::File::open(path) {
            Err(error) if named.is_none() && error.kind() == ErrorKind::NotFound => {
                return Ok(Self::default());
            }
            opened => opened.map_err(Into::into).and_then(|file| read_saved(file, MAX_BYTES)),
        };
        let text = text.with_context(|| format!("cannot read {}", escape_path(path)))?;
        Self::parse(&text).with_context(|| escape_path(path))
    }

    pub fn parse(text: &str) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        // A newer file's keys would only give a misleading error.
        let table: toml::Table = text.parse().map_err(|error| explain(&text, &error))?;
        let version = table.get("version").and_then(toml::Value::as_integer).unwrap_or(VERSION);
        ensure!(
            version == VERSION,
            "it has version {version}, and this fpd reads version {VERSION}"
        );
        let mut config: Self = toml::from_str(&text).map_err(|error| explain(&text, &error))?;
        config.warnings = review::review(&mut config, &table);
        Ok(config)
    }

    /// The settings that are valid, but unlikely to do what was meant.
    pub fn warnings(&self) -> Vec<String> {
        [self.warnings.clone(), self.unresolved_users()].concat()
    }

    /// All in one entry, since the log limits how often one place may warn.
    pub fn log_warnings(&self) {
        let warnings = self.warnings();
        if !warnings.is_empty() {
            tracing::warn!("in the configuration, {}", warnings.join(". "));
        }
    }

    pub fn settings(&self) -> Settings {
        let include = &self.include;
        let exclude = &self.exclude;
        Settings {
            policy: self.policy,
            planner: self.planner,
            predictors: self.predictors.clone(),
            launch_bytes: self.launch_bytes(),
            unmapped_bytes: self.budget.unmapped_file.0,
            model_bytes: usize::try_from(self.budget.model.0).unwrap_or(usize::MAX),
            boot_window: self.boot.window,
            paths: rule(&include.paths, &exclude.paths, |path| path.0.clone()),
            programs: rule(&include.programs, &exclude.programs, |name| {
                name.0.clone().into_bytes()
            }),
            users: self.user_rule(),
            tuning: self.tuning,
        }
    }

    /// The most that is read for one launch. Without a setting, only the window bounds a plan.
    pub fn launch_bytes(&self) -> u64 {
        self.budget.per_launch.as_ref().map_or(u64::MAX / 2, |size| size.0)
    }

    pub fn limits(&self) -> Limits {
        let types =
            rule(&self.include.filesystems, &self.exclude.filesystems, |name| name.0.clone());
        let opted_in = self.include.mounts.iter().map(|entry| entry.text().to_vec()).collect();
        Limits {
            bytes_per_second: self.budget.per_second.0,
            mounts: MountRules { types, opted_in, lazy_images: self.include.lazy_images },
        }
    }
}

fn rule<T, U>(include: &[T], exclude: &[T], plain: impl Fn(&T) -> U) -> Rule<U> {
    Rule {
        include: include.iter().map(&plain).collect(),
        exclude: exclude.iter().map(&plain).collect(),
    }
}
