//! Users in the rules, whose names may resolve only later, as those of a directory service do.

use serde::Deserialize;
use toml::Value;

use super::{Config, User};
use crate::engine::Rule;
use crate::text::escape;

/// `(uid_t) -1`, which no process can have.
const NO_ONE: u32 = u32::MAX;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub enum Listed {
    Uid(u32),
    Unresolved(String),
}

impl TryFrom<Value> for Listed {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), String::from);
        let could_be_a_name = value.is_str()
            && !text.is_empty()
            && !text.starts_with(['-', ' '])
            && !text.contains(|c: char| c.is_control() || ":,/".contains(c));
        match text.parse() {
            Ok(User(uid)) => Ok(Self::Uid(uid)),
            Err(_) if text.starts_with(['$', '~']) || text.contains(['*', '?']) => Err(format!(
                "there is no user `{text}`; fpd expands neither variables nor patterns"
            )),
            Err(_) if could_be_a_name => Ok(Self::Unresolved(text)),
            Err(error) => Err(error),
        }
    }
}

impl Listed {
    fn uid(&self) -> u32 {
        if let Self::Uid(uid) = self { *uid } else { NO_ONE }
    }
}

/// The names that have not resolved, ready to be shown.
fn unresolved(users: &[Listed]) -> impl Iterator<Item = String> {
    users.iter().filter_map(|user| match user {
        Listed::Unresolved(name) => Some(escape(name.as_bytes())),
        Listed::Uid(_) => None,
    })
}

impl Config {
    /// An unresolved name includes no one. If it is excluded, it could be anyone's.
    pub(super) fn user_rule(&self) -> Rule<u32> {
        let mut rule = super::rule(&self.include.users, &self.exclude.users, Listed::uid);
        if unresolved(&self.exclude.users).next().is_some() {
            rule.include = vec![NO_ONE];
        }
        rule
    }

    /// A warning for each name that has not resolved, with what follows from that.
    pub fn unresolved_users(&self) -> Vec<String> {
        const NOTHING: &str = "fpd learns and prefetches nothing";
        let none_included = self.include.users.iter().all(|user| user.uid() == NO_ONE);
        let included = if none_included { NOTHING } else { "fpd serves the other included users" };
        let warning = |key: &str, name: String, effect: &str| {
            format!("{key} has `{name}`: there is no such user yet; until there is, {effect}")
        };
        unresolved(&self.include.users)
            .map(|name| warning("include.users", name, included))
            .chain(
                unresolved(&self.exclude.users).map(|name| warning("exclude.users", name, NOTHING)),
            )
            .collect()
    }

    /// Looks the unresolved names up again. This may wait for a network.
    pub fn resolve_users(&mut self) {
        for user in self.include.users.iter_mut().chain(&mut self.exclude.users) {
            if let Listed::Unresolved(name) = user
                && let Ok(User(uid)) = name.parse()
            {
                *user = Listed::Uid(uid);
            }
        }
    }
}
