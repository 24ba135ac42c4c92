//! Loads the probes into the kernel, and turns their records into events.

mod attach;
mod btf;
mod calls;
mod commands;
mod decode;
mod layout;
mod link;
mod mappings;
pub mod obstacles;
mod running;
mod switches;
mod units;
mod waiter;

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::EbpfLoader;
use aya::maps::{Array, CgroupArray, HashMap, MapData, PerCpuArray, RingBuf};
use aya_log::EbpfLogger;
use fpd_common::record::{Shared, kind};
use fpd_common::settings::{Controls, SELF_TEST_FLAG, Settings, scope};
use procfs::KernelVersion;
use rustix::fs::{Mode, OFlags};
use rustix::thread::CapabilitySet;

pub use attach::{Hooks, OpenHook, PageHook};
pub use decode::now;
pub use layout::Layout;
pub use waiter::{Found, Nudge, Waiter};

use crate::trace::{Event, Op};
use attach::Attachments;
use decode::Decoder;
use mappings::MappingReader;
use running::RunningProcesses;
use switches::Switches;

static OBJECT: &[u8] = include_bytes!("fpd.bpf.o");

/// The most events that one call of [`Probes::drain`] returns, give or take a few.
pub const BATCH: usize = 4096;

/// While records come, btrfs's module is looked for this often.
const BTRFS_EVERY: Duration = Duration::from_millis(250);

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
    attachments: Attachments,
    switches: Switches,
    controls: Controls,
    controls_map: Array<MapData, [u8; size_of::<Controls>()]>,
    /// Until its module has been seen.
    awaits_btrfs: bool,
    checked: Instant,
    ring: RingBuf<MapData>,
    lost: PerCpuArray<MapData, u64>,
    shared: Arc<Array<MapData, [u8; size_of::<Shared>()]>>,
    launches: HashMap<MapData, u64, u64>,
    lost_reported: u64,
    diagnostics: Option<EbpfLogger<&'static dyn log::Log>>,
    decoder: Decoder,
    running: RunningProcesses,
    /// The processes that have turned cold, until someone asks.
    turned_cold: Vec<Event>,
    pub hooks: Hooks,
}

impl Probes {
    /// Attaches the probes, and proves that an open yields an event.
    pub fn start(scope: &Scope, open: OpenHook, pages: PageHook) -> Result<Self> {
        check_privileges()?;
        obstacles::check()?;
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
        let own_mounts = mount_namespace("self")?;
        let settings = Settings {
            scope: match scope {
                Scope::System => scope::SYSTEM,
                Scope::Cgroup(_) => scope::CGROUP,
                Scope::Tree => scope::TREE,
            },
            own_pid: std::process::id(),
            pid_namespace: pid_namespace()?,
            own_mounts,
            // A service with a sandbox has a namespace of its own.
            init_mounts: mount_namespace("1").unwrap_or(own_mounts),
            large_folio: layout.large_folio,
            maps_whole_folios: whole_folios.into(),
            cast_type: layout.cast.map_or(0, |cast| cast.target),
            page_shift: rustix::param::page_size().ilog2(),
            compat_flag: calls::COMPAT_FLAG,
            fadvise_call: calls::FADVISE,
            iowait_bit: layout.iowait_bit,
            offsets: layout.offsets,
        };
        let (calls, sleeps) = (calls::table(), calls::sleeps());
        // A new loader holds a parsed copy of the kernel's BTF that it does not lend. Dropping that
        // before ours is parsed halves the memory that the start needs.
        let mut loader = EbpfLoader::new();
        loader.btf(None);
        let btf = aya::Btf::from_sys_fs().context("cannot read the kernel's BTF")?;
        let mut programs = loader
            .btf(Some(&btf))
            .override_global("CALLS", &calls, true)
            .override_global("SLEEPS", &sleeps, true)
            .load(&link::link(OBJECT, &settings, layout.cast))
            .context("the kernel refuses the probes' maps; run `fpd doctor`")?;
        drop(loader);
        if let Scope::Cgroup(folder) = scope {
            let map = programs.map_mut("CGROUP").context("the probes lack CGROUP")?;
            let mut cgroups = CgroupArray::try_from(map)?;
            let set = |folder: std::fs::File| Ok(cgroups.set(0, folder, 0)?);
            std::fs::File::open(folder).map_err(anyhow::Error::from).and_then(set).with_context(|| {
                format!("{folder:?} is not a cgroup v2 folder; `findmnt -t cgroup2` shows where they are")
            })?;
        }
        let diagnostics = EbpfLogger::init(&mut programs).ok();
        let mut take =
            |name: &str| programs.take_map(name).with_context(|| format!("the probes lack {name}"));
        let mut ring: RingBuf<MapData> = take("EVENTS")?.try_into()?;
        let lost = take("LOST")?.try_into()?;
        let shared = Arc::new(take("SHARED")?.try_into()?);
        let launches = take("LAUNCHES")?.try_into()?;
        let controls_map = take("CONTROLS")?.try_into()?;

        let mut own_root = None;
        let sees_opens = || {
            own_root = self_test(&mut ring);
            own_root.is_some()
        };
        let (attachments, hooks) =
            Attachments::new(programs, &btf, layout, (open, pages), sees_opens)?;
        let mut probes = Self {
            attachments,
            switches: Switches::default(),
            controls: Controls { asleep: 0, has_btrfs: 0, btrfs: [0; 3] },
            controls_map,
            awaits_btrfs: layout.btrfs.is_none(),
            checked: Instant::now(),
            ring,
            lost,
            shared,
            launches,
            lost_reported: 0,
            diagnostics,
            decoder: Decoder::new(hooks.pages, own_root.unwrap_or_default()),
            running: RunningProcesses::default(),
            turned_cold: Vec::new(),
            hooks,
        };
        probes.set_btrfs(layout.btrfs);
        match MappingReader::start(&mut probes.attachments.programs, &btf) {
            Ok(reader) => probes.switches.read_mappings_with(reader),
            Err(error) => tracing::info!("a launch that wakes the probes loses more: {error:#}"),
        }
        Ok(probes)
    }

