//! The time for which watched threads are off the CPU because they wait for storage.
//!
//! The hook is `sched_switch`. It notes the time when a thread goes to sleep. When the thread gets a
//! CPU again it is still where it slept, so its registers and its path walk tell what it waited for.
//! If that was storage, the hook yields `WAIT`.
//!
//! The kernel's own mark for an I/O wait is not enough. FUSE sleeps interruptibly without it, and so
//! do XFS's metadata reads and a lookup that waits for another thread's.

use core::mem::{replace, take};

use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::BtfTracePointContext;
use fpd_common::record::{Cache, WaitFacts, cause, kind};
use fpd_common::settings::{Field, sleeps};

use super::file::{Draft, Slot};
use super::kernel::{Address, Typed, has, now, setting};
use super::mark::Mark;
use super::process::{Process, visible_pid, visible_thread};
use super::ring::{self, Urgency};

/// Values of a task's state. A frozen or stopped task has further bits, and waits for no storage.
const INTERRUPTIBLE: u32 = 1;
const UNINTERRUPTIBLE: u32 = 2;
/// In place of a system call's number: the thread entered the kernel by a fault or an interrupt.
const NO_CALL: u32 = u32::MAX;

/// What a sleep in each system call means, as values of [`sleeps`]. Filled in by the loader.
#[unsafe(no_mangle)]
static SLEEPS: [u8; 512] = [0; 512];

/// By the low bits of a thread's id. If two want one slot, a wait goes unreported.
#[map]
static THREADS: Array<Thread> = Array::with_max_entries(SLOTS, 0);
const SLOTS: u32 = 8192;

#[repr(C)]
struct Thread {
    id: u32,
    /// The pages that it has had read since its last reported wait.
    missed_pages: u32,
    /// When it went to sleep, or 0 while it runs.
    asleep_since: u64,
    /// The file of its latest fault or miss. Nothing else tells which file a fault waits for.
    latest_file: Cache,
    interruptible: bool,
}

impl Thread {
    #[inline(always)]
    fn slot(id: u32) -> Option<&'static mut Self> {
        // SAFETY: an array's values live as long as the map. A race only loses a wait.
        THREADS.get_ptr_mut(id % SLOTS).map(|thread| unsafe { &mut *thread })
    }

    #[inline(always)]
    fn claim(task: Typed) -> Option<&'static mut Self> {
        let id = task.get(Field::TaskPid);
        let thread = Self::slot(id)?;
        if replace(&mut thread.id, id) != id {
            thread.missed_pages = 0;
            thread.asleep_since = 0;
            thread.latest_file = Cache { mapping: 0, ino: 0 };
        }
        Some(thread)
    }
}

/// Notes that the current thread needs `file`, and has had so many pages read. A disk's own
/// metadata comes with no file.
#[inline(always)]
pub fn note_need(task: Typed, file: Option<Cache>, missed_pages: u32) {
    if Mark::of(task.get(Field::TaskTgid)).is_some_and(|mark| mark.records_left > 0)
        && let Some(thread) = Thread::claim(task)
    {
        thread.missed_pages = thread.missed_pages.saturating_add(missed_pages);
        if let Some(file) = file {
            thread.latest_file = file;
        }
    }
}

#[btf_tracepoint(function = "sched_switch")]
pub fn switched(context: BtfTracePointContext) -> u32 {
    let preempted = context.arg::<u64>(0) & 1 != 0;
    let state = context.arg::<u64>(3) as u32;
    if !preempted && (state == INTERRUPTIBLE || state & UNINTERRUPTIBLE != 0) {
        note_sleep(state == INTERRUPTIBLE);
    }
    report_wait(Typed(context.arg(2)));
    0
}

/// A global function, so that the verifier checks what follows it only once.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_sleep(interruptible: bool) -> u32 {
    let task = Typed::current_task();
    let watched = Mark::of(task.get(Field::TaskTgid)).and_then(Mark::watched_now);
    // A launch is watched from the end of its `execve`, which has read the program's headers by then.
    let starts_launch = || {
        meaning_of_sleep(task).0 == sleeps::EXEC
            && Process::current(task).is_some_and(|process| !process.is_daemon())
    };
    let Some(now) = watched.or_else(|| starts_launch().then(now)) else { return 0 };
    if let Some(thread) = Thread::claim(task) {
        thread.asleep_since = now;
        thread.interruptible = interruptible;
    }
    1
}

