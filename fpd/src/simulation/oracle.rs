//! A prefetcher that knows the trace. At its start it asks for all that will be used, in the order
//! of need, and takes no time to do so.

use super::disk::{DiskModel, REQUEST_PAGES};
use super::kernel::Kernel;
use super::script::{Access, Script};
use crate::engine::{PageRange, PageSet};
use crate::trace::PAGE;

pub fn read_ahead(script: &Script, disk: &DiskModel, kernel: &mut Kernel<'_>) {
    let accesses = || script.steps.iter().filter_map(|step| step.access);
    let mut used = vec![PageSet::default(); script.files.nodes.len()];
    for access in accesses() {
        if let Access::Pages(id, pages) = access {
            used[id].insert(pages);
        }
    }
    // A gap is read along if that is cheaper than one more request.
    let gap = u32::try_from(disk.record().bytes_per_request() / PAGE).unwrap_or(u32::MAX);
    let wanted: Vec<PageSet> = used.iter().map(|pages| bridged(pages, gap)).collect();
    for access in accesses() {
        kernel.read_name_ahead(access.node(), matches!(access, Access::Entries(_)), script.start);
        let Access::Pages(id, pages) = access else { continue };
        let requests = PageRange {
            start: pages.start - pages.start % REQUEST_PAGES,
            end: pages.end.checked_next_multiple_of(REQUEST_PAGES).unwrap_or(u32::MAX),
        };
        let runs = wanted[id].ranges();
        if let Some(run) = runs.get(runs.partition_point(|run| run.end <= pages.start)) {
            kernel.read(id, run.within(requests), script.start);
        }
    }
}

fn bridged(pages: &PageSet, gap: u32) -> PageSet {
    let between = |pair: &[PageRange]| PageRange { start: pair[0].end, end: pair[1].start };
    let gaps = pages.ranges().windows(2).map(between).filter(|it| it.count() <= gap);
    let mut all = pages.clone();
    gaps.for_each(|range| all.insert(range));
    all
}
