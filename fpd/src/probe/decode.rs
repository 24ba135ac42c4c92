//! From the ring's records to events. Kernel addresses go no further than this file.

use std::sync::Arc;

use bytemuck::Pod;
use fpd_common::record::{Cache, FileRecord, ForkRecord, Header, TouchRecord, cause, flag, kind};
use hashlink::LruCache;

use super::PageHook;
use super::commands::{Commands, Rights};
use crate::clock;
use crate::trace::{Cause, Comm, Command, Event, File, Flags, Op, PAGE, Touch, Wait};

/// Touches are attributed to this many of the most recently used files.
const OPEN_FILES: usize = 16_384;
/// So many files of at least this size are kept apart. A server may map one for weeks.
const LARGE_OPEN_FILES: usize = 4096;
const LARGE_BYTES: u64 = 1 << 20;

/// For so many of the latest execs, the program's allowance can be found.
const EXECS: usize = 1024;

/// Most opens are of a few files. So many paths of up to this length are kept, and shared.
const KEPT_PATHS: usize = 2048;
const KEPT_BYTES: usize = 256;

const FLAGS: [(u32, Flags); 9] = [
    (flag::DIRECTORY, Flags::DIRECTORY),
    (flag::WRITE_ONLY, Flags::WRITE_ONLY),
    (flag::CREATED, Flags::CREATED),
    (flag::TEMPORARY, Flags::TEMPORARY),
    (flag::PRIVATE, Flags::PRIVATE),
    (flag::COLD, Flags::COLD),
    (flag::PARTIAL, Flags::PARTIAL),
    (flag::HANDLE, Flags::HANDLE),
    (flag::ROUTINE, Flags::ROUTINE),
];

pub struct Decoder {
    /// What `WATCHED` promises on this kernel.
    sight: Flags,
    own_pid: u32,
    own_root: u64,
    gaps: u32,
    /// The device and inode under which each cache was last opened.
    opened: LruCache<Cache, (u64, u64)>,
    opened_large: LruCache<Cache, (u64, u64)>,
    /// By pid.
    programs: LruCache<u32, u64>,
    commands: Commands,
    /// By inode number.
    kept: Box<[Arc<[u8]>]>,
    path: Vec<u8>,
}

impl Decoder {
    /// `own_root` is the address of the daemon's root, from [`self_test_root`].
    pub fn new(pages: PageHook, own_root: u64) -> Self {
        Self {
            sight: if pages == PageHook::Touches { Flags::TOUCHES } else { Flags::MISSES },
            own_pid: std::process::id(),
            own_root,
            gaps: 0,
            opened: LruCache::new(OPEN_FILES),
            opened_large: LruCache::new(LARGE_OPEN_FILES),
            programs: LruCache::new(EXECS),
            commands: Commands::default(),
            kept: vec![Arc::default(); KEPT_PATHS].into(),
            path: Vec::new(),
        }
    }

    /// Whether records were lost just before this one.
    pub fn follows_gap(&mut self, header: &Header) -> bool {
        // Records of two CPUs can carry the counter in the wrong order.
        let moved = header.gaps.wrapping_sub(self.gaps).cast_signed() > 0;
        if moved {
            self.gaps = header.gaps;
        }
        moved
    }

