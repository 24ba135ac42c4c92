//! The system calls that the `sys_exit` tracepoint looks at.

use fpd_common::settings::call::{ONLY_SUCCESS, OPENS, OPENS_32, PATH_FIRST, PATH_SECOND};

/// By number on x86-64, the one architecture whose registers that probe knows.
const CALLS: &[(usize, u8)] = &[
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