    fn set_btrfs(&mut self, offsets: Option<[u32; 3]>) {
        self.controls.has_btrfs = offsets.is_some().into();
        self.controls.btrfs = offsets.unwrap_or_default();
        self.write_controls();
    }

    fn write_controls(&mut self) {
        let bytes: [u8; size_of::<Controls>()] = bytemuck::cast(self.controls);
        // An array's element is always there to be written.
        let _ = self.controls_map.set(0, bytes, 0);
    }

    pub fn is_awake(&self) -> bool {
        self.controls.asleep == 0
    }

    /// Detaches the hooks on opens, lookups, touches and waits. A later drain holds the [`Op::Probes`].
    pub fn sleep(&mut self) {
        self.switches.note(false, crate::clock::monotonic());
        self.controls.asleep = 1;
        self.write_controls();
        self.attachments.sleep();
    }

    /// Whether [`Self::wake`] would wait for the kernel to finish the last [`Self::sleep`].
    pub fn is_falling_asleep(&self) -> bool {
        self.attachments.is_detaching()
    }

    /// Attaches those hooks again. A later drain holds the [`Op::Probes`].
    pub fn wake(&mut self) -> Result<()> {
        self.attachments.wake()?;
        self.switches.note(true, crate::clock::monotonic());
        self.controls.asleep = 0;
        self.write_controls();
        Ok(())
    }

    /// Appends the events that are waiting, up to [`BATCH`].
    pub fn drain(&mut self, events: &mut Vec<Event>) -> Found {
        self.switches.begin_drain();
        let mut found = Found::Nothing;
        while events.len() < BATCH {
            let Some(record) = self.ring.next() else {
                self.switches.end_drain(&mut self.decoder, events);
                break;
            };
            let Some(header) = decode::header(&record) else { continue };
            self.switches.before_record(&header, &mut self.decoder, events);
            let event = self.decoder.decode(&record);
            drop(record);
            found = found.max(Found::in_record(event.as_ref()));
            if self.decoder.follows_gap(&header) {
                self.report_loss(true, event.as_ref().map_or_else(now, |event| event.ts), events);
            }
            if let Some(event) = event {
                events.extend(self.running.introduce(&event));
                events.push(event);
            } else if header.kind == kind::MISS && self.turned_cold.len() < BATCH {
                let miss = self.decoder.event(&header, Op::Tick);
                events.extend(self.running.introduce(&miss));
                self.turned_cold.push(miss);
            }
        }
        if self.awaits_btrfs && found != Found::Nothing && self.checked.elapsed() >= BTRFS_EVERY {
            self.checked = Instant::now();
            if layout::has_btrfs_module() {
                self.awaits_btrfs = false;
                self.set_btrfs(layout::btrfs_offsets());
            }
        }
        if let Some(diagnostics) = &mut self.diagnostics {
            diagnostics.flush();
        }
        found
    }

    /// The processes that began to miss the cache while the probes slept. Their `op` means nothing.
    pub fn take_turned_cold(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.turned_cold)
    }

    /// Appends a loss that no record has followed yet. Call it when the ring is empty.
    pub fn check_losses(&mut self, events: &mut Vec<Event>) {
        self.report_loss(false, now(), events);
    }

    /// How many events were lost because the kernel skipped a hook. No [`Op::Lost`] tells of them:
    /// each is one event, and the engine need not forget every process for that.
    pub fn skipped(&self) -> u64 {
        self.attachments.skipped()
    }

    fn report_loss(&mut self, gap: bool, ts: u64, events: &mut Vec<Event>) {
        let total = self.lost.get(&0, 0).map_or(0, |per_cpu| per_cpu.iter().sum::<u64>());
        let count = total.saturating_sub(self.lost_reported);
        self.lost_reported += count;
        if gap || count > 0 {
            self.running = RunningProcesses::default();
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

/// Opens our root and looks for the record. Returns the root's address, which that holds.
fn self_test(ring: &mut RingBuf<MapData>) -> Option<u64> {
    let flags = OFlags::DIRECTORY | OFlags::CLOEXEC | OFlags::from_bits_retain(SELF_TEST_FLAG);
    for _ in 0..100 {
        rustix::fs::open("/", flags, Mode::empty()).ok()?;
        while let Some(record) = ring.next() {
            if let Some(root) = decode::self_test_root(&record) {
                return Some(root);
            }
        }
        // Another CPU's unfinished record can hold ours back.
        std::thread::sleep(Duration::from_millis(2));
    }
    None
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

/// The inode of a process's mount namespace.
fn mount_namespace(process: &str) -> Result<u32> {
    let path = format!("/proc/{process}/ns/mnt");
    let found = std::fs::metadata(&path);
    Ok(found.with_context(|| format!("cannot read {path}; mount /proc"))?.ino() as u32)
}

fn pid_namespace() -> Result<u32> {
    /// `PROC_PID_INIT_INO`.
    const INITIAL: u64 = 0xefff_fffc;
    let inode = std::fs::metadata("/proc/self/ns/pid")
        .context("cannot read /proc/self/ns/pid; mount /proc")?
        .ino();
    Ok(if inode == INITIAL { 0 } else { inode as u32 })
}
