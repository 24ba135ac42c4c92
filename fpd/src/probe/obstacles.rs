//! Policies that keep the probes from loading, even for root. The kernel's own error names neither.

use anyhow::{Result, ensure};

const LOCKDOWN: &str = "/sys/kernel/security/lockdown";

/// Fails if one of them is in force, and says what to do about it.
pub fn check() -> Result<()> {
    ensure!(
        !forbids_kernel_reads(&std::fs::read_to_string(LOCKDOWN).unwrap_or_default()),
        "the kernel's lockdown in confidentiality mode forbids the probes; boot with \
         lockdown=integrity, which allows them"
    );
    ensure!(
        !filters_bpf(),
        "a seccomp filter forbids the bpf system call; allow it, or give an older podman \
         --security-opt=seccomp=unconfined"
    );
    Ok(())
}

/// The file lists the modes, with the current one in brackets.
fn forbids_kernel_reads(lockdown: &str) -> bool {
    lockdown.contains("[confidentiality]")
}

/// Makes a call that the kernel itself would turn down as invalid.
fn filters_bpf() -> bool {
    const FILTER_MODE: u32 = 2;
    const NO_SUCH_COMMAND: libc::c_long = -1;
    let status = procfs::process::Process::myself().and_then(|own| own.status());
    if !status.is_ok_and(|status| status.seccomp == Some(FILTER_MODE)) {
        return false;
    }
    // SAFETY: the attributes have a size of 0, so the kernel reads and writes no memory.
    let result = unsafe { libc::syscall(libc::SYS_bpf, NO_SUCH_COMMAND, 0usize, 0usize) };
    let error = std::io::Error::last_os_error().raw_os_error();
    result < 0 && matches!(error, Some(libc::EPERM | libc::ENOSYS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_confidentiality_mode_of_lockdown_is_an_obstacle() {
        assert!(forbids_kernel_reads("none integrity [confidentiality]\n"));
        assert!(!forbids_kernel_reads("none [integrity] confidentiality\n"));
        assert!(!forbids_kernel_reads("[none] integrity confidentiality\n"));
        assert!(!forbids_kernel_reads(""));
    }
}
