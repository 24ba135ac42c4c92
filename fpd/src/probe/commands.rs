//! Turns a command line into digests, and tells which files it named.
//!
//! An argument's text is looked at once, in the ring buffer, and is never copied out of this file.
//! To recognise the files that it names, a keyed hash of it stays in memory while its process lives.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashlink::LruCache;

use crate::text::base_name;
use crate::trace::{Command, MAX_ARGUMENTS};

/// The most processes whose commands are remembered, and the most paths that one command may name.
const PROCESSES: usize = 4096;
const NAMED_PATHS: usize = 256;

/// Starts the hash of a path, and that of a bare file name.
const PATH: u64 = 0;
const NAME: u64 = 1;

/// What a process has from its exec. A fork passes it on.
#[derive(Clone, Default)]
struct Started {
    /// Hashes of the paths and file names in its arguments, in order, with each argument's digest.
    named: Arc<[(u64, u8)]>,
    /// The working folder and the unit, from one record to the next.
    folder: Arc<[u8]>,
    unit: Arc<[u8]>,
    /// The group that a setgid program gave it. The programs that it executes may keep that.
    granted_group: Option<u32>,
    privileged: bool,
    /// The address of the foreign root that it was last seen under, or 0.
    root: u64,
}

/// What the exec did to the process's rights.
pub struct Rights {
    /// It is setuid, or has capabilities that open closed files.
    pub raised: bool,
    pub setgid: bool,
    pub group: u32,
}

pub struct Commands {
    processes: LruCache<u32, Started>,
    hasher: RandomState,
}

impl Default for Commands {
    fn default() -> Self {
        Self { processes: LruCache::new(PROCESSES), hasher: RandomState::default() }
    }
}

impl Commands {
    pub fn set_folder(&mut self, pid: u32, folder: &[u8]) {
        let before = self.processes.remove(&pid).unwrap_or_default();
        self.processes.insert(pid, Started { folder: folder.into(), ..before });
    }

    pub fn set_unit(&mut self, pid: u32, unit: Arc<[u8]>) {
        let before = self.processes.remove(&pid).unwrap_or_default();
        self.processes.insert(pid, Started { unit, ..before });
    }

    /// `text` holds the arguments, each followed by a zero. The last may be cut short.
    pub fn start(&mut self, pid: u32, text: &[u8], rights: &Rights) -> Command {
        let before = self.processes.remove(&pid).unwrap_or_default();
        let arguments =
            || text.strip_suffix(b"\0").unwrap_or(text).split(|&byte| byte == 0).enumerate();
        // `./tool`, `tool` and `/usr/bin/tool` start the same job.
        let digests = digests(arguments().map(|(at, it)| if at == 0 { base_name(it) } else { it }));
        let mut named = Vec::new();
        for (index, argument) in arguments().skip(1) {
            if let Some(path) = path_in(argument).filter(|_| named.len() < 2 * NAMED_PATHS) {
                let digest = digests[index.min(MAX_ARGUMENTS - 1)];
                named.push((self.hash_resolved(&before.folder, path), digest));
                // The way to the file may lead through a symlink, which only the kernel resolves.
                named.push((self.hash(NAME, base_name(path)), digest));
            }
        }
        named.sort_unstable();
        let granted = rights.setgid || before.granted_group == Some(rights.group);
        let started = Started {
            named: named.into(),
            folder: Arc::default(),
            unit: Arc::default(),
            granted_group: granted.then_some(rights.group),
            privileged: granted || rights.raised,
            root: before.root,
        };
        self.processes.insert(pid, started);
        Command { folder: before.folder, unit: before.unit, arguments: digests.into(), owner: None }
    }

    /// The process is under the foreign root at this address. Returns whether that is news.
    pub fn enter_root(&mut self, pid: u32, root: u64) -> bool {
        match self.processes.get_mut(&pid) {
            Some(started) => std::mem::replace(&mut started.root, root) != root,
            None => self.processes.insert(pid, Started { root, ..Started::default() }).is_none(),
        }
    }

    pub fn fork(&mut self, parent: u32, child: u32) {
        let started = self.processes.get(&parent).cloned().unwrap_or_default();
        self.processes.insert(child, started);
    }

    pub fn exit(&mut self, pid: u32) {
        self.processes.remove(&pid);
    }

    pub fn is_privileged(&self, pid: u32) -> bool {
        self.processes.peek(&pid).is_some_and(|started| started.privileged)
    }

