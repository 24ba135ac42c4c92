//! The pages that watched processes use. Every hook yields `TOUCH`.
//!
//! | Hook | Fires for |
//! | --- | --- |
//! | `mm_filemap_get_pages` | a read, cached or not |
//! | `mm_filemap_map_pages` | a fault that maps the cached pages around it |
//! | `mm_filemap_fault` | any other fault |
//! | `mm_filemap_add_to_page_cache` | a miss, with the kernel's readahead. For kernels without the three above |

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use fpd_common::record::{Cache, TouchRecord, kind};
use fpd_common::settings::Field;

use super::kernel::{Typed, has, now, setting};
use super::process::{current_tgid, mark_of, visible_pid};
use super::ring::{self, NO_HEADER, wake};

#[btf_tracepoint(function = "mm_filemap_get_pages")]
pub fn pages_read(context: BtfTracePointContext) -> u32 {
    report(Typed(context.arg(0)), context.arg(1), context.arg(2))
}

#[btf_tracepoint(function = "mm_filemap_map_pages")]
pub fn pages_mapped(context: BtfTracePointContext) -> u32 {
    report(Typed(context.arg(0)), context.arg(1), context.arg(2))
}

#[btf_tracepoint(function = "mm_filemap_fault")]
pub fn page_faulted(context: BtfTracePointContext) -> u32 {
    report(Typed(context.arg(0)), context.arg(1), context.arg(1))
}

#[btf_tracepoint(function = "mm_filemap_add_to_page_cache")]
pub fn page_missed(context: BtfTracePointContext) -> u32 {
    let folio = Typed(context.arg(0));
    let first: u64 = folio.address().get(Field::FolioIndex);
    let large = folio.address().get::<u64>(Field::FolioFlags)
        & u64::from(setting(|all| &all.large_folio))
        != 0;
    let order = if large && has(Field::FolioOrder) {
        folio.address().get::<u8>(Field::FolioOrder) & 31
    } else {
        0
    };
    report(folio.follow(Field::FolioMapping), first, first + (1 << order) - 1)
}

#[inline(always)]
fn report(mapping: Typed, first: u64, last: u64) -> u32 {
    let Some(mark) = mark_of(current_tgid()) else { return 0 };
    let now = now();
    if !mark.watched(now) {
        return 0;
    }
    mark.spend_record();
    let cache =
        Cache { mapping: mapping.0, ino: mapping.follow(Field::MappingHost).get(Field::InodeIno) };
    let mut record = TouchRecord { header: NO_HEADER, cache, first, last };
    let task = Typed::current_task();
    ring::begin(&mut record.header, kind::TOUCH, task, visible_pid(task), now);
    // SAFETY: the length is the record's.
    unsafe { ring::send((&raw mut record).cast(), size_of::<TouchRecord>(), wake::BATCHED) };
    0
}
