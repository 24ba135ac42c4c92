//! What happened on a machine: the one type that probes, trace files and the engine share.

use std::sync::Arc;

use crate::clock::Moment;

/// The longest path in an event, in bytes: the kernel's `PATH_MAX` less its terminator.
pub const MAX_PATH: usize = 4095;

/// The most digests in a [`Command`].
pub const MAX_ARGUMENTS: usize = 32;

/// The longest name of a container or service, in bytes.
pub const MAX_UNIT: usize = 255;

/// The unit of [`Touch`], whatever the machine's own page size.
pub const PAGE: u64 = 4096;

/// One thing that a process did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Nanoseconds since the epoch, or 0 where the trace has no times. The probes' never go back
    /// or jump: see [`crate::clock`].
    pub ts: u64,
    /// The thread group. 0 in events of no process.
    pub pid: u32,
    pub uid: u32,
    pub comm: Comm,
    pub op: Op,
}

impl Event {
    /// An event that belongs to no process.
    pub fn system(ts: u64, op: Op) -> Self {
        Self { ts, pid: 0, uid: 0, comm: Comm::default(), op }
    }

    /// When it happened.
    pub(crate) fn at(&self) -> Moment {
        Moment::from_nanos(self.ts)
    }
}

/// The kinds of event. Only `Open` and `Exec` are references.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Op {
    Open(File),
    /// How the process's next exec was started.
    Command(Command),
    Exec(File),
    /// The kernel mapped this ELF interpreter for the exec just before.
    Load(File),
    /// A `stat`, `access`, `readlink` or failed open. Only the path is known, as it was typed.
    Lookup(File),
    /// The program of a process whose exec the trace does not show.
    Running(File),
    Fork {
        child: u32,
    },
    Exit,
    Touch(Touch),
    /// The process itself dropped pages of this file from the cache.
    Discard {
        dev: u64,
        ino: u64,
    },
    /// A thread has waited for storage until now.
    Wait(Box<Wait>),
    /// The daemon that made the recording had the kernel read ahead for this process, if any.
    Prefetch(Box<Prefetch>),
    /// From here on opens, lookups, touches and waits are seen, or they are not.
    Probes {
        awake: bool,
    },
    /// This many events are missing here.
    Lost {
        count: u64,
    },
    /// The command that was recorded has used this much processor time, with all that it started.
    Cpu {
        nanos: u64,
    },
    /// Time passed without an event.
    Tick,
    /// The machine is starting. `id` differs from boot to boot.
    Boot {
        id: u32,
    },
}

/// A command line, without its text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Command {
    /// The working folder. Empty where it is not known.
    pub folder: Arc<[u8]>,
    /// The container or service that it runs in, if any. At most [`MAX_UNIT`] bytes.
    pub unit: Arc<[u8]>,
    /// An 8-bit digest of each argument, the program's own name first. At most [`MAX_ARGUMENTS`].
    pub arguments: Arc<[u8]>,
    /// If it runs in a user namespace, the host's user who made that.
    pub owner: Option<u32>,
}

/// A file as a process saw it. Numbers that the trace does not give are 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct File {
    /// From the process's own root. Any bytes, at most [`MAX_PATH`].
    pub path: Arc<[u8]>,
    pub dev: u64,
    pub ino: u64,
    pub size: u64,
    /// Whole seconds since the epoch.
    pub mtime: i64,
    pub flags: Flags,
    /// The digest of the process's argument that names this file, or a folder above it.
    pub argument: Option<u8>,
}

impl File {
    /// A file of which only the path is known.
    pub fn named(path: &[u8]) -> Self {
        Self { path: path.into(), ..Self::default() }
    }
}

bitflags::bitflags! {
    /// Facts about a file at the moment of an event. Traces store these bits and names.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u16 {
        const DIRECTORY = 1;
        const WRITE_ONLY = 1 << 1;
        /// This open made the file.
        const CREATED = 1 << 2;
        /// The file has no name any more, or lives in memory.
        const TEMPORARY = 1 << 3;
        /// Not everyone may read the file and enter its folders. Or it was seen under the tracer's
        /// root but in another mount namespace, which says nothing of the tracer's file at that path.
        const PRIVATE = 1 << 4;
        /// None of its data was in the page cache.
        const COLD = 1 << 5;
        /// The process has another root than the tracer: a chroot or a container.
        const FOREIGN = 1 << 6;
        /// The path is only the end of the real one, which is too long or outside the root.
        const PARTIAL = 1 << 7;
        /// Touch events follow for every page that the process uses.
        const TOUCHES = 1 << 8;
        /// Touch events follow only for pages that the process reads from the disk.
        const MISSES = 1 << 9;
        /// It was opened with `O_PATH`, and cannot be read through that descriptor.
        const HANDLE = 1 << 10;
        /// On an exec: its program has been launched often of late, and always warm. On an open:
        /// its process has been going round the same files.
        const ROUTINE = 1 << 11;
        /// On a program: it runs with rights that its user lacks, as a setgid program does.
        const PRIVILEGED = 1 << 12;
        /// The process's root is foreign, and is not the one that it or its parent was last seen under.
        const NEW_ROOT = 1 << 15;
    }
}

impl Flags {
    /// Whether touch events of either kind follow.
    pub fn is_watched(self) -> bool {
        self.intersects(Self::TOUCHES | Self::MISSES)
    }
}

/// A process used pages of the file that was last opened with this device and inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Touch {
    pub dev: u64,
    pub ino: u64,
    pub first: u32,
    pub count: u32,
}

/// A time for which a thread was off the CPU because it needed something from storage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wait {
    pub nanos: u64,
    pub thread: u32,
    pub cause: Cause,
    /// How many pages the thread has had read since its last wait, readahead and folders included.
    /// With none, it waited for a read that was under way, or for one that bypasses the page cache.
    pub missed_pages: u32,
    /// As far as it is known: see [`Cause`]. It has no size and no time.
    pub file: File,
}

/// What a thread was doing when it had to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Cause {
    /// Finding or opening a name, which may be a folder on the way to another. It has no inode.
    Lookup,
    /// Reading a folder's entries.
    List,
    Read,
    /// Using a mapped page. Like a [`Touch`], it names its file only by device and inode.
    Fault,
    /// Finding the program that the process's next exec names, or reading its headers. Only the
    /// former has a path.
    Exec,
}

impl Cause {
    /// Native traces store the position in this list.
    pub const ALL: [Self; 5] = [Self::Lookup, Self::List, Self::Read, Self::Fault, Self::Exec];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lookup => "lookup",
            Self::List => "list",
            Self::Read => "read",
            Self::Fault => "fault",
            Self::Exec => "exec",
        }
    }
}

/// A read that fpd started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefetch {
    /// Only the path is known.
    pub file: File,
    pub bytes: u64,
    /// What asked for it, such as `planner` or a predictor's spec. At most [`MAX_UNIT`] bytes.
    pub source: Arc<str>,
}

/// The kernel's short name for a process. Empty where the trace has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Comm([u8; 16]);

impl Comm {
    /// Keeps what the kernel would: at most 15 bytes, up to the first zero.
    pub fn new(name: &[u8]) -> Self {
        let mut bytes = [0; 16];
        for (slot, &byte) in bytes.iter_mut().zip(name.iter().take(15).take_while(|&&b| b != 0)) {
            *slot = byte;
        }
        Self(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}
