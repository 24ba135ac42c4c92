//! `fpd doctor`: tries everything that the daemon needs, and says how to mend what fails.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use console::style;

use crate::probe::{self, Layout, OpenHook, PageHook, Probes, Scope};

/// Check that this machine can run fpd
#[derive(clap::Args)]
pub struct Args {
    /// The configuration [default: /etc/fpd/fpd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Default)]
struct Findings {
    lines: Vec<String>,
    failed: bool,
}

impl Findings {
    /// Returns whether the check passed. An optional feature that is missing is only noted.
    fn add(&mut self, name: &str, required: bool, result: Result<String>) -> bool {
        let (mark, text) = match &result {
            Ok(text) => (style("ok  ").green(), text.clone()),
            Err(error) if required => (style("FAIL").red().bold(), format!("{error:#}")),
            Err(error) => (style("note").yellow(), format!("{error:#}")),
        };
        self.lines.push(format!("{mark}  {name:<14} {text}"));
        self.failed |= required && result.is_err();
        result.is_ok()
    }
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut findings = Findings::default();
    findings.add("kernel", true, kernel());
    let btf = findings.add(
        "BTF",
        true,
        Layout::of_running_kernel().map(|_| "has every field that the probes read".into()),
    );
    let root = findings.add(
        "privileges",
        true,
        probe::check_privileges().map(|()| "enough to trace".into()),
    );
    let allowed = root
        && findings.add(
            "policies",
            true,
            probe::obstacles::check()
                .map(|()| "no lockdown or seccomp filter is in the way".into()),
        );
    let checked = super::config::check(args.config.as_deref());
    let config = checked.as_ref().map(|(config, _)| config.clone()).unwrap_or_default();
    findings.add(
        "configuration",
        true,
        checked
            .map(|(_, verdict)| verdict)
            .context("correct it, or start from `fpd config default`"),
    );
    if btf && allowed {
        hooks(&mut findings, config.open_hook, config.page_hook);
    } else {
        findings.add("hooks", false, Err(anyhow::anyhow!("not tried until the above is mended")));
    }
    findings.add("cgroups", false, cgroups());
    findings.add("pressure", false, pressure());
    writeln!(io::stdout(), "{}", findings.lines.join("\n"))?;
    Ok(if findings.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// The version decides nothing, since distributions backport. The checks that follow try each feature.
fn kernel() -> Result<String> {
    let release = std::fs::read("/proc/sys/kernel/osrelease")
        .context("cannot read the kernel's version; mount /proc")?;
    Ok(format!("Linux {} on {}", crate::text::escape(release.trim_ascii()), std::env::consts::ARCH))
}

/// Loads the real probes. Their scope is our children, of which there are none.
fn hooks(findings: &mut Findings, open: OpenHook, pages: PageHook) {
    let start =
        |open, pages| Probes::start(&Scope::Tree, open, pages).map(|probes| probes.hooks.clone());
    let hooks = start(open, pages).context(
        "the probes do not start; they need the BPF features of Linux 6.1, and no security \
             policy that forbids them",
    );
    let found = hooks.as_ref().ok().cloned();
    findings.add(
        "probes",
        true,
        hooks.map(|hooks| {
            format!("exec, fork, exit and opens are traced, the latter by {}", hooks.open)
        }),
    );
    let Some(hooks) = found else { return };
    let instead = |refused: &Option<String>, works: &str, fallback: &str| match refused {
        Some(why) => Err(anyhow::anyhow!("{why}; {fallback}")),
        None => Ok(works.into()),
    };
    let best = start(OpenHook::Auto, PageHook::Auto).unwrap_or(hooks);
    findings.add(
        "fentry",
        false,
        instead(
            &best.fentry_refused,
            "works",
            "tracepoints serve instead, at a small cost to every system call",
        ),
    );
    let tracepoints =
        start(OpenHook::Tracepoints, PageHook::Misses).context("fentry must serve instead");
    findings.add("tracepoints", false, tracepoints.map(|_| "work".into()));
    let fallback = "page maps come from misses instead, which is coarser; Linux 6.12 has touches";
    findings.add("page touches", false, instead(&best.touches_refused, "work", fallback));
}

fn cgroups() -> Result<String> {
    let mounts = std::fs::read("/proc/self/mounts").context("cannot read /proc/self/mounts")?;
    let point = mounts.split(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ').skip(1);
        fields.next().filter(|_| fields.next() == Some(b"cgroup2"))
    });
    let point = point
        .context("cgroup v2 is not mounted; only --cgroup needs it: mount -t cgroup2 none DIR")?;
    Ok(format!("v2 is at {}", crate::text::escape(point)))
}

fn pressure() -> Result<String> {
    ensure!(
        std::fs::read(Path::new("/proc/pressure/memory")).is_ok(),
        "the kernel does not report it, so only available memory guards prefetching; boot with psi=1"
    );
    Ok("is reported for memory and I/O".into())
}
