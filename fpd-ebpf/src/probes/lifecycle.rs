//! The life of a process.
//!
//! | Hook | Yields |
//! | --- | --- |
//! | `sched_process_fork` | `FORK`, except for a thread |
//! | `sched_process_exec` | `EXEC`, then `LOAD` if there is an ELF interpreter |
//! | `sched_process_exit` | `EXIT`, for the last thread |

use core::ffi::c_void;

use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::LruHashMap;
use aya_ebpf::programs::BtfTracePointContext;
use aya_log_ebpf::warn;
use fpd_common::record::{ForkRecord, Header, flag, kind};
use fpd_common::settings::{Field, scope};

use super::file::{Draft, Slot};
use super::kernel::{Address, Typed, has, now, setting};
use super::process::{Mark, Process, current_tgid, unmark, visible_pid};
use super::ring::{self, NO_HEADER, wake};

/// Of a program that is launched all the time, 32 launches are watched and then two a second.
const LAUNCH_NANOS: u64 = 500_000_000;
const LAUNCH_BURST: u64 = 32;

/// The key of the interpreter's address in the auxiliary vector, and how far in it can be.
const AT_BASE: u64 = 7;
const AUXV_PAIRS: u64 = 20;

/// By executable: when its allowance of watched launches is whole again.
#[map]
static LAUNCHES: LruHashMap<u64, u64> = LruHashMap::with_max_entries(4096, 0);

#[btf_tracepoint(function = "sched_process_fork")]
pub fn forked(context: BtfTracePointContext) -> u32 {
    let child = Typed(context.arg(1));
    let tgid: u32 = child.get(Field::TaskTgid);
    if child.get::<u32>(Field::TaskPid) != tgid {
        return 0;
    }
    let Some(parent) = Process::current() else { return 0 };
    let tree = setting(|all| &all.scope) == scope::TREE;
    if parent.is_daemon() {
        let main_thread = parent.task.get::<u32>(Field::TaskPid) == parent.tgid;
        if tree && main_thread { Mark::PLAIN } else { Mark::OURS }.put(tgid);
        return 0;
    }
    if parent.mark.is_some_and(|mark| !mark.put(tgid)) && tree {
        ring::lose();
        warn!(&context, "too many processes to follow; a new one is not traced");
    }
    let mut record = ForkRecord { header: NO_HEADER, child: visible_pid(child).into() };
    ring::begin(&mut record.header, kind::FORK, parent.task, parent.pid, now());
    // SAFETY: the length is the record's.
    unsafe { ring::send((&raw mut record).cast(), size_of::<ForkRecord>(), wake::BATCHED) };
    0
}

#[btf_tracepoint(function = "sched_process_exec")]
pub fn executed(context: BtfTracePointContext) -> u32 {
    let Some(process) = Process::current() else { return 0 };
    let Some(draft) = Draft::take(Slot::Exec, process.task) else { return 0 };
    if !draft.describe(process.task, Address(context.arg(2)).follow(Field::BinprmFile)) {
        return 0;
    }
    let now = now();
    let mut watched = 0;
    if may_watch(draft.record.cache.mapping, now) && process.watch(now) {
        watched = flag::WATCHED;
    } else if process.mark.is_some() {
        Mark::PLAIN.put(process.tgid);
    }
    draft.record.flags |= watched;
    ring::begin(&mut draft.record.header, kind::EXEC, process.task, process.pid, now);
    // A program that is launched too often to be watched is warm, and can wait.
    draft.send(if watched != 0 { wake::AT_ONCE } else { wake::BATCHED });

    let file = interpreter(process.task);
    if file.0 != 0 && draft.describe(process.task, file) {
        // Since Linux 6.7 a mapping of an overlayfs file holds the real file, which has no path
        // under the process's root. The path that the process knows is kept beside it.
        if draft.walk.flags & flag::PARTIAL != 0 && has(Field::BackingUserPath) {
            draft.walk.resolve(process.task, file.at(Field::BackingUserPath));
        }
        draft.record.flags |= watched;
        draft.record.header.kind = kind::LOAD;
        draft.send(wake::BATCHED);
    }
    0
}

#[btf_tracepoint(function = "sched_process_exit")]
pub fn exited(_: BtfTracePointContext) -> u32 {
    if Typed::current_task().follow(Field::TaskSignal).get::<u32>(Field::SignalLive) != 0 {
        return 0;
    }
    if let Some(process) = Process::current().filter(|process| !process.is_daemon()) {
        let (mut header, now) = (NO_HEADER, now());
        ring::begin(&mut header, kind::EXIT, process.task, process.pid, now);
        // Work that is queued for it should stop before someone unmounts its files.
        let patience = if process.watched(now) { wake::AT_ONCE } else { wake::BATCHED };
        // SAFETY: the length is the record's.
        unsafe { ring::send(&raw mut header, size_of::<Header>(), patience) };
    }
    unmark(current_tgid());
    0
}

#[inline(always)]
fn may_watch(executable: u64, now: u64) -> bool {
    // SAFETY: the value is copied at once, and any bytes are a time.
    let whole_at = unsafe { LAUNCHES.get(executable) }.map_or(now, |&at| at.max(now));
    let allowed = whole_at - now < LAUNCH_BURST * LAUNCH_NANOS;
    if allowed {
        let _ = LAUNCHES.insert(executable, whole_at + LAUNCH_NANOS, 0);
    }
    allowed
}

/// The file that is mapped where the auxiliary vector says that the ELF interpreter is.
#[inline(always)]
fn interpreter(task: Typed) -> Address {
    extern "C" fn found(_task: u64, vma: Address, file: &mut Address) -> u64 {
        *file = vma.follow(Field::VmaFile);
        0
    }
    let auxv = task.address().follow(Field::TaskMm).at(Field::MmAuxv);
    let mut file = Address(0);
    for pair in 0..AUXV_PAIRS {
        if let [AT_BASE, base] = auxv.plus(pair * 16).words() {
            // SAFETY: `found` takes this context, which outlives the call.
            unsafe {
                helpers::bpf_find_vma(
                    task.0 as *mut _,
                    base,
                    found as *mut c_void,
                    (&raw mut file).cast(),
                    0,
                )
            };
            break;
        }
    }
    file
}
