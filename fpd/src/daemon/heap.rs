//! Keeps glibc's allocator from holding memory that the daemon does not use.

/// By default each thread gets an arena of its own, and a large block that is freed raises the
/// size from which blocks go back to the kernel.
pub fn restrain() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls take only integers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
    }
}

/// Gives free pages back to the kernel.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes only an integer.
    unsafe {
        libc::malloc_trim(0);
    }
}
