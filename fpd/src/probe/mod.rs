//! Loads the probes into the kernel, and turns their records into events.

mod attach;
mod calls;
mod commands;
mod decode;
mod elders;
mod layout;
mod link;
mod waiter;

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{Array, CgroupArray, HashMap, MapData, PerCpuArray, RingBuf};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;
use fpd_common::record::Shared;
use fpd_common::settings::{SELF_TEST_FLAG, Settings, scope};
use procfs::KernelVersion;
use rustix::fs::{Mode, OFlags};
use rustix::thread::CapabilitySet;

pub use attach::{Hooks, OpenHook, PageHook};
pub use decode::now;
pub use layout::Layout;
pub use waiter::{Found, Nudge, Waiter};

use crate::trace::{Event, Op};
use decode::Decoder;
use elders::Elders;

static OBJECT: &[u8] = include_bytes!("fpd.bpf.o");

/// The most events that one call of [`Probes::drain`] returns, give or take a few.
pub const BATCH: usize = 4096;

/// Which processes are traced.
#[derive(Clone, Debug, PartialEq)]
pub enum Scope {
    System,
    /// A cgroup v2 folder, with its descendants.
    Cgroup(PathBuf),
    /// The commands that our main thread starts, with their descendants.
    Tree,
}

/// Attached probes. Dropping this detaches them.
pub struct Probes {
    _programs: Ebpf,
    ring: RingBuf<MapData>,
    lost: PerCpuArray<MapData, u64>,
    shared: Arc<Array<MapData, [u8; size_of::<Shared>()]>>,
    launches: HashMap<MapData, u64, u64>,
    lost_reported: u64,
    diagnostics: Option<EbpfLogger<&'static dyn log::Log>>,
    decoder: Decoder,
    elders: Elders,
    pub hooks: Hooks,
}

impl Probes {
    /// Attaches the probes, and proves that an open yields an event.
    pub fn start(scope: &Scope, open: OpenHook, pages: PageHook) -> Result<Self> {
        check_privileges()?;
        let mut layout = Layout::of_running_kernel()?;
        // A kernel can have the function and be unable to call it, as with its JIT switched off.
        Self::load(&layout, scope, open, pages).or_else(|error| match layout.cast.take() {
            Some(_) => {
                tracing::debug!("trying without bpf_rdonly_cast, after: {error:#}");
                Self::load(&layout, scope, open, pages)
            }
            None => Err(error),
        })
    }

    fn load(layout: &Layout, scope: &Scope, open: OpenHook, pages: PageHook) -> Result<Self> {
        let whole_folios =
            KernelVersion::current().is_ok_and(|it| it >= KernelVersion::new(6, 18, 0));
        let settings = Settings {
            scope: match scope {
                Scope::System => scope::SYSTEM,
                Scope::Cgroup(_) => scope::CGROUP,
                Scope::Tree => scope::TREE,
            },
            own_pid: std::process::id(),
            pid_namespace: pid_namespace()?,
            large_folio: layout.large_folio,
            maps_whole_folios: whole_folios.into(),
            cast_type: layout.cast.map_or(0, |cast| cast.target),
            offsets: layout.offsets,
        };
        let btf = aya::Btf::from_sys_fs().context("cannot read the kernel's BTF")?;
        let mut programs = EbpfLoader::new()
            .btf(Some(&btf))
            .override_global("CALLS", &calls::table(), true)
            .load(&link::link(OBJECT, &settings, layout.cast))
            .context("the kernel refuses the probes' maps; run `fpd doctor`")?;
        if let Scope::Cgroup(folder) = scope {
            let map = programs.map_mut("CGROUP").context("the probes lack CGROUP")?;
            let mut cgroups = CgroupArray::try_from(map)?;
            let set = |folder: std::fs::File| Ok(cgroups.set(0, folder, 0)?);
            std::fs::File::open(folder).map_err(anyhow::Error::from).and_then(set).with_context(|| {
                format!("{folder:?} is not a cgroup v2 folder; `findmnt -t cgroup2` shows where they are")
            })?;
        }
        let hooks = attach::all(&mut programs, &btf, layout, open, pages)?;
        let diagnostics = EbpfLogger::init(&mut programs).ok();
        let mut take =
            |name: &str| programs.take_map(name).with_context(|| format!("the probes lack {name}"));
        let mut probes = Self {
            ring: take("EVENTS")?.try_into()?,
            lost: take("LOST")?.try_into()?,
            shared: Arc::new(take("SHARED")?.try_into()?),
            launches: take("LAUNCHES")?.try_into()?,
            _programs: programs,
            lost_reported: 0,
            diagnostics,
            decoder: Decoder::new(hooks.pages),
            elders: Elders::default(),
            hooks,
        };
        probes.self_test()?;
        Ok(probes)
    }

