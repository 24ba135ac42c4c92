//! What the engine may be told.

use std::time::Duration;

use serde::Deserialize;

use crate::predict::Spec;
use crate::text::base_name;
use crate::tuning::Tuning;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Read the pages that the whole launch will use.
    #[default]
    Lookahead,
    /// Read the next predicted file, whole.
    NextFile,
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lookahead => "lookahead",
            Self::NextFile => "next-file",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub policy: Policy,
    /// False leaves launches to the vote alone.
    pub planner: bool,
    pub predictors: Vec<Spec>,
    pub launch_bytes: u64,
    pub unmapped_bytes: u64,
    pub model_bytes: usize,
    pub boot_window: Duration,
    pub paths: Rule<Vec<u8>>,
    pub programs: Rule<Vec<u8>>,
    pub users: Rule<u32>,
    pub tuning: Tuning,
}

impl Settings {
    /// For handling a saved model, whose daemon may have had more memory than is configured here.
    pub fn unbounded(self) -> Self {
        Self { model_bytes: usize::MAX / 4, ..self }
    }

    pub fn plans_launches(&self) -> bool {
        self.planner && self.policy == Policy::Lookahead
    }

    pub fn covers_path(&self, path: &[u8]) -> bool {
        // A typed or imported path could slip past a rule with `..`.
        self.paths == Rule::default()
            || is_plain(path) && self.paths.allows(|folder| is_under(path, folder))
    }

    pub(super) fn covers_program(&self, path: &[u8], comm: &[u8]) -> bool {
        self.programs.allows(|name| is_under(path, name) || name == base_name(path) || name == comm)
    }

    pub(super) fn covers_user(&self, uid: u32) -> bool {
        self.users.allows(|&listed| listed == uid)
    }
}

/// An empty `include` includes everything. `exclude` wins.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule<T> {
    pub include: Vec<T>,
    pub exclude: Vec<T>,
}

impl<T> Rule<T> {
    pub fn allows(&self, matches: impl Fn(&T) -> bool) -> bool {
        (self.include.is_empty() || self.include.iter().any(&matches))
            && !self.exclude.iter().any(&matches)
    }
}

/// Whether `path` is `folder` or lies below it.
pub fn is_under(path: &[u8], folder: &[u8]) -> bool {
    let folder = folder.strip_suffix(b"/").unwrap_or(folder);
    path.strip_prefix(folder).is_some_and(|rest| rest.first().is_none_or(|&next| next == b'/'))
}

/// Whether the probes could have spelt it.
pub fn is_plain(path: &[u8]) -> bool {
    let plain = |rest: &[u8]| {
        !rest.split(|&byte| byte == b'/').any(|name| matches!(name, b"" | b"." | b".."))
    };
    path == b"/" || path.strip_prefix(b"/").is_some_and(plain)
}
