//! Chooses among the hooks that this kernel offers, and attaches and detaches them.

use std::fmt;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::programs::Program;
use aya::programs::links::FdLink;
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

/// A program of the object, and the tracepoint or function that it hooks.
type Hook = (&'static str, &'static str);

/// These stay attached while the others sleep.
const ALWAYS: [Hook; 4] = [
    ("forked", "sched_process_fork"),
    ("executed", "sched_process_exec"),
    ("exited", "sched_process_exit"),
    ("cache_missed", "mm_filemap_add_to_page_cache"),
];
const LEASES: Hook = ("lease_taken", "generic_add_lease");

const CALLS: Hook = ("call_returned", "sys_exit");
const LOOKUPS: Hook = ("lookup_returned", "filename_lookup");
const TOUCHES: [Hook; 3] = [
    ("pages_read", "mm_filemap_get_pages"),
    ("pages_mapped", "mm_filemap_map_pages"),
    ("page_faulted", "mm_filemap_fault"),
];
const MISSES: Hook = ("page_missed", "mm_filemap_add_to_page_cache");
const DISCARDS: Hook = ("page_dropped", "mm_filemap_delete_from_page_cache");
const WAITS: Hook = ("switched", "sched_switch");

/// The loaded programs, and the links that attach them. Dropping this detaches them.
pub struct Attachments {
    pub programs: Ebpf,
    lasting: Vec<FdLink>,
    /// The hooks that sleep, in the order in which they are attached.
    sleepers: Vec<Hook>,
    /// Their links, while they are awake.
    links: Vec<FdLink>,
    /// The thread that closes the links of the last time awake.
    detaching: Option<JoinHandle<()>>,
    /// The file in `/proc/self/fdinfo` of each program that is loaded.
    statistics: Vec<File>,
}

impl Attachments {
    /// Attaches every hook. `sees_opens` is the self-test.
    pub fn new(
        programs: Ebpf,
        btf: &Btf,
        layout: &Layout,
        (open, pages): (OpenHook, PageHook),
        sees_opens: impl FnMut() -> bool,
    ) -> Result<(Self, Hooks)> {
        let mut this = Self {
            programs,
            lasting: Vec::new(),
            sleepers: Vec::new(),
            links: Vec::new(),
            detaching: None,
            statistics: Vec::new(),
        };
        this.lasting = this.start(btf, &ALWAYS)?;
        let leases = this.start(btf, &[LEASES]).map(|links| this.lasting.extend(links)).is_ok();
        let (open, fentry_refused) = this.choose_opens(btf, layout, open, sees_opens)?;
        let (pages, touches_refused) = this.choose_pages(btf, pages)?;
        this.add_sleepers(btf, &[DISCARDS, WAITS])?;
        Ok((this, Hooks { open, pages, leases, fentry_refused, touches_refused }))
    }

    /// Returns the choice, and why it is not the better one.
    fn choose_opens(
        &mut self,
        btf: &Btf,
        layout: &Layout,
        wanted: OpenHook,
        mut sees_opens: impl FnMut() -> bool,
    ) -> Result<(OpenHook, Option<String>)> {
        let mut refused = None;
        if wanted != OpenHook::Tracepoints {
            let attached = self.add_sleepers(btf, &[("open_returned", layout.opener)]);
            let tested = attached.and_then(|()| {
                ensure!(sees_opens(), "fentry attaches, but an open yields no event");
                Ok(())
            });
            let Err(error) = tested else {
                if let Err(error) = self.add_sleepers(btf, &[LOOKUPS]) {
                    tracing::info!("stat calls are not learned: {error:#}");
                }
                return Ok((OpenHook::Fentry, None));
            };
            if wanted == OpenHook::Fentry {
                return Err(error.context("fentry is not available; set open_hook = \"auto\""));
            }
            self.sleepers.clear();
            self.links.clear();
            refused = Some(format!("{error:#}"));
        }
        ensure!(
            layout.has(Field::RegsCall),
            "on this architecture fpd needs a kernel that allows fentry"
        );
        self.add_sleepers(btf, &[CALLS])?;
        ensure!(sees_opens(), "the system call tracepoint attaches, but an open yields no event");
        Ok((OpenHook::Tracepoints, refused))
    }

