//! Opens and lookups, seen in one of two ways.
//!
//! | Way | Hook | Yields |
//! | --- | --- | --- |
//! | fentry | the return of `do_filp_open` | `OPEN`, or `LOOKUP` if it failed |
//! | | the return of `filename_lookup` | `LOOKUP` |
//! | tracepoints | `sys_exit` | both |
//!
//! `generic_add_lease` yields no record. It only moves a counter, so that the daemon knows when
//! its list of leased files is stale.

use core::mem::replace;

use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::{btf_tracepoint, fexit};
use aya_ebpf::programs::{BtfTracePointContext, FExitContext};
use fpd_common::record::{MAX_PATH, flag, kind};
use fpd_common::settings::{Field, SELF_TEST_FLAG, call};

use super::file::{Draft, Slot};
use super::kernel::{Address, Typed, now, setting};
use super::process::Process;
use super::reported::{Item, is_first, name_digest};
use super::ring::{self, Urgency};
use super::watch;

const FMODE_READ: u32 = 1;
const FMODE_WRITE: u32 = 2;
const FMODE_PATH: u32 = 0x4000;
const FMODE_CREATED: u32 = 0x10_0000;
/// In `f_flags`: the kernel opened this file for an exec.
const FMODE_EXEC: u32 = 0x20;
const MAX_ERRNO: u64 = 4095;
/// Whoever opens uncached files faster than this does not wait for a disk to read them. A scan
/// like that should not keep waking the daemon.
const LEAST_READ_NANOS: u64 = 50_000;

/// Filled in by the loader.
#[unsafe(no_mangle)]
static CALLS: [u8; 512] = [0; 512];

#[fexit]
pub fn open_returned(context: FExitContext) -> u32 {
    let (task, file): (Typed, u64) = (Typed::current_task(), context.arg(3));
    if file >= MAX_ERRNO.wrapping_neg() {
        report_lookup(task, Slot::Open, Name::Kernel(Address(context.arg(1))));
    } else if !is_for_exec(Address(file)) {
        report_open(task, Address(file));
    }
    0
}

#[fexit]
pub fn lookup_returned(context: FExitContext) -> u32 {
    report_lookup(Typed::current_task(), Slot::Lookup, Name::Kernel(Address(context.arg(1))));
    0
}

#[btf_tracepoint(function = "sys_exit")]
pub fn call_returned(context: BtfTracePointContext) -> u32 {
    let registers = Typed(context.arg(0));
    let number = registers.get::<u32>(Field::RegsCall) as usize;
    if number >= 512 {
        return 0;
    }
    // SAFETY: a reference is valid to read. Volatile keeps the zeros from being folded in.
    let mut does = unsafe { core::ptr::read_volatile(&CALLS[number]) };
    let result: i64 = context.arg(1);
    if does == 0 || does & call::ONLY_SUCCESS != 0 && result < 0 {
        return 0;
    }
    let task = Typed::current_task();
    if task.get::<u32>(Field::TaskStatus) & setting!(compat_flag) as u32 != 0 {
        does = if does & call::OPENS_32 != 0 { call::OPENS } else { 0 };
    }
    if does & call::OPENS != 0 && result >= 0 {
        let table = Address(task.get_through(Field::TaskFiles, Field::FilesTable));
        let file = table.follow(Field::TableFds).plus(result as u64 * 8).read();
        report_open(task, Address(file));
    } else if does & (call::PATH_FIRST | call::PATH_SECOND) != 0 {
        let first = registers.get(Field::RegsFirst);
        let second = registers.get(Field::RegsSecond);
        let path = if does & call::PATH_FIRST != 0 { first } else { second };
        report_lookup(task, Slot::Lookup, Name::User(path));
    }
    0
}

#[btf_tracepoint(function = "generic_add_lease")]
pub fn lease_taken(_: BtfTracePointContext) -> u32 {
    if let Some(shared) = ring::shared() {
        shared.leases = shared.leases.wrapping_add(1);
    }
    0
}

