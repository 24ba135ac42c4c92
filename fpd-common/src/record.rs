//! The records in the ring buffer. Each starts with a [`Header`].

use bytemuck::{Pod, Zeroable};

/// The longest path that is reported whole.
pub const MAX_PATH: usize = 4095;

/// A `CGROUP` record has so many names. Each has this many bytes, and ends at its first zero.
pub const CGROUP_LEVELS: usize = 4;
pub const CGROUP_NAME: usize = 128;

/// Values of [`Header::kind`].
pub mod kind {
    /// A [`super::FileRecord`], then the path's components from the last to the first, each
    /// followed by a slash.
    pub const OPEN: u32 = 1;
    /// Like `OPEN`.
    pub const EXEC: u32 = 2;
    /// Like `OPEN`, for the ELF interpreter.
    pub const LOAD: u32 = 3;
    /// A [`super::FileRecord`] of which only `root` is set, then the path as it was typed.
    pub const LOOKUP: u32 = 4;
    /// A [`super::ForkRecord`].
    pub const FORK: u32 = 5;
    /// The header alone.
    pub const EXIT: u32 = 6;
    /// A [`super::TouchRecord`].
    pub const TOUCH: u32 = 7;
    /// Like `OPEN` with only `flags` set, for the working folder of the exec that follows.
    pub const FOLDER: u32 = 8;
    /// A [`super::FileRecord`] with `flags`, the process's group in `dev`, and the owner of its user
    /// namespace in `ino`. Then the arguments of the exec that follows, each ended by a zero, as
    /// far as they fit in a path's room.
    pub const ARGUMENTS: u32 = 9;
    /// A [`super::TouchRecord`], for the first pages of a file that the process dropped.
    pub const DISCARD: u32 = 10;
    /// The header alone: the process has begun to miss the cache while the probes sleep.
    pub const MISS: u32 = 11;
    /// A [`super::FileRecord`] of which only the header is set. Then the names of the cgroup of the
    /// exec that follows and of its nearest ancestors, innermost first.
    pub const CGROUP: u32 = 12;
    /// Like `OPEN`, with [`super::WaitFacts`] in the record. Its time is the end of the wait. A
    /// fault has only its `cache`, and no path.
    pub const WAIT: u32 = 13;
}

/// Values of [`WaitFacts::cause`].
pub mod cause {
    pub const LOOKUP: u32 = 1;
    pub const READ: u32 = 2;
    pub const FAULT: u32 = 3;
    pub const EXEC: u32 = 4;
}

/// Bits of [`FileRecord::flags`].
pub mod flag {
    pub const DIRECTORY: u32 = 1;
    pub const WRITE_ONLY: u32 = 1 << 1;
    pub const CREATED: u32 = 1 << 2;
    pub const TEMPORARY: u32 = 1 << 3;
    pub const PRIVATE: u32 = 1 << 4;
    pub const COLD: u32 = 1 << 5;
    pub const PARTIAL: u32 = 1 << 6;
    /// The process's pages are being reported.
    pub const WATCHED: u32 = 1 << 7;
    pub const HANDLE: u32 = 1 << 8;
    /// On an exec: the program is launched too often for this launch to be watched.
    pub const ROUTINE: u32 = 1 << 9;
    /// On arguments: the process is setuid, or has capabilities that open closed files.
    pub const PRIVILEGED: u32 = 1 << 10;
    /// On arguments: the process is setgid.
    pub const SETGID: u32 = 1 << 11;
    /// The open itself was not seen, but a miss in the file was.
    pub const FROM_MISS: u32 = 1 << 12;
    /// On arguments: the process is in a user namespace.
    pub const USER_NAMESPACE: u32 = 1 << 14;
    /// The process's root lies in none of the host's mount namespaces, so its folders may be covered.
    pub const OTHER_MOUNTS: u32 = 1 << 15;
    /// Reads of the file bypass the page cache, so no touches follow even if it is `WATCHED`.
    pub const UNSEEN_PAGES: u32 = 1 << 16;
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Header {
    /// `CLOCK_MONOTONIC`, in nanoseconds.
    pub ts: u64,
    /// The thread group, in the daemon's pid namespace.
    pub pid: u32,
    /// The uid that file permissions are checked against.
    pub uid: u32,
    /// Bytes, up to the first zero.
    pub comm: [u64; 2],
    /// [`Shared::gaps`] at this moment, which places a loss in the stream.
    pub gaps: u32,
    pub kind: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct FileRecord {
    pub header: Header,
    /// The address of the process's root dentry. Only ever compared.
    pub root: u64,
    /// Where the file's pages are cached. On overlayfs that is the real file's cache.
    pub cache: Cache,
    pub ino: u64,
    pub size: u64,
    pub mtime: i64,
    /// In the kernel's encoding.
    pub dev: u32,
    pub flags: u32,
}

/// What a `WAIT` record has in place of its file's size and time, and in the top byte of its flags.
pub struct WaitFacts {
    pub cause: u32,
    pub nanos: u64,
    pub thread: u32,
    /// What the thread has had read since its last wait, in the machine's pages.
    pub missed_pages: u32,
}

impl FileRecord {
    #[inline(always)]
    pub fn set_wait(&mut self, wait: WaitFacts) {
        self.flags |= wait.cause << 24;
        self.size = wait.nanos;
        self.mtime = i64::from(wait.thread) << 32 | i64::from(wait.missed_pages);
    }

    pub fn wait(&self) -> WaitFacts {
        WaitFacts {
            cause: self.flags >> 24,
            nanos: self.size,
            thread: (self.mtime >> 32) as u32,
            missed_pages: self.mtime as u32,
        }
    }

    /// For an exec, the key of its allowance of watched launches. Each user and script has one of
    /// its own, so none can use up another's.
    #[inline(always)]
    pub fn program(&self) -> u64 {
        let Header { uid, comm, .. } = self.header;
        digest([self.cache.mapping, uid.into(), comm[0], comm[1]])
    }
}

/// Not proof against collisions, which only make a launch routine a little early.
#[inline(always)]
pub fn digest(words: [u64; 4]) -> u64 {
    let mix =
        |sum: u64, word: u64| (sum.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mix(mix(mix(mix(0, words[0]), words[1]), words[2]), words[3])
}

/// Names a file's page cache. The inode number tells when the address has been reused.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Cache {
    pub mapping: u64,
    pub ino: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct ForkRecord {
    pub header: Header,
    pub child: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct TouchRecord {
    pub header: Header,
    pub cache: Cache,
    /// Inclusive, in the machine's pages.
    pub first: u64,
    pub last: u64,
}

/// A memory area that maps a file. Not in the ring, but in the output of the iterator over them.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Mapping {
    pub cache: Cache,
    /// Addresses in the process.
    pub start: u64,
    pub end: u64,
    /// The file's page that lies at `start`.
    pub first_page: u64,
}

/// State that all CPUs write without a lock. Readers only ask whether a counter moved.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Shared {
    /// When the reader was last woken.
    pub woken: u64,
    /// The time of a recent record, and of a recent brisk one.
    pub sent: u64,
    pub sent_brisk: u64,
    /// Moves when a record is lost.
    pub gaps: u32,
    /// Moves when a lease is taken.
    pub leases: u32,
}
