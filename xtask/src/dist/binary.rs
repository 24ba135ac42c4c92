//! What a binary needs of the system that it runs on, as `readelf` tells.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::command::Run;

/// The glibc of RHEL 9 and Amazon Linux 2023.
const OLDEST_GLIBC: [u32; 2] = [2, 34];
/// What the packages depend on and the image holds, besides the loader.
pub const LIBRARIES: [&str; 3] = ["libc.so.6", "libm.so.6", "libgcc_s.so.1"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Architecture {
    X86_64,
    Arm64,
}

impl Architecture {
    pub const NATIVE: Self = if cfg!(target_arch = "aarch64") { Self::Arm64 } else { Self::X86_64 };

    /// As Debian and OCI call it.
    pub fn debian(self) -> &'static str {
        match self {
            Self::X86_64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// As `uname -m` and RPM call it.
    pub fn machine(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    pub(super) fn loader(self) -> &'static str {
        match self {
            Self::X86_64 => "lib64/ld-linux-x86-64.so.2",
            Self::Arm64 => "lib/ld-linux-aarch64.so.1",
        }
    }
}

pub struct Binary {
    pub path: PathBuf,
    pub architecture: Architecture,
    /// The oldest glibc that it runs with.
    pub glibc: [u32; 2],
    /// A binary of the same source that runs here, to write the man pages.
    pub native: PathBuf,
}

impl Binary {
    pub fn inspect(path: &Path) -> Result<Self> {
        let mut readelf = Command::new("readelf");
        readelf.args(["--file-header", "--dynamic", "--version-info", "--wide"]).env("LC_ALL", "C");
        let report = readelf.arg(path).read()?;
        Self::parse(&path.canonicalize()?, &report)
            .with_context(|| format!("cannot pack {}", path.display()))
    }

    /// One binary for each architecture, of which one must be this machine's.
    pub fn inspect_all(paths: &[PathBuf]) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for path in paths {
            let binary = Self::inspect(path)?;
            let is_second = all.iter().any(|other| other.architecture == binary.architecture);
            ensure!(!is_second, "there are two binaries for {}", binary.architecture.machine());
            all.push(binary);
        }
        let native = all.iter().find(|binary| binary.architecture == Architecture::NATIVE);
        let native = native.context("the man pages need a binary that runs here; add one")?;
        let native = native.path.clone();
        Ok(all.into_iter().map(|binary| Self { native: native.clone(), ..binary }).collect())
    }

    pub fn check_glibc(&self) -> Result<()> {
        let ([major, minor], [_, oldest]) = (self.glibc, OLDEST_GLIBC);
        ensure!(
            self.glibc <= OLDEST_GLIBC,
            "{} needs glibc {major}.{minor}, and a release must run with 2.{oldest}; \
             build on Debian 12, and see `objdump -T` for the symbol",
            self.path.display()
        );
        Ok(())
    }

    fn parse(path: &Path, report: &str) -> Result<Self> {
        let after = |label: &'static str| {
            report.lines().filter_map(move |line| Some(line.split_once(label)?.1.trim()))
        };
        let architecture = match after("Machine:").next() {
            Some("Advanced Micro Devices X86-64") => Architecture::X86_64,
            Some("AArch64") => Architecture::Arm64,
            other => bail!("it is for {}", other.unwrap_or("no known processor")),
        };
        for library in after("Shared library: [").map(|name| name.trim_end_matches(']')) {
            let is_carried = LIBRARIES.contains(&library) || library.starts_with("ld-linux");
            ensure!(is_carried, "it needs {library}, which the packages do not provide");
        }
        let version = |text: &str| {
            let mut numbers = text.split([' ', '.']).map(|number| number.parse().ok());
            Some([numbers.next()??, numbers.next()??])
        };
        let glibc = after("Name: GLIBC_").filter_map(version).max().context("it uses no glibc")?;
        Ok(Self { path: path.into(), architecture, glibc, native: path.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(more: &str) -> Result<Binary> {
        let report = format!(
            "  Machine:  AArch64\n 0x1 (NEEDED)  Shared library: [libc.so.6]\n\
             0x10:  Name: GLIBC_2.9  Flags: none\n 0x20:  Name: GLIBC_2.34  Flags: none\n{more}"
        );
        Binary::parse(Path::new("fpd"), &report)
    }

    #[test]
    fn a_binary_that_needs_a_newer_glibc_or_another_library_is_refused() {
        assert!(parse("0x30:  Name: GLIBC_2.3.4  Flags: none").unwrap().check_glibc().is_ok());
        let newer = parse("0x30:  Name: GLIBC_2.39  Flags: WEAK").unwrap().check_glibc();
        assert!(newer.unwrap_err().to_string().contains("needs glibc 2.39"));
        let other = parse("0x1 (NEEDED)  Shared library: [libzstd.so.1]").err().unwrap();
        assert!(other.to_string().contains("libzstd.so.1"));
    }
}
