//! The life of a process.
//!
//! | Hook | Yields |
//! | --- | --- |
//! | `sched_process_fork` | `FORK`, except for a thread |
//! | `sched_process_exec` | `FOLDER`, `CGROUP`, `ARGUMENTS` and `EXEC`, then `LOAD` if there is an ELF interpreter |
//! | `sched_process_exit` | `EXIT`, for the last thread |

use core::ffi::c_void;

use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use aya_log_ebpf::warn;
use fpd_common::record::{ForkRecord, Header, flag, kind};
use fpd_common::settings::Field;

use super::file::{Draft, Slot};
use super::kernel::{Address, Typed, now};
use super::mark::Mark;
use super::process::{Process, has_tree_scope, join_tree, leave_tree, visible_pid};
use super::ring::{self, NO_HEADER, Urgency};
use super::{command, watch};

/// The key of the interpreter's address in the auxiliary vector, and how far in it can be.
const AT_BASE: u64 = 7;
const AUXV_PAIRS: u64 = 20;

#[btf_tracepoint(function = "sched_process_fork")]
pub fn forked(context: BtfTracePointContext) -> u32 {
    let child = Typed(context.arg(1));
    let tgid: u32 = child.get(Field::TaskTgid);
    if child.get::<u32>(Field::TaskPid) != tgid {
        return 0;
    }
    let Some(parent) = Process::current(Typed::current_task()) else { return 0 };
    let tree = has_tree_scope();
    let now = now();
    let main_thread = parent.task.get::<u32>(Field::TaskPid) == parent.tgid;
    if parent.is_daemon() && !(tree && main_thread) {
        Mark::OURS.put(tgid, now);
        return 0;
    }
    if tree && !join_tree(tgid) {
        ring::lose();
        warn!(&context, "too many processes to follow; a new one is not traced");
    }
    if parent.is_daemon() {
        return 0;
    }
    if let Some(mark) = &parent.mark {
        mark.put(tgid, now);
    }
    let mut record = ForkRecord { header: NO_HEADER, child: visible_pid(child).into() };
    ring::begin(&mut record.header, kind::FORK, parent.task, parent.pid, now);
    // SAFETY: the length is the record's.
    unsafe { ring::send((&raw mut record).cast(), size_of::<ForkRecord>(), Urgency::Lazy) };
    0
}

#[btf_tracepoint(function = "sched_process_exec")]
pub fn executed(context: BtfTracePointContext) -> u32 {
    let Some(process) = Process::current(Typed::current_task()) else { return 0 };
    let Some(draft) = Draft::take(Slot::Exec, process.task) else { return 0 };
    ring::begin(&mut draft.record.header, kind::EXEC, process.task, process.pid, now());
    command::report(draft, process.task);
    if !draft.describe(process.task, Address(context.arg(2)).follow(Field::BinprmFile)) {
        return 0;
    }
    draft.record.header.kind = kind::EXEC;
    let verdict = watch::at_exec(&process, &draft.record);
    draft.record.flags |= verdict;
    draft.send(if verdict == flag::ROUTINE { Urgency::Lazy } else { Urgency::AtOnce });

    let file = interpreter(process.task);
    if file.0 != 0 && draft.describe(process.task, file) {
        draft.find_mapped_path(process.task, file);
        draft.record.flags |= verdict & flag::WATCHED;
        draft.record.header.kind = kind::LOAD;
        draft.send(Urgency::Lazy);
    }
    0
}

#[btf_tracepoint(function = "sched_process_exit")]
pub fn exited(_: BtfTracePointContext) -> u32 {
    let task = Typed::current_task();
    if task.get_through::<u32>(Field::TaskSignal, Field::SignalLive) != 0 {
        return 0;
    }
    if let Some(process) = Process::current(task).filter(|process| !process.is_daemon()) {
        let mut header = NO_HEADER;
        let now = now();
        ring::begin(&mut header, kind::EXIT, process.task, process.pid, now);
        // Work that is queued for it should stop before someone unmounts its files.
        let urgency = if process.watched(now) { Urgency::AtOnce } else { Urgency::Lazy };
        // SAFETY: the length is the record's.
        unsafe { ring::send(&raw mut header, size_of::<Header>(), urgency) };
    }
    let tgid = task.get(Field::TaskTgid);
    Mark::remove(tgid);
    if has_tree_scope() {
        leave_tree(tgid);
    }
    0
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