    /// Returns the choice, and why it is not the better one.
    fn choose_pages(&mut self, btf: &Btf, wanted: PageHook) -> Result<(PageHook, Option<String>)> {
        let mut refused = None;
        if wanted != PageHook::Misses {
            let Err(error) = self.add_sleepers(btf, &TOUCHES) else {
                return Ok((PageHook::Touches, None));
            };
            if wanted == PageHook::Touches {
                return Err(
                    error.context("page touches are not available; set page_hook = \"auto\"")
                );
            }
            refused = Some(format!("{error:#}"));
        }
        self.add_sleepers(btf, &[MISSES])?;
        Ok((PageHook::Misses, refused))
    }

    fn add_sleepers(&mut self, btf: &Btf, hooks: &[Hook]) -> Result<()> {
        let links = self.start(btf, hooks)?;
        self.links.extend(links);
        self.sleepers.extend(hooks);
        Ok(())
    }

    /// Loads and attaches all of the hooks, or attaches none.
    fn start(&mut self, btf: &Btf, hooks: &[Hook]) -> Result<Vec<FdLink>> {
        for &hook @ (_, target) in hooks {
            let loaded = match program(&mut self.programs, hook)? {
                Program::BtfTracePoint(program) => program.load(target, btf),
                Program::FExit(program) => program.load(target, btf),
                _ => bail!("the probe for {target} is of an unknown kind"),
            };
            loaded.map_err(|error| refusal(target, error.into()))?;
            let descriptor = program(&mut self.programs, hook)?.fd()?.as_fd().as_raw_fd();
            self.statistics.extend(File::open(format!("/proc/self/fdinfo/{descriptor}")));
        }
        hooks.iter().map(|&hook| attach(&mut self.programs, hook)).collect()
    }

    /// Detaches the hooks that sleep. The kernel can take half a second over it, so another thread
    /// waits for that.
    pub fn sleep(&mut self) {
        let links = std::mem::take(&mut self.links);
        // A thread that cannot be started drops the links here instead.
        let thread = std::thread::Builder::new().name("fpd-detach".into());
        self.detaching = thread.spawn(move || drop(links)).ok();
    }

    /// Whether [`Self::wake`] would have to wait for the last [`Self::sleep`].
    pub fn is_detaching(&self) -> bool {
        self.detaching.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    /// Attaches all of the hooks that sleep, or none.
    pub fn wake(&mut self) -> Result<()> {
        if let Some(thread) = self.detaching.take() {
            let _ = thread.join();
        }
        let links = self.sleepers.iter().map(|&hook| attach(&mut self.programs, hook));
        self.links = links.collect::<Result<_>>()?;
        Ok(())
    }

    /// How often the kernel has skipped a hook, because a preempted task was still inside it on the
    /// same CPU. That can happen to fentry, and since Linux 7 to any tracepoint, such as the exec's.
    pub fn skipped(&self) -> u64 {
        let count = |statistics: &File| {
            let mut text = [0; 1024];
            let length = statistics.read_at(&mut text, 0).ok()?;
            let mut lines = str::from_utf8(&text[..length]).ok()?.lines();
            lines
                .find_map(|line| line.strip_prefix("recursion_misses:"))?
                .trim()
                .parse::<u64>()
                .ok()
        };
        self.statistics.iter().filter_map(count).sum()
    }
}

fn program(programs: &mut Ebpf, (name, _): Hook) -> Result<&mut Program> {
    programs.program_mut(name).with_context(|| format!("the probe {name} is missing"))
}

fn attach(programs: &mut Ebpf, hook @ (_, target): Hook) -> Result<FdLink> {
    let link = match program(programs, hook)? {
        Program::BtfTracePoint(program) => {
            program.attach().and_then(|id| program.take_link(id)).map(FdLink::from)
        }
        Program::FExit(program) => {
            program.attach().and_then(|id| program.take_link(id)).map(FdLink::from)
        }
        _ => bail!("the probe for {target} is of an unknown kind"),
    };
    link.map_err(|error| refusal(target, error.into()))
}

/// One line. The verifier's log is pages long, so it goes to the debug level.
pub fn refusal(hook: &str, error: anyhow::Error) -> anyhow::Error {
    tracing::debug!("{hook}: {error:#}");
    let cause = error.root_cause().to_string();
    anyhow!("the kernel refuses {hook}: {}", cause.lines().next().unwrap_or_default())
}
