//! The reads that the kernel makes when a process uses pages, after `mm/readahead.c` and
//! `mm/filemap.c`.
//!
//! The ledger's `unaided` only counts such reads after the fact. This starts each at its time, which
//! decides what overlaps with computing and with fpd's own reads.

use super::files::NodeId;
use super::kernel::Kernel;
use crate::clock::Moment;
use crate::engine::PageRange;
use crate::prefetch::Stall;

/// A fault maps so many cached pages around it. A trace shows them all, and not which were needed.
/// They are all taken to be, the one in the middle first.
const FAULT_AROUND: u32 = 16;

#[derive(Clone, Copy, Default)]
struct FileState {
    /// The latest window, and the page whose use starts the next.
    window: Option<(PageRange, u32)>,
    /// The page after the latest that was used.
    next: u32,
}

pub struct Readahead {
    most_pages: u32,
    files: Vec<FileState>,
}

impl Readahead {
    pub fn new(most_pages: u32, files: usize) -> Self {
        Self { most_pages, files: vec![FileState::default(); files] }
    }

    /// Uses as many of the pages as it can without waiting, and leaves the rest in `pages`.
    pub fn use_pages(
        &mut self,
        kernel: &mut Kernel<'_>,
        id: NodeId,
        pages: &mut PageRange,
        now: Moment,
    ) -> Result<(), Stall> {
        let node = &kernel.files.nodes[id];
        // A loader reads a library's header before it maps the file.
        let faults = node.is_mapped && node.has_touches && *pages != PageRange::head(1);
        let before = kernel.disk.totals;
        while pages.count() > 0 {
            let (end, arrival) = if faults {
                self.fault(kernel, id, *pages, now)
            } else {
                self.read(kernel, id, *pages, now)
            };
            if arrival > now {
                return Err(Stall { until: arrival, load: kernel.disk.totals - before });
            }
            pages.start = end;
            self.files[id].next = end;
        }
        Ok(())
    }

    /// Returns where the first part of the pages ends, and when that part can be used.
    fn read(
        &mut self,
        kernel: &mut Kernel<'_>,
        id: NodeId,
        pages: PageRange,
        now: Moment,
    ) -> (u32, Moment) {
        let (page, wanted) = (pages.start, pages.count());
        if kernel.read_holding(id, page).is_none() {
            let is_in_order = page == 0 || kernel.read_holding(id, page - 1).is_some();
            if is_in_order || wanted > self.most_pages {
                let size = self.first_size(wanted);
                let trigger = page.saturating_add(if size > wanted { wanted } else { size / 2 });
                self.start_window(kernel, id, (page, size), trigger, now);
            } else {
                kernel.read(id, pages, now);
            }
        }
        let (end, arrival) = kernel.read_holding(id, page).unwrap_or((pages.end, now));
        let used = PageRange { start: page, end: end.min(pages.end) };
        self.read_on(kernel, id, used, now);
        (used.end, arrival)
    }

    /// Like [`Self::read`].
    fn fault(
        &mut self,
        kernel: &mut Kernel<'_>,
        id: NodeId,
        pages: PageRange,
        now: Moment,
    ) -> (u32, Moment) {
        let used =
            PageRange { end: pages.start.saturating_add(FAULT_AROUND), ..pages }.within(pages);
        for page in [used.start.midpoint(used.end)].into_iter().chain(used.start..used.end) {
            if kernel.read_holding(id, page).is_none() {
                // Recent kernels read code from the fault on, and other mappings around it. A page
                // that is used alone is one that was written to, so it is no code.
                let size = self.most_pages;
                let start = if used.count() > 1 { page } else { page.saturating_sub(size / 2) };
                let trigger = start.saturating_add(size - size / 4);
                self.start_window(kernel, id, (start, size), trigger, now);
            }
            if let Some((_, arrival)) = kernel.read_holding(id, page).filter(|it| it.1 > now) {
                return (used.end, arrival);
            }
        }
        // Only a process that goes through the file in order is sure to meet the trigger.
        if used.start == self.files[id].next {
            self.read_on(kernel, id, used, now);
        }
        (used.end, now)
    }

    /// Starts the next window if the latest one's trigger is among the `used` pages.
    fn read_on(&mut self, kernel: &mut Kernel<'_>, id: NodeId, used: PageRange, now: Moment) {
        if let Some((window, trigger)) = self.files[id].window
            && (used.start..used.end).contains(&trigger)
            && window.end < kernel.files.nodes[id].pages()
        {
            let growth = if window.count() < self.most_pages / 16 { 4 } else { 2 };
            let size = (window.count() * growth).min(self.most_pages);
            self.start_window(kernel, id, (window.end, size), window.end, now);
        }
    }

    fn first_size(&self, wanted: u32) -> u32 {
        match wanted.min(self.most_pages).next_power_of_two() {
            size if size <= self.most_pages / 32 => size * 4,
            size if size <= self.most_pages / 4 => size * 2,
            _ => self.most_pages,
        }
    }

    fn start_window(
        &mut self,
        kernel: &mut Kernel<'_>,
        id: NodeId,
        (start, size): (u32, u32),
        trigger: u32,
        now: Moment,
    ) {
        let window = PageRange { start, end: start.saturating_add(size) };
        self.files[id].window = Some((window, trigger));
        kernel.read(id, window.within(PageRange::head(kernel.files.nodes[id].pages())), now);
    }
}