/// What a sleep means in the system call that the task is in, and the call's first argument.
#[inline(always)]
fn meaning_of_sleep(task: Typed) -> (u8, u64) {
    if !has(Field::RegsCall) {
        return (sleeps::MAPPED_PAGES, 0);
    }
    // SAFETY: the verifier checks that the argument is a task.
    let registers = Typed(unsafe { helpers::bpf_task_pt_regs(task.0 as *mut _) } as u64);
    let number: u32 = registers.get(Field::RegsCall);
    let meaning = if number == NO_CALL {
        sleeps::FAULT
    } else if task.get::<u32>(Field::TaskStatus) & setting!(compat_flag) as u32 != 0 {
        // A 32-bit program's calls have other numbers.
        sleeps::MAPPED_PAGES
    } else {
        // SAFETY: a reference is valid to read. Volatile keeps the zeros from being folded in.
        SLEEPS.get(number as usize).map_or(0, |it| unsafe { core::ptr::read_volatile(it) })
    };
    (meaning, registers.get(Field::RegsFirst))
}

/// The task is about to run again.
#[inline(always)]
fn report_wait(task: Typed) {
    let id = task.get(Field::TaskPid);
    let Some(thread) = Thread::slot(id).filter(|it| it.id == id && it.asleep_since != 0) else {
        return;
    };
    let since = take(&mut thread.asleep_since);
    let (meaning, descriptor) = meaning_of_sleep(task);
    let walk = task.address().follow(Field::TaskNameidata);
    if meaning == 0 && walk.0 == 0 {
        return;
    }
    let Some(draft) = Draft::take(Slot::Wait, task) else { return };
    let in_io = task.address().get::<u8>(Field::TaskIowait) & setting!(iowait_bit) as u8 != 0;
    // In these calls only FUSE sleeps interruptibly. Other sleeps are for locks and for memory.
    let for_storage = in_io || thread.interruptible;
    let cause = match meaning {
        _ if walk.0 != 0 => {
            let cause = if meaning == sleeps::EXEC { cause::EXEC } else { cause::LOOKUP };
            draft.describe_lookup(task, walk).then_some(cause)
        }
        sleeps::DESCRIPTOR => {
            let file = file_of(task.address(), descriptor as u32);
            draft.describe(task, file).then_some(cause::READ)
        }
        sleeps::ATTRIBUTES if for_storage => Some(draft.describe_none(cause::LOOKUP)),
        sleeps::EXEC if for_storage => Some(draft.describe_none(cause::EXEC)),
        sleeps::FAULT if for_storage => Some(draft.describe_none(cause::FAULT)),
        sleeps::MAPPED_PAGES if in_io && !thread.interruptible => {
            Some(draft.describe_none(cause::FAULT))
        }
        _ => None,
    };
    let Some(cause) = cause else { return };
    if cause == cause::FAULT {
        draft.record.cache = thread.latest_file;
    }
    let now = now();
    draft.record.set_wait(WaitFacts {
        cause,
        nanos: now.wrapping_sub(since),
        thread: visible_thread(task),
        missed_pages: take(&mut thread.missed_pages),
    });
    if let Some(mark) = Mark::of(task.get(Field::TaskTgid)) {
        mark.records_left = mark.records_left.saturating_sub(1);
    }
    ring::begin(&mut draft.record.header, kind::WAIT, task, visible_pid(task), now);
    // The daemon has to see soon if its reads are holding someone up.
    draft.send(Urgency::Brisk);
}

/// The task's file of this descriptor, or null.
#[inline(always)]
fn file_of(task: Address, descriptor: u32) -> Address {
    let table = task.follow(Field::TaskFiles).follow(Field::FilesTable);
    if descriptor >= table.get(Field::TableSize) {
        return Address(0);
    }
    Address(table.follow(Field::TableFds).plus(u64::from(descriptor) * 8).read())
}
