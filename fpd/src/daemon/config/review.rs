//! Fits a valid configuration to this machine, and finds the settings that cannot do what they say.
//!
//! These are warnings and not errors, so that a file that loaded once always does.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::host::{Host, Presence, Resolved};
use super::values::{Absolute, Name, OptIn};
use super::{Config, keys};
use crate::text::{escape, escape_path};

/// Filesystem types whose drivers may not be loaded yet.
const COMMON_FILESYSTEMS: &str = "9p bcachefs btrfs ceph cifs erofs exfat ext2 ext3 ext4 f2fs fuse \
    fuseblk iso9660 lustre nfs nfs4 ntfs ntfs3 overlay smb3 squashfs tmpfs udf vfat virtiofs xfs zfs";

const NOT_EXPANDED: &str = "fpd does not expand `~` or `$NAME`; write the path in full";
const NO_PATTERN: &str = "it is no pattern, and is taken letter by letter";

/// Adds the real path of each rule that leads through a symlink, and returns the warnings.
pub fn review(config: &mut Config, file: &toml::Table) -> Vec<String> {
    let mut review = Review { host: Host::read(), warnings: Vec::new() };
    review.times(file);
    review.own_file("state_dir", &config.state_dir);
    review.own_file("socket", &config.socket);
    config.model_folders.iter().for_each(|folder| review.own_file("model_folders", folder));
    if config.metrics.textfile != *"" {
        review.own_file("metrics.textfile", &config.metrics.textfile);
    }
    review.paths("include.paths", &mut config.include.paths);
    review.paths("exclude.paths", &mut config.exclude.paths);
    review.programs("include.programs", &mut config.include.programs);
    review.programs("exclude.programs", &mut config.exclude.programs);
    review.filesystems("include.filesystems", &config.include.filesystems);
    review.filesystems("exclude.filesystems", &config.exclude.filesystems);
    review.mounts(&mut config.include.mounts);
    review.warnings
}

struct Review {
    host: Host,
    warnings: Vec<String>,
}

impl Review {
    fn warn(&mut self, key: &str, value: &[u8], trouble: &str) {
        self.warnings.push(format!("{key} has `{}`: {trouble}", escape(value)));
    }

    fn times(&mut self, file: &toml::Table) {
        let is_time = |text: &str| humantime::parse_duration(text).is_ok();
        for key in keys::all().iter().filter(|key| key.default.as_str().is_some_and(is_time)) {
            let Some(text) = key.value_in(file).and_then(toml::Value::as_str) else { continue };
            if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
                let trouble =
                    format!("M is months; for minutes write `{}`", text.replace('M', "m"));
                self.warn(&key.dotted(), text.as_bytes(), &trouble);
            }
        }
    }

    /// A file or folder that the daemon writes.
    fn own_file(&mut self, key: &str, path: &Path) {
        let text = path.as_os_str().as_bytes();
        if text.is_empty() {
            self.warnings.push(format!("{key} is empty; remove the line to get the default"));
        } else if wants_expansion(text) {
            self.warn(key, text, NOT_EXPANDED);
        } else if path.is_relative() {
            self.warn(key, text, "it is relative, so it depends on where each fpd command is run");
        }
    }

    /// Returns the real path, if it is another. The probes see only real paths.
    fn path(&mut self, key: &str, text: &[u8]) -> Option<Vec<u8>> {
        let resolved = self.host.resolve(as_path(text));
        if resolved.presence != Presence::Present && wants_expansion(text) {
            self.warn(key, text, NOT_EXPANDED);
        } else if resolved.presence != Presence::Present && is_pattern(text) {
            self.warn(key, text, NO_PATTERN);
        } else if resolved.presence == Presence::Missing {
            self.warn(key, text, "it does not exist, so it matches nothing yet");
        }
        Some(resolved.real.into_os_string().into_vec()).filter(|real| real != text)
    }

    fn paths(&mut self, key: &str, paths: &mut Vec<Absolute>) {
        let real: Vec<_> = paths.iter().filter_map(|path| self.path(key, &path.0)).collect();
        paths.extend(real.into_iter().map(Absolute));
    }

    fn mounts(&mut self, entries: &mut Vec<OptIn>) {
        const KEY: &str = "include.mounts";
        let mut real_paths = Vec::new();
        for entry in entries.iter() {
            match entry {
                OptIn::Type(kind) => self.filesystems(KEY, std::slice::from_ref(kind)),
                OptIn::Folder(Absolute(text)) => {
                    let Resolved { real, presence } = self.host.resolve(as_path(text));
                    if presence == Presence::Present && !self.host.has_mount_within(&real) {
                        let trouble =
                            "nothing is mounted there or below, so it matches nothing yet";
                        self.warn(KEY, text, trouble);
                    }
                    real_paths.extend(self.path(KEY, text));
                }
            }
        }
        entries.extend(real_paths.into_iter().map(Absolute).map(OptIn::Folder));
    }

    fn programs(&mut self, key: &str, programs: &mut Vec<Name>) {
        let mut real_paths = Vec::new();
        for Name(name) in programs.iter() {
            let text = name.as_bytes();
            if name.starts_with('/') {
                real_paths.extend(self.path(key, text).and_then(|it| String::from_utf8(it).ok()));
                self.script(key, text);
            } else if wants_expansion(text) {
                self.warn(key, text, NOT_EXPANDED);
            } else if is_pattern(text) {
                self.warn(key, text, NO_PATTERN);
            } else if name.contains('/') {
                self.warn(
                    key,
                    text,
                    "a relative path matches nothing; give a name or a whole path",
                );
            } else if name.contains([' ', '\t', ',']) {
                self.warn(
                    key,
                    text,
                    "it is taken as one name; list programs one by one, without arguments",
                );
            }
        }
        programs.extend(real_paths.into_iter().map(Name));
    }

    /// What the kernel runs for a script is its interpreter.
    fn script(&mut self, key: &str, text: &[u8]) {
        let resolved = self.host.resolve(as_path(text));
        let mut start = [0; 2];
        let is_script = resolved.presence == Presence::Present
            && resolved.real.is_file()
            && std::fs::File::open(&resolved.real)
                .and_then(|mut it| it.read_exact(&mut start))
                .is_ok()
            && start == *b"#!";
        if is_script {
            let name = crate::trace::Comm::new(crate::text::base_name(text));
            let name = escape_path(as_path(name.as_bytes()));
            self.warn(key, text, &format!("a script matches only by its name; write `{name}`"));
        }
    }

    fn filesystems(&mut self, key: &str, kinds: &[Name]) {
        for Name(kind) in kinds {
            let known = self.host.knows_filesystem(kind)
                || COMMON_FILESYSTEMS.split(' ').any(|common| common == kind)
                || kind.starts_with("fuse.") && !is_pattern(kind.as_bytes());
            if !known {
                self.warn(key, kind.as_bytes(), "no such type is known; `findmnt` shows the types");
            }
        }
    }
}

fn as_path(text: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(text))
}

fn wants_expansion(text: &[u8]) -> bool {
    text.contains(&b'$') || text.split(|&byte| byte == b'/').any(|name| name.starts_with(b"~"))
}

fn is_pattern(text: &[u8]) -> bool {
    // `[` alone is a program.
    text.iter().any(|byte| b"*?]{^|".contains(byte))
}