#[inline(always)]
fn report_open(task: Typed, file: Address) {
    let Some(process) = Process::current(task) else { return };
    if process.is_daemon() && file.get::<u32>(Field::FileFlags) & SELF_TEST_FLAG == 0 {
        return;
    }
    report_file(process, Slot::Open, file, 0);
}

/// Whether the kernel opened the file itself, as a program or its interpreter.
#[inline(always)]
pub fn is_for_exec(file: Address) -> bool {
    file.get::<u32>(Field::FileFlags) & FMODE_EXEC != 0
}

#[inline(always)]
pub fn is_readable(file: Address) -> bool {
    file.get::<u32>(Field::FileMode) & FMODE_READ != 0
}

/// Sends the `OPEN` record of a file that the process holds, with `more_flags` set.
#[inline(always)]
pub fn report_file(process: Process, slot: Slot, file: Address, more_flags: u32) {
    let task = process.task;
    let Some(draft) = Draft::take(slot, task) else { return };
    if !draft.describe(task, file) {
        return;
    }
    if matches!(slot, Slot::Mapping) {
        draft.find_mapped_path(task, file);
    }
    let mode = file.get::<u32>(Field::FileMode);
    let mut flags = draft.record.flags | more_flags;
    if mode & (FMODE_READ | FMODE_WRITE) == FMODE_WRITE {
        flags = flags & !flag::COLD | flag::WRITE_ONLY;
    }
    if mode & FMODE_PATH != 0 {
        flags = flags & !flag::COLD | flag::HANDLE;
    }
    if mode & FMODE_CREATED != 0 {
        flags |= flag::CREATED;
    }
    draft.record.flags = flags | draft.walk.flags;
    let now = now();
    ring::begin(&mut draft.record.header, kind::OPEN, task, process.pid, now);
    let waits = flags & flag::COLD != 0
        && now.wrapping_sub(replace(&mut draft.last_cold, now)) >= LEAST_READ_NANOS;
    let mut urgency = Urgency::Lazy;
    if watch::at_open(process, &draft.record, waits) {
        draft.record.flags |= flag::WATCHED;
        urgency = Urgency::Brisk;
    }
    draft.send(if waits { Urgency::Soon } else { urgency });
}

enum Name {
    /// A `struct filename`.
    Kernel(Address),
    User(u64),
}

/// Reports absolute paths only: a relative one would cost a walk, for a small gain. The mount is
/// not known either, so pseudo filesystems are told by their usual places.
#[inline(always)]
fn report_lookup(task: Typed, slot: Slot, name: Name) {
    let Some((Process { pid, mark: Some(mark), .. }, now)) = Process::current_if_watched(task)
    else {
        return;
    };
    let Some(draft) = Draft::take(slot, task) else { return };
    let text = draft.walk.text.as_mut_ptr().cast();
    let room = MAX_PATH as u32 + 1;
    // SAFETY: the helpers check the source, and `text` is longer than `room`.
    let stored = unsafe {
        match name {
            Name::Kernel(name) => helpers::bpf_probe_read_kernel_str(
                text,
                room,
                name.get::<u64>(Field::FilenameName) as *const _,
            ),
            Name::User(path) => helpers::bpf_probe_read_user_str(text, room, path as *const _),
        }
    };
    // A path that fills the room may have been cut short.
    if stored < 2 || stored >= i64::from(room) || draft.walk.text[0] != b'/' {
        return;
    }
    if matches!(
        draft.walk.text,
        [_, b'p', b'r', b'o', b'c', b'/', ..]
            | [_, b's', b'y', b's', b'/', ..]
            | [_, b'd', b'e', b'v', b'/', ..]
    ) {
        return;
    }
    draft.walk.len = stored as u64 - 1;
    // SAFETY: `text` starts the walk, which is aligned for its words, and is far longer than this.
    let words = unsafe { &*(&raw const draft.walk).cast() };
    if !is_first(mark, Item::Name { digest: name_digest(words, draft.walk.len, now) }, now) {
        return;
    }
    draft.walk.flags = 0;
    draft.record.flags = flag::PRIVATE;
    ring::begin(&mut draft.record.header, kind::LOOKUP, task, pid, now);
    draft.send(Urgency::Lazy);
}
