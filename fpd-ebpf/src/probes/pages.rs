//! The pages that watched processes use. Every hook but the last yields `TOUCH`.
//!
//! | Hook | Fires for |
//! | --- | --- |
//! | `mm_filemap_get_pages` | a read, cached or not |
//! | `mm_filemap_map_pages` | a fault that maps the cached pages around it |
//! | `mm_filemap_fault` | any other fault |
//! | `mm_filemap_add_to_page_cache` | a miss, with the kernel's readahead. For kernels without the three above |
//! | `mm_filemap_delete_from_page_cache` | a page that the process drops itself, as a backup does. It yields `DISCARD` |

use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use fpd_common::record::{Cache, TouchRecord, kind};
use fpd_common::settings::Field;

use super::kernel::{Address, Typed, has, setting};
use super::mark::Mark;
use super::process::visible_pid;
use super::reported::{Item, is_first};
use super::ring::{self, NO_HEADER, Urgency};
use super::waits;

/// The depth of a file's tree of folios, with 64 slots in a node, up to 256 TiB.
const TREE_LEVELS: u32 = 6;
const POSIX_FADV_DONTNEED: u32 = 4;

#[btf_tracepoint(function = "mm_filemap_get_pages")]
pub fn pages_read(context: BtfTracePointContext) -> u32 {
    report(Typed(context.arg(0)), || (context.arg(1), context.arg(2)))
}

/// Where the kernel maps whole folios it still names only the pages around the fault. The others
/// would then be used without a trace.
#[btf_tracepoint(function = "mm_filemap_map_pages")]
pub fn pages_mapped(context: BtfTracePointContext) -> u32 {
    let mapping = Typed(context.arg(0));
    let first = context.arg(1);
    let last = context.arg(2);
    report(mapping, || {
        if setting!(maps_whole_folios) == 0 {
            return (first, last);
        }
        // A folio is aligned to its size.
        let at_first = folio_at(mapping.address(), first);
        let at_last = folio_at(mapping.address(), last);
        (first & !(pages_in(at_first) - 1), last | (pages_in(at_last) - 1))
    })
}

#[btf_tracepoint(function = "mm_filemap_fault")]
pub fn page_faulted(context: BtfTracePointContext) -> u32 {
    let mapping = Typed(context.arg(0));
    waits::note_need(Typed::current_task(), Some(cache(mapping)), 0);
    report(mapping, || (context.arg(1), context.arg(1)))
}

#[btf_tracepoint(function = "mm_filemap_add_to_page_cache")]
pub fn page_missed(context: BtfTracePointContext) -> u32 {
    report_miss(Typed(context.arg(0)))
}

#[inline(always)]
pub fn report_miss(folio: Typed) -> u32 {
    report(folio.follow(Field::FolioMapping), || {
        let first: u64 = folio.address().get(Field::FolioIndex);
        (first, first + pages_in(folio.address()) - 1)
    })
}

#[btf_tracepoint(function = "mm_filemap_delete_from_page_cache")]
pub fn page_dropped(context: BtfTracePointContext) -> u32 {
    let task = Typed::current_task();
    let Some(mark) = Mark::of(task.get(Field::TaskTgid)) else { return 0 };
    let Some(now) = mark.watched_now() else { return 0 };
    let mapping = Typed(context.arg(0)).follow(Field::FolioMapping);
    if asks_to_drop_pages(task) && is_first(mark, Item::Discard { file: identity(mapping) }, now) {
        send(kind::DISCARD, task, mapping, (0, 0), now);
    }
    0
}

/// Whether the task is in `fadvise(DONTNEED)`. The kernel also drops pages on a task's time that the
/// task never meant to: to free memory, at an open on FUSE, or when FUSE has no room for readahead.
#[inline(always)]
fn asks_to_drop_pages(task: Typed) -> bool {
    if !has(Field::RegsFourth) {
        return false;
    }
    // SAFETY: the verifier checks that the argument is a task.
    let registers = Typed(unsafe { helpers::bpf_task_pt_regs(task.0 as *mut _) } as u64);
    u64::from(registers.get::<u32>(Field::RegsCall)) == setting!(fadvise_call)
        && registers.get::<u32>(Field::RegsFourth) == POSIX_FADV_DONTNEED
}

/// The cached folio that holds a page, or null. This is the kernel's `xa_load`: the low bits of an
/// entry are 00 for a folio, and 10 for a node or, if it is small, for the number of a sibling slot.
#[inline(never)]
fn folio_at(mapping: Address, index: u64) -> Address {
    let mut entry: u64 = mapping.get(Field::MappingTree);
    for _ in 0..TREE_LEVELS {
        if entry & 3 != 2 {
            break;
        }
        let node = Address(entry - 2);
        let slot = |number: u64| node.at(Field::NodeSlots).plus((number & 63) * 8).read::<u64>();
        entry = slot(index >> (node.get::<u8>(Field::NodeShift) & 63));
        if entry & 3 == 2 && entry < 64 << 2 {
            entry = slot(entry >> 2);
        }
    }
    Address(if entry & 3 == 0 { entry } else { 0 })
}

#[inline(always)]
pub fn pages_in(folio: Address) -> u64 {
    let large = folio.get::<u64>(Field::FolioFlags) & setting!(large_folio) != 0;
    if large && has(Field::FolioOrder) { 1 << (folio.get::<u8>(Field::FolioOrder) & 31) } else { 1 }
}

#[inline(always)]
fn report(mapping: Typed, pages: impl FnOnce() -> (u64, u64)) -> u32 {
    let task = Typed::current_task();
    let Some(mark) = Mark::of(task.get(Field::TaskTgid)) else { return 0 };
    let Some(now) = mark.watched_now() else { return 0 };
    let (first, last) = pages();
    if is_first(mark, Item::Pages { file: identity(mapping), first, last }, now) {
        send(kind::TOUCH, task, mapping, (first, last), now);
    }
    0
}

/// A number for the file. The verifier allows no arithmetic on the mapping's own pointer, and the
/// inode number tells when an address has been reused.
#[inline(always)]
pub fn identity(mapping: Typed) -> u64 {
    let ino: u64 = mapping.get_through(Field::MappingHost, Field::InodeIno);
    mapping.address().get::<u64>(Field::MappingHost) ^ ino.rotate_left(32)
}

#[inline(always)]
pub fn cache(mapping: Typed) -> Cache {
    Cache {
        mapping: mapping.0,
        ino: mapping.address().follow(Field::MappingHost).get(Field::InodeIno),
    }
}

#[inline(always)]
fn send(kind: u32, task: Typed, mapping: Typed, (first, last): (u64, u64), now: u64) {
    let mut record = TouchRecord { header: NO_HEADER, cache: cache(mapping), first, last };
    ring::begin(&mut record.header, kind, task, visible_pid(task), now);
    // SAFETY: the length is the record's.
    unsafe { ring::send((&raw mut record).cast(), size_of::<TouchRecord>(), Urgency::Lazy) };
}
