//! Programs and users, between what people type and what the daemon knows.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::container_names::ContainerNames;
use crate::text::escape;

/// The name as typed, and the file that it leads to: the daemon knows `python3` as
/// `/usr/bin/python3.11`.
pub fn program(typed: &OsStr) -> Vec<String> {
    let real = if typed.as_bytes().contains(&b'/') {
        Path::new(typed).canonicalize().ok()
    } else {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        std::env::split_paths(&folders)
            .filter_map(|folder| folder.join(typed).canonicalize().ok())
            .find(|path| path.is_file())
    };
    [Some(typed), real.as_deref().map(Path::as_os_str)].into_iter().flatten().map(shown).collect()
}

pub fn shown(typed: &OsStr) -> String {
    escape(typed.as_bytes())
}

/// A job with the container or service that it runs in.
pub fn job(name: &str, unit: Option<&str>, names: Option<&ContainerNames>) -> String {
    place(unit, names).map_or(name.into(), |place| format!("{name} ({place})"))
}

/// A container goes by its names where they are known, and else by its id.
pub fn place(unit: Option<&str>, names: Option<&ContainerNames>) -> Option<String> {
    names.map(ToString::to_string).or(unit.map(String::from))
}

pub fn user(uid: u32) -> String {
    let found = nix::unistd::User::from_uid(uid.into()).ok().flatten();
    found.map_or(uid.to_string(), |user| escape(user.name.as_bytes()))
}

pub fn unknown(typed: &OsStr) -> String {
    format!("nothing is known about {}; launch it once while the daemon runs", shown(typed))
}