    pub fn decode(&mut self, record: &[u8]) -> Option<Event> {
        let (header, _) = split::<Header>(record)?;
        let op = match header.kind {
            kind::OPEN if header.pid == self.own_pid => return None,
            kind::OPEN => {
                let file = self.file(record)?;
                let argument = self.commands.argument_naming(header.pid, &file.path);
                Op::Open(File { argument, ..file })
            }
            kind::FOLDER => {
                let (folder, components) = split::<FileRecord>(record)?;
                let whole = folder.flags & flag::PARTIAL == 0;
                let path = if whole { spell(&mut self.path, components, false) } else { b"" };
                self.commands.set_folder(header.pid, path);
                return None;
            }
            kind::CGROUP => {
                let unit = super::units::name(split::<FileRecord>(record)?.1);
                self.commands.set_unit(header.pid, unit);
                return None;
            }
            kind::ARGUMENTS => {
                let (FileRecord { flags, dev: group, ino: owner, .. }, text) = split(record)?;
                let raised = flags & flag::PRIVILEGED != 0;
                let rights = Rights { raised, setgid: flags & flag::SETGID != 0, group };
                let owner = (flags & flag::USER_NAMESPACE != 0).then_some(owner as u32);
                Op::Command(Command { owner, ..self.commands.start(header.pid, text, &rights) })
            }
            kind::EXEC => {
                self.programs.insert(header.pid, split::<FileRecord>(record)?.0.program());
                let mut program = self.file(record)?;
                program.flags.set(Flags::PRIVILEGED, self.commands.is_privileged(header.pid));
                Op::Exec(program)
            }
            kind::LOAD => Op::Load(self.file(record)?),
            kind::LOOKUP => {
                let (lookup, path) = split::<FileRecord>(record)?;
                let flags = self.flags(&lookup) | self.follow_root(&lookup);
                Op::Lookup(File { flags, ..File::named(path) })
            }
            kind::FORK => {
                let child = split::<ForkRecord>(record)?.0.child as u32;
                self.commands.fork(header.pid, child);
                Op::Fork { child }
            }
            kind::EXIT => {
                self.commands.exit(header.pid);
                Op::Exit
            }
            kind::TOUCH => Op::Touch(self.touch(split(record)?.0)?),
            kind::DISCARD => {
                let Touch { dev, ino, .. } = self.touch(split(record)?.0)?;
                Op::Discard { dev, ino }
            }
            kind::WAIT => Op::Wait(Box::new(self.wait(record)?)),
            _ => return None,
        };
        Some(self.event(&header, op))
    }

    pub fn event(&self, header: &Header, op: Op) -> Event {
        Event {
            ts: clock::from_monotonic(header.ts).as_nanos(),
            pid: header.pid,
            uid: header.uid,
            comm: Comm::new(bytemuck::bytes_of(&header.comm)),
            op,
        }
    }

    /// The key of the allowance that the process's exec drew on. It is given only once.
    pub fn take_program(&mut self, pid: u32) -> Option<u64> {
        self.programs.remove(&pid)
    }

    fn file(&mut self, record: &[u8]) -> Option<File> {
        let (file, components) = split::<FileRecord>(record)?;
        let flags = self.flags(&file) | self.follow_root(&file);
        let dev = device(&file);
        if !flags.contains(Flags::DIRECTORY) {
            self.opened.insert(file.cache, (dev, file.ino));
            if file.size >= LARGE_BYTES {
                self.opened_large.insert(file.cache, (dev, file.ino));
            }
        }
        let path = spell(&mut self.path, components, flags.contains(Flags::PARTIAL));
        let path = match &mut self.kept[file.ino as usize % KEPT_PATHS] {
            kept if **kept == *path => kept.clone(),
            _ if path.len() > KEPT_BYTES => path.into(),
            kept => {
                *kept = path.into();
                kept.clone()
            }
        };
        Some(File {
            path,
            dev,
            ino: file.ino,
            size: file.size,
            mtime: file.mtime,
            flags,
            argument: None,
        })
    }

    fn wait(&mut self, record: &[u8]) -> Option<Wait> {
        let (record, components) = split::<FileRecord>(record)?;
        let facts = record.wait();
        let flags = self.flags(&record) & (Flags::PARTIAL | Flags::PRIVATE | Flags::FOREIGN);
        let mut file = File { dev: device(&record), ino: record.ino, flags, ..File::default() };
        if record.dev != 0 {
            file.path = spell(&mut self.path, components, flags.contains(Flags::PARTIAL)).into();
        } else if let Some((dev, ino)) = self.inode_of(&record.cache) {
            (file.dev, file.ino) = (dev, ino);
        }
        let cause = match facts.cause {
            cause::LOOKUP => Cause::Lookup,
            cause::READ if record.flags & flag::DIRECTORY != 0 => Cause::List,
            cause::READ => Cause::Read,
            cause::FAULT => Cause::Fault,
            cause::EXEC => Cause::Exec,
            _ => return None,
        };
        let missed_pages = facts.missed_pages.saturating_mul(page_scale() as u32);
        Some(Wait { nanos: facts.nanos, thread: facts.thread, cause, missed_pages, file })
    }

