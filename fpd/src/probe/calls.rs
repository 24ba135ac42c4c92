//! The system calls that the probes know: for the `sys_exit` tracepoint, and for waits.

use fpd_common::settings::call::{ONLY_SUCCESS, OPENS, OPENS_32, PATH_FIRST, PATH_SECOND};
use fpd_common::settings::sleeps::{ATTRIBUTES, DESCRIPTOR, EXEC, MAPPED_PAGES};

/// The bit of the thread's status that marks a 32-bit call: `TIF_32BIT` or `TS_COMPAT`.
pub const COMPAT_FLAG: u32 = if cfg!(target_arch = "aarch64") { 1 << 22 } else { 1 << 1 };

pub const FADVISE: u32 = if cfg!(target_arch = "aarch64") { 223 } else { 221 };

/// By number. The probe knows the registers of these two architectures only.
const CALLS: &[(usize, u8)] = if cfg!(target_arch = "aarch64") { ARM64 } else { X86_64 };

const ARM64: &[(usize, u8)] = &[
    (56, OPENS | PATH_SECOND),        // openat
    (437, OPENS | PATH_SECOND),       // openat2
    (48, PATH_SECOND),                // faccessat
    (79, PATH_SECOND),                // newfstatat
    (221, PATH_FIRST),                // execve, whose number is gone once it has succeeded
    (291, PATH_SECOND),               // statx
    (439, PATH_SECOND),               // faccessat2
    (78, PATH_SECOND | ONLY_SUCCESS), // readlinkat
    (5, OPENS_32),                    // open on 32-bit Arm
    (8, OPENS_32),                    // creat on 32-bit Arm
    (322, OPENS_32),                  // openat on 32-bit Arm
    (437, OPENS_32),                  // openat2 on 32-bit Arm
];

const X86_64: &[(usize, u8)] = &[
    (2, OPENS | PATH_FIRST),    // open
    (85, OPENS),                // creat
    (257, OPENS | PATH_SECOND), // openat
    (437, OPENS | PATH_SECOND), // openat2
    (4, PATH_FIRST),            // stat
    (6, PATH_FIRST),            // lstat
    (21, PATH_FIRST),           // access
    (59, PATH_FIRST),           // execve, whose registers are zero once it has succeeded
    (262, PATH_SECOND),         // newfstatat
    (269, PATH_SECOND),         // faccessat
    (332, PATH_SECOND),         // statx
    (439, PATH_SECOND),         // faccessat2
    (5, OPENS_32),              // open on i386
    (8, OPENS_32),              // creat on i386
    (295, OPENS_32),            // openat on i386
    (437, OPENS_32),            // openat2 on i386
    // `realpath` fails on each component that is no link, which is half of a compiler's calls.
    (89, PATH_FIRST | ONLY_SUCCESS),   // readlink
    (267, PATH_SECOND | ONLY_SUCCESS), // readlinkat
];

/// The calls that can wait for storage outside a path walk: their numbers on x86-64 and on arm64.
const SLEEPS: &[(usize, Option<usize>, u8)] = &[
    (0, Some(63), DESCRIPTOR),      // read
    (17, Some(67), DESCRIPTOR),     // pread64
    (19, Some(65), DESCRIPTOR),     // readv
    (295, Some(69), DESCRIPTOR),    // preadv
    (327, Some(286), DESCRIPTOR),   // preadv2
    (217, Some(61), DESCRIPTOR),    // getdents64
    (5, Some(80), DESCRIPTOR),      // fstat
    (187, Some(213), DESCRIPTOR),   // readahead
    (221, Some(223), DESCRIPTOR),   // fadvise64
    (4, None, ATTRIBUTES),          // stat
    (6, None, ATTRIBUTES),          // lstat
    (21, None, ATTRIBUTES),         // access
    (89, None, ATTRIBUTES),         // readlink
    (262, Some(79), ATTRIBUTES),    // newfstatat
    (267, Some(78), ATTRIBUTES),    // readlinkat
    (269, Some(48), ATTRIBUTES),    // faccessat
    (332, Some(291), ATTRIBUTES),   // statx
    (439, Some(439), ATTRIBUTES),   // faccessat2
    (59, Some(221), EXEC),          // execve
    (322, Some(281), EXEC),         // execveat
    (9, Some(222), MAPPED_PAGES),   // mmap
    (28, Some(233), MAPPED_PAGES),  // madvise
    (149, Some(228), MAPPED_PAGES), // mlock
    (151, Some(230), MAPPED_PAGES), // mlockall
    (40, Some(71), MAPPED_PAGES),   // sendfile
    (275, Some(76), MAPPED_PAGES),  // splice
    (326, Some(285), MAPPED_PAGES), // copy_file_range
];

pub fn table() -> [u8; 512] {
    by_number(CALLS.iter().copied())
}

pub fn sleeps() -> [u8; 512] {
    by_number(SLEEPS.iter().filter_map(|&(x86_64, arm64, meaning)| {
        Some((if cfg!(target_arch = "aarch64") { arm64? } else { x86_64 }, meaning))
    }))
}

fn by_number(calls: impl Iterator<Item = (usize, u8)>) -> [u8; 512] {
    let mut table = [0; 512];
    calls.for_each(|(number, value)| table[number] |= value);
    table
}
