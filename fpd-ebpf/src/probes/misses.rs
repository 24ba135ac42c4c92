//! Cache misses, which are all that is seen of files while the probes sleep.
//!
//! The hook is `mm_filemap_add_to_page_cache`, which no cached access reaches. Asleep, it yields:
//!
//! | Record | When |
//! | --- | --- |
//! | `MISS` | A process misses for the first time in [`MISS_QUIET_SECONDS`] |
//! | `OPEN` | It misses for the first time in a file that it holds open |
//! | `TOUCH` | A watched process misses |
//!
//! So a cold launch is reported from its first uncached file on, however long the daemon takes to
//! attach the other hooks. Awake, it counts each thread's misses for `waits`, and yields those
//! records only for the miss with which a process resumes after a pause.

use core::ffi::c_void;
use core::mem::replace;

use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use fpd_common::record::{Header, flag, kind};
use fpd_common::settings::{Field, MISS_QUIET_SECONDS};

use super::file::{Slot, is_regular};
use super::kernel::{Address, Typed, now, setting};
use super::mark::Mark;
use super::process::Process;
use super::reported::{Item, is_first};
use super::ring::{self, NO_HEADER, Urgency};
use super::{controls, open, pages, waits};

/// The file that missed is sought among this many of the process's descriptors.
const DESCRIPTORS: u32 = 256;

#[btf_tracepoint(function = "mm_filemap_add_to_page_cache")]
pub fn cache_missed(context: BtfTracePointContext) -> u32 {
    let folio = Typed(context.arg(0));
    let mapping = folio.follow(Field::FolioMapping);
    let inode = mapping.follow(Field::MappingHost).address();
    let offset = folio.address().get::<u64>(Field::FolioIndex) << (setting!(page_shift) & 31);
    // The hook also fires for a write past the end of a file, and for a disk's metadata.
    if offset >= inode.get(Field::InodeSize) {
        return 0;
    }
    let task = Typed::current_task();
    let is_data = is_regular(inode);
    if !controls::asleep() {
        let file = is_data.then(|| pages::cache(mapping));
        waits::note_need(task, file, pages::pages_in(folio.address()) as u32);
    }
    if !is_data {
        return 0;
    }
    let Some(mut process) = Process::current(task).filter(|it| !it.is_daemon()) else { return 0 };
    let now = now();
    if process.mark.is_none() && Mark::PLAIN.put(process.tgid, now) {
        process.mark = Mark::of(process.tgid);
    }
    let Some(mark) = &mut process.mark else { return 0 };
    let second = (now / 1_000_000_000) as u32;
    let turned_cold = second >= replace(&mut mark.quiet_from, second + MISS_QUIET_SECONDS);
    let uncached = mapping.get::<u64>(Field::MappingPages) <= pages::pages_in(folio.address());
    // A server whose pages were reclaimed while it was idle opens nothing to say so.
    let resumes = match mark.watched(now) {
        true => mark.has_been_quiet(now),
        false => (turned_cold || uncached) && now >= mark.until,
    };
    if !controls::asleep() && !resumes {
        return 0;
    }
    let new_to_watch =
        mark.watched(now) && is_first(mark, Item::Miss { file: pages::identity(mapping) }, now);
    if resumes || turned_cold || uncached || new_to_watch {
        let file = open_file(task.address(), mapping.address());
        if file.0 != 0 && !open::is_readable(file) {
            // A log that is appended to has its last page read first.
            return 0;
        }
        if resumes {
            mark.resume(now);
        }
        if file.0 != 0 {
            let flags = if uncached { flag::FROM_MISS | flag::COLD } else { flag::FROM_MISS };
            report_open(file.0, flags);
        }
    }
    pages::report_miss(folio);
    // This wakes the daemon, so it comes after the records that tell what is missing.
    if turned_cold {
        let mut header = NO_HEADER;
        ring::begin(&mut header, kind::MISS, task, process.pid, now);
        // SAFETY: the length is the record's.
        unsafe { ring::send(&raw mut header, size_of::<Header>(), Urgency::Soon) };
    }
    0
}

/// A global function, so that the verifier checks it once and not for each way of reaching it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_open(file: u64, flags: u32) -> u32 {
    let Some(process) = Process::current(Typed::current_task()) else { return 0 };
    open::report_file(process, Slot::Miss, Address(file), flags);
    1
}

/// A search of a task's descriptors for the file whose pages `mapping` holds.
struct Search {
    files: Address,
    mapping: Address,
    found: Address,
}

/// That file, or null. The verifier would go through a plain loop once for each descriptor.
#[inline(always)]
fn open_file(task: Address, mapping: Address) -> Address {
    let table = task.follow(Field::TaskFiles).follow(Field::FilesTable);
    let count = table.get::<u32>(Field::TableSize).min(DESCRIPTORS);
    let mut search = Search { files: table.follow(Field::TableFds), mapping, found: Address(0) };
    // SAFETY: `try_descriptor` takes this context, which outlives the call.
    unsafe { helpers::bpf_loop(count, try_descriptor as *mut c_void, (&raw mut search).cast(), 0) };
    search.found
}

extern "C" fn try_descriptor(descriptor: u32, search: &mut Search) -> u64 {
    let file = Address(search.files.plus(u64::from(descriptor) * 8).read());
    if file.0 == 0 || super::file::cache_of(file) != search.mapping {
        return 0;
    }
    search.found = file;
    1
}