    fn flags(&self, file: &FileRecord) -> Flags {
        let mut flags: Flags =
            FLAGS.iter().filter(|(bit, _)| file.flags & bit != 0).map(|&(_, flag)| flag).collect();
        let sight = if file.flags & flag::FROM_MISS != 0 { Flags::MISSES } else { self.sight };
        flags.set(sight, file.flags & (flag::WATCHED | flag::UNSEEN_PAGES) == flag::WATCHED);
        flags.set(Flags::FOREIGN, file.root != self.own_root);
        // An open folder may cover a closed one of the host's, whose path this would pass for.
        if file.flags & flag::OTHER_MOUNTS != 0 && !flags.contains(Flags::FOREIGN) {
            flags |= Flags::PRIVATE;
        }
        flags
    }

    /// Gives [`Flags::NEW_ROOT`] once for each foreign root that a process comes under.
    fn follow_root(&mut self, file: &FileRecord) -> Flags {
        let is_new =
            file.root != self.own_root && self.commands.enter_root(file.header.pid, file.root);
        if is_new { Flags::NEW_ROOT } else { Flags::empty() }
    }

    fn inode_of(&mut self, cache: &Cache) -> Option<(u64, u64)> {
        self.opened.get(cache).or_else(|| self.opened_large.get(cache)).copied()
    }

    pub fn touch(&mut self, touch: TouchRecord) -> Option<Touch> {
        let (dev, ino) = self.inode_of(&touch.cache)?;
        let scale = page_scale();
        let first = u32::try_from(touch.first.checked_mul(scale)?).ok()?;
        let count = touch.last.checked_sub(touch.first)?.saturating_add(1).saturating_mul(scale);
        Some(Touch { dev, ino, first, count: u32::try_from(count).unwrap_or(u32::MAX) })
    }
}

/// The record's device, as `stat` gives it.
fn device(record: &FileRecord) -> u64 {
    rustix::fs::makedev(record.dev >> 20, record.dev & 0xf_ffff)
}

/// How many pages of an event make one page of this machine.
fn page_scale() -> u64 {
    (rustix::param::page_size() as u64 / PAGE).max(1)
}

pub fn header(record: &[u8]) -> Option<Header> {
    split(record).map(|(header, _)| header)
}

/// The address of our root, if this is the record of the self-test's open.
pub fn self_test_root(record: &[u8]) -> Option<u64> {
    let (open, path) = split::<FileRecord>(record)?;
    let ours = open.header.kind == kind::OPEN && open.header.pid == std::process::id();
    (ours && path.is_empty() && open.flags & flag::PARTIAL == 0).then_some(open.root)
}

/// A partial path starts with `...`, so that nobody takes it for a whole one.
fn spell<'a>(path: &'a mut Vec<u8>, components: &[u8], partial: bool) -> &'a [u8] {
    path.clear();
    for name in components.rsplit(|&byte| byte == b'/').skip(1) {
        path.push(b'/');
        path.extend_from_slice(name);
    }
    if partial {
        let excess = (path.len() + 3).saturating_sub(crate::trace::MAX_PATH);
        path.splice(..excess, *b"...");
    } else if path.is_empty() {
        path.push(b'/');
    }
    path
}

fn split<T: Pod>(record: &[u8]) -> Option<(T, &[u8])> {
    let (head, rest) = record.split_at_checked(size_of::<T>())?;
    Some((bytemuck::pod_read_unaligned(head), rest))
}

/// The time as an event's `ts`.
pub fn now() -> u64 {
    clock::now().as_nanos()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_page_map_is_promised_where_reads_bypass_the_page_cache() {
        for hook in [PageHook::Touches, PageHook::Misses] {
            let is_watched = |flags| {
                Decoder::new(hook, 0)
                    .flags(&FileRecord { flags, ..bytemuck::Zeroable::zeroed() })
                    .is_watched()
            };
            assert!(is_watched(flag::WATCHED) && !is_watched(flag::WATCHED | flag::UNSEEN_PAGES));
        }
    }

    #[test]
    fn components_come_last_first_and_a_partial_path_is_never_absolute() {
        let path = &mut Vec::new();
        assert_eq!(spell(path, b"ls/bin/usr/", false), b"/usr/bin/ls");
        assert_eq!(spell(path, b"", false), b"/");
        assert_eq!(spell(path, b"ls/bin/", true), b".../bin/ls");
        let long = spell(path, &b"ab/".repeat(1365), true);
        assert!(long.starts_with(b"...") && long.len() == crate::trace::MAX_PATH);
    }
}
