//! The files that a launch mapped before the sleeping hooks were attached.
//!
//! This is an iterator, which the daemon runs over one process's memory areas. It yields `OPEN` for
//! each file, and writes a [`Mapping`] to its own output for each area of one.

use aya_ebpf::helpers::generated as helpers;
use fpd_common::record::{Cache, Mapping};
use fpd_common::settings::Field;

use super::file::{Slot, cache_of};
use super::kernel::{Address, Typed};
use super::mark::Mark;
use super::open;
use super::process::{Process, visible_pid};

/// The kernel's `struct bpf_iter__task_vma`. The last call has neither task nor area.
#[repr(C)]
pub struct Context {
    /// Points to a `struct bpf_iter_meta`, which starts with the output.
    meta: *const *mut aya_ebpf::bindings::seq_file,
    task: u64,
    area: u64,
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task_vma")]
pub fn area_mapped(context: &Context) -> u32 {
    let task = Typed(context.task);
    let area = Address(context.area);
    if task.0 == 0 || area.0 == 0 {
        return 0;
    }
    let tgid = task.get(Field::TaskTgid);
    let file = area.follow(Field::VmaFile);
    // Only a process in scope has a mark.
    let Some(mark) = Mark::of(tgid).filter(|mark| mark.ours == 0 && file.0 != 0) else { return 0 };
    let first_page = area.get(Field::VmaOffset);
    if first_page == 0 && !open::is_for_exec(file) {
        let process = Process { task, tgid, pid: visible_pid(task), mark: Some(mark) };
        open::report_file(process, Slot::Mapping, file, 0);
    }
    let pages = cache_of(file);
    let mut mapping = Mapping {
        cache: Cache {
            mapping: pages.0,
            ino: pages.follow(Field::MappingHost).get(Field::InodeIno),
        },
        start: area.get(Field::VmaStart),
        end: area.get(Field::VmaEnd),
        first_page,
    };
    // SAFETY: the verifier checks the context's pointers, and the length is the value's.
    unsafe {
        helpers::bpf_seq_write(
            *context.meta,
            (&raw mut mapping).cast(),
            size_of::<Mapping>() as u32,
        )
    };
    0
}
