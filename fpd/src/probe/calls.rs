//! The system calls that the `sys_exit` tracepoint looks at.

use fpd_common::settings::call::{ONLY_SUCCESS, OPENS, OPENS_32, PATH_FIRST, PATH_SECOND};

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

pub fn table() -> [u8; 512] {
    let mut table = [0; 512];
    for &(number, does) in CALLS {
        table[number] |= does;
    }
    table
}