    /// The digest of the argument that names this file, or else the nearest folder above it.
    pub fn argument_naming(&self, pid: u32, path: &[u8]) -> Option<u8> {
        let named = &self.processes.peek(&pid).filter(|it| !it.named.is_empty())?.named;
        let find = |hash: u64| {
            named.binary_search_by_key(&hash, |&(hash, _)| hash).ok().map(|at| named[at].1)
        };
        let mut hash = PATH;
        let mut nearest = None;
        for name in components(path) {
            hash = self.hash(hash, name);
            nearest = find(hash).or(nearest);
        }
        nearest.or_else(|| find(self.hash(NAME, base_name(path))))
    }

    fn hash(&self, before: u64, name: &[u8]) -> u64 {
        self.hasher.hash_one((before, name))
    }

    fn hash_resolved(&self, folder: &[u8], path: &[u8]) -> u64 {
        let base = if path.starts_with(b"/") { &[][..] } else { folder };
        let mut hashes = Vec::new();
        for name in components(base).chain(components(path)) {
            match name {
                b"." => {}
                b".." => drop(hashes.pop()),
                name => hashes.push(self.hash(hashes.last().copied().unwrap_or(PATH), name)),
            }
        }
        hashes.pop().unwrap_or(PATH)
    }
}

/// One byte for each argument. The last one stands for all that do not fit.
fn digests<'a>(arguments: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut checksums: Vec<crc32fast::Hasher> = Vec::new();
    for argument in arguments {
        if checksums.len() < MAX_ARGUMENTS {
            checksums.push(crc32fast::Hasher::new());
        }
        if let Some(checksum) = checksums.last_mut() {
            checksum.update(argument);
        }
    }
    // Models store these, so they must never change. Texts that differ only in their last byte
    // always differ in the top byte of their CRC.
    checksums.into_iter().map(|checksum| checksum.finalize().to_be_bytes()[0]).collect()
}

/// The part of an argument that may be a path, as in `file`, `--input=file` and `if=file`.
fn path_in(argument: &[u8]) -> Option<&[u8]> {
    let key_end = argument.iter().position(|&byte| matches!(byte, b'=' | b'/'));
    let path = match key_end.filter(|&at| argument[at] == b'=') {
        Some(at) => &argument[at + 1..],
        None if argument.starts_with(b"-") => return None,
        None => argument,
    };
    let path = path.strip_prefix(b"file://").unwrap_or(path);
    Some(path).filter(|path| !path.is_empty())
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: Rights = Rights { raised: false, setgid: false, group: 100 };

    fn start(commands: &mut Commands, line: &str) -> Command {
        commands.set_folder(1, b"/home/ann/work");
        commands.start(1, format!("{}\0", line.replace(' ', "\0")).as_bytes(), &PLAIN)
    }

    #[test]
    fn a_file_is_recognised_however_an_argument_spells_it() {
        for (argument, path) in [
            ("a.iso", "/home/ann/work/a.iso"),
            ("./x/../../photos/", "/home/ann/photos/2020/b.jpg"),
            (".", "/home/ann/work/src/c.c"),
            ("--input=/srv//data", "/srv/data/d"),
            ("if=disk.img", "/home/ann/work/disk.img"),
            ("/link/e.db", "/real/place/e.db"),
        ] {
            let mut commands = Commands::default();
            let digest = start(&mut commands, &format!("tool -v {argument}")).arguments[2];
            commands.fork(1, 2);
            assert_eq!(commands.argument_naming(2, path.as_bytes()), Some(digest), "{argument}");
            assert_eq!(commands.argument_naming(2, b"/usr/bin/tool"), None, "{argument}");
        }
    }

    #[test]
    fn digests_never_change_and_the_last_covers_the_rest_of_a_long_line() {
        let commands = &mut Commands::default();
        assert_eq!(*start(commands, "a 123456789").arguments, [0xe8, 0xcb]);
        assert_eq!(*start(commands, "/bin/a 123456789").arguments, [0xe8, 0xcb]);
        let long = "x ".repeat(100);
        let [one, two] = ["1", "2"].map(|last| start(commands, &format!("{long}{last}")).arguments);
        assert_eq!((one.len(), one != two), (MAX_ARGUMENTS, true));
    }

    #[test]
    fn a_granted_group_is_a_privilege_for_as_long_as_it_is_kept() {
        let mut commands = Commands::default();
        let mut after = |setgid, group| {
            commands.start(1, b"x\0", &Rights { setgid, group, ..PLAIN });
            commands.is_privileged(1)
        };
        assert_eq!([after(true, 60), after(false, 60), after(false, 100)], [true, true, false]);
    }
}