    /// Opens our root and looks for the record, which also tells the decoder which root is ours.
    fn self_test(&mut self) -> Result<()> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::from_bits_retain(SELF_TEST_FLAG);
        for _ in 0..100 {
            rustix::fs::open("/", flags, Mode::empty())
                .context("cannot open / for the self-test")?;
            while let Some(record) = self.ring.next() {
                if self.decoder.learn_own_root(&record) {
                    return Ok(());
                }
            }
            // Another CPU's unfinished record can hold ours back.
            std::thread::sleep(Duration::from_millis(2));
        }
        bail!(
            "the probes are attached by {}, but an open yields no event; try the other `open_hook`",
            self.hooks.open
        )
    }

    /// Appends the events that are waiting, up to [`BATCH`].
    pub fn drain(&mut self, events: &mut Vec<Event>) -> Found {
        self.decoder.follow_clock();
        let mut found = Found::Nothing;
        while events.len() < BATCH {
            let Some(record) = self.ring.next() else { break };
            let gap = self.decoder.follows_gap(&record);
            let event = self.decoder.decode(&record);
            drop(record);
            found = found.max(Found::in_record(event.as_ref()));
            if gap {
                self.report_loss(true, event.as_ref().map_or_else(now, |event| event.ts), events);
            }
            if let Some(event) = event {
                events.extend(self.elders.introduce(&event));
                events.push(event);
            }
        }
        if let Some(diagnostics) = &mut self.diagnostics {
            diagnostics.flush();
        }
        found
    }

    /// Appends a loss that no record has followed yet. Call it when the ring is empty.
    pub fn check_losses(&mut self, events: &mut Vec<Event>) {
        self.report_loss(false, now(), events);
    }

    fn report_loss(&mut self, gap: bool, ts: u64, events: &mut Vec<Event>) {
        let total = self.lost.get(&0, 0).map_or(0, |per_cpu| per_cpu.iter().sum::<u64>());
        let count = total.saturating_sub(self.lost_reported);
        self.lost_reported += count;
        if gap || count > 0 {
            self.elders = Elders::default();
            events.push(Event::system(ts, Op::Lost { count }));
        }
    }

    /// Keeps this process's program from passing for routine. Prefetching that works hides from
    /// the probes that it was cold.
    pub fn note_cold(&mut self, pid: u32) {
        if let Some(program) = self.decoder.take_program(pid) {
            // It may be gone already.
            let _ = self.launches.remove(&program);
        }
    }

    /// Gives a number that moves whenever a lease is taken, or `None` if the kernel does not tell.
    pub fn lease_counter(&self) -> impl Fn() -> Option<u32> + Send + Sync + use<> {
        let shared = self.hooks.leases.then(|| self.shared.clone());
        move || Some(bytemuck::cast::<_, Shared>(shared.as_ref()?.get(&0, 0).ok()?).leases)
    }

    pub fn waiter(&self) -> Result<Waiter> {
        Waiter::new(self.ring.as_fd())
    }
}

pub fn check_privileges() -> Result<()> {
    let held = rustix::thread::capabilities(None)?.effective;
    ensure!(
        held.contains(CapabilitySet::SYS_ADMIN)
            || held.contains(CapabilitySet::BPF | CapabilitySet::PERFMON),
        "tracing needs root (CAP_BPF and CAP_PERFMON); run this with sudo"
    );
    Ok(())
}

fn pid_namespace() -> Result<u32> {
    /// `PROC_PID_INIT_INO`.
    const INITIAL: u64 = 0xefff_fffc;
    let inode = std::fs::metadata("/proc/self/ns/pid")
        .context("cannot read /proc/self/ns/pid; mount /proc")?
        .ino();
    Ok(if inode == INITIAL { 0 } else { inode as u32 })
}
