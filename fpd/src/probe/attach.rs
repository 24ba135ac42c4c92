//! Chooses among the hooks that this kernel offers, and attaches them.

use std::fmt;

use anyhow::{Context, Result, anyhow, ensure};
use aya::programs::{BtfTracePoint, FExit};
use aya::{Btf, Ebpf};
use fpd_common::settings::Field;
use serde::Deserialize;

use super::layout::Layout;

/// How opens are seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OpenHook {
    /// fentry where the kernel allows it, since a system call tracepoint taxes every call.
    #[default]
    Auto,
    Fentry,
    Tracepoints,
}

/// What page maps are learned from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PageHook {
    /// Touches where the kernel has them, since misses include its own readahead.
    #[default]
    Auto,
    Touches,
    Misses,
}

impl fmt::Display for OpenHook {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for PageHook {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What was attached. Neither choice is `Auto`.
#[derive(Clone, Debug)]
pub struct Hooks {
    pub open: OpenHook,
    pub pages: PageHook,
    pub leases: bool,
    /// Why `Auto` did not get the better hook.
    pub fentry_refused: Option<String>,
    pub touches_refused: Option<String>,
}

const LIFECYCLE: [(&str, &str); 3] = [
    ("forked", "sched_process_fork"),
    ("executed", "sched_process_exec"),
    ("exited", "sched_process_exit"),
];

const TOUCHES: [(&str, &str); 3] = [
    ("pages_read", "mm_filemap_get_pages"),
    ("pages_mapped", "mm_filemap_map_pages"),
    ("page_faulted", "mm_filemap_fault"),
];

pub fn all(
    programs: &mut Ebpf,
    btf: &Btf,
    layout: &Layout,
    open: OpenHook,
    pages: PageHook,
) -> Result<Hooks> {
    let mut kernel = Kernel { programs, btf };
    kernel.tracepoints(&LIFECYCLE)?;
    let mut hooks = Hooks {
        open: OpenHook::Tracepoints,
        pages: PageHook::Misses,
        leases: kernel.tracepoints(&[("lease_taken", "generic_add_lease")]).is_ok(),
        fentry_refused: None,
        touches_refused: None,
    };
    if open != OpenHook::Tracepoints {
        match kernel.fentry(layout.opener) {
            Ok(()) => hooks.open = OpenHook::Fentry,
            Err(error) if open == OpenHook::Auto => {
                hooks.fentry_refused = Some(format!("{error:#}"))
            }
            Err(error) => {
                return Err(error.context("fentry is not available; set open_hook = \"auto\""));
            }
        }
    }
    if hooks.open == OpenHook::Tracepoints {
        ensure!(
            layout.has(Field::RegsCall),
            "on this architecture fpd needs a kernel that allows fentry"
        );
        kernel.tracepoints(&[("call_returned", "sys_exit")])?;
    }
    if pages != PageHook::Misses {
        match kernel.tracepoints(&TOUCHES) {
            Ok(()) => hooks.pages = PageHook::Touches,
            Err(error) if pages == PageHook::Auto => {
                hooks.touches_refused = Some(format!("{error:#}"))
            }
            Err(error) => {
                return Err(
                    error.context("page touches are not available; set page_hook = \"auto\"")
                );
            }
        }
    }
    if hooks.pages == PageHook::Misses {
        kernel.tracepoints(&[("page_missed", "mm_filemap_add_to_page_cache")])?;
    }
    kernel.tracepoints(&[("page_dropped", "mm_filemap_delete_from_page_cache")])?;
    Ok(hooks)
}

struct Kernel<'a> {
    programs: &'a mut Ebpf,
    btf: &'a Btf,
}

impl Kernel<'_> {
    /// Attaches none unless all of them load.
    fn tracepoints(&mut self, pairs: &[(&str, &str)]) -> Result<()> {
        for attach in [false, true] {
            for &(name, hook) in pairs {
                let program: &mut BtfTracePoint =
                    self.programs.program_mut(name).context("a probe is missing")?.try_into()?;
                let done =
                    if attach { program.attach().map(drop) } else { program.load(hook, self.btf) };
                done.map_err(|error| refusal(hook, error.into()))?;
            }
        }
        Ok(())
    }

    fn fentry(&mut self, opener: &str) -> Result<()> {
        self.fexit("open_returned", opener)?;
        if let Err(error) = self.fexit("lookup_returned", "filename_lookup") {
            tracing::info!("stat calls are not learned: {error:#}");
        }
        Ok(())
    }

    fn fexit(&mut self, name: &str, function: &str) -> Result<()> {
        let program: &mut FExit =
            self.programs.program_mut(name).context("a probe is missing")?.try_into()?;
        let attached = program.load(function, self.btf).and_then(|()| program.attach());
        attached.map(drop).map_err(|error| refusal(function, error.into()))
    }
}

/// One line. The verifier's log is pages long, so it goes to the debug level.
fn refusal(hook: &str, error: anyhow::Error) -> anyhow::Error {
    tracing::debug!("{hook}: {error:#}");
    let cause = error.root_cause().to_string();
    anyhow!("the kernel refuses {hook}: {}", cause.lines().next().unwrap_or_default())
}
