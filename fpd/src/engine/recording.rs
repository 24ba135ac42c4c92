//! A run in the making.

use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::action::Stamp;
use super::files::Files;
use super::pages::{PageRange, PageSet, pages_for};
use super::run::{Label, MAX_RANGES, MAX_STEPS, Run, Step, StepKind, Usage};
use crate::predict::FileId;
use crate::trace::{File, Flags, Touch};

/// Later touches of a file open a new step once this many pages or steps have passed, so that a
/// plan reads in the order of need without asking for every page alone.
const STEP_PAGES: u32 = 128;
const STEP_DISTANCE: usize = 64;
/// How often one file's repeated references are recorded.
const REPEATS: u8 = 4;
/// So many further repeats in a row, of files that are cached or never read, make a loop.
pub const LOOP_REPEATS: usize = 1024;
/// The bytes that a distinct file costs here, beside its step.
const SEEN_COST: usize = 160;

/// Holds its program and each step's file once.
pub struct Recording {
    pub label: Label,
    steps: Vec<Step>,
    seen: HashMap<FileId, Seen>,
    by_inode: HashMap<(u64, u64), FileId>,
    pages: u32,
    ranges: usize,
    /// They may not crowd out the files that are read.
    lookups: usize,
    /// The references since the last step or evicted file.
    repeats: usize,
    /// Its memory, with the paths that it was the first to hold.
    pub burden: usize,
    max_burden: usize,
}

#[derive(Default)]
struct Seen {
    references: u8,
    data: Option<Data>,
}

struct Data {
    first_step: u32,
    latest_step: u32,
    /// [`Recording::pages`] when the latest step began.
    pages_before: u32,
    /// Those of the open.
    flags: Flags,
    pages: PageSet,
}

impl Data {
    /// Misses show everything only if nothing was cached to begin with.
    fn is_mapped(&self) -> bool {
        self.flags.contains(Flags::TOUCHES) || self.flags.contains(Flags::MISSES | Flags::COLD)
    }
}

impl Recording {
    pub fn new(label: Label, max_burden: usize, files: &mut Files) -> Self {
        files.hold(label.program.0);
        Self {
            label,
            steps: Vec::new(),
            seen: HashMap::default(),
            by_inode: HashMap::default(),
            pages: 0,
            ranges: 0,
            lookups: 0,
            repeats: 0,
            burden: 0,
            max_burden,
        }
    }

    pub fn is_full(&self) -> bool {
        self.steps.len() >= MAX_STEPS || self.burden >= self.max_burden
    }

    /// Whether it only goes round files that it has opened often, and need not wait for.
    pub fn is_looping(&self) -> bool {
        self.repeats > LOOP_REPEATS
    }

    /// Adds a step unless it tells nothing new. Returns whether this is the file's first reference.
    pub fn note(
        &mut self,
        kind: StepKind,
        id: FileId,
        file: &File,
        link: u32,
        files: &mut Files,
    ) -> bool {
        self.lookups += usize::from(kind == StepKind::Lookup && !self.seen.contains_key(&id));
        let crowding = self.lookups > MAX_STEPS / 2 || self.burden > self.max_burden / 4 * 3;
        if self.is_full() || kind == StepKind::Lookup && crowding {
            return false;
        }
        let seen = match self.seen.entry(id) {
            Entry::Occupied(_) if kind == StepKind::Lookup => return false,
            Entry::Occupied(seen) => seen.into_mut(),
            Entry::Vacant(slot) => {
                self.burden += SEEN_COST
                    + files.get(id).filter(|entry| entry.is_new()).map_or(0, |entry| entry.cost());
                slot.insert(Seen::default())
            }
        };
        let first = seen.references == 0 && kind != StepKind::Lookup;
        let mut step = Step { link, ..Step::new(id, kind) };
        if kind.opens_data() && seen.data.is_none() {
            (step.size, step.stamp) = (pages_for(file.size), Stamp::of(file.size, file.mtime));
            let at = self.steps.len() as u32;
            // The kernel reads an executable's header before the exec shows.
            let header = PageRange::head(u32::from(kind != StepKind::Open));
            step.pages.insert(header);
            seen.data = Some(Data {
                first_step: at,
                latest_step: at,
                pages_before: self.pages,
                flags: file.flags,
                pages: header.into(),
            });
            self.by_inode.insert((file.dev, file.ino), id);
        } else if seen.references > REPEATS {
            let evicted = file.flags.contains(Flags::COLD)
                && seen.data.as_ref().is_some_and(|data| !data.pages.is_empty());
            self.repeats = if evicted { 0 } else { self.repeats.saturating_add(1) };
            return false;
        } else if seen.references > 0 && kind != StepKind::Spawn {
            step.kind = StepKind::Again;
        }
        seen.references += u8::from(kind != StepKind::Lookup);
        self.push(step, files);
        first
    }

    /// Returns the file and its pages that are new, if this recording has opened that file.
    pub fn touch(&mut self, touch: Touch, files: &mut Files) -> Option<(FileId, PageRange)> {
        let id = *self.by_inode.get(&(touch.dev, touch.ino))?;
        let full = self.is_full();
        let data = self.seen.get_mut(&id)?.data.as_mut()?;
        let latest = data.latest_step as usize;
        let Step { size, stamp, .. } = self.steps[latest];
        let range = PageRange {
            start: touch.first,
            end: touch.first.saturating_add(touch.count).min(size),
        };
        let new = data.pages.lacks(range);
        if new.is_empty() || self.ranges + new.ranges().len() > MAX_RANGES {
            return Some((id, range));
        }
        let ranges_before = data.pages.ranges().len();
        data.pages.insert(range);
        let distance = self.steps.len() - 1 - latest;
        let sequential = distance == 0 && data.pages.ranges().len() <= ranges_before;
        let recent = distance < STEP_DISTANCE && self.pages - data.pages_before < STEP_PAGES;
        let pages_before = self.pages;
        self.pages = self.pages.saturating_add(new.count());
        if sequential || recent || full {
            let pages = &mut self.steps[latest].pages;
            let before = pages.ranges().len();
            pages.add(&new);
            let grown = pages.ranges().len().saturating_sub(before);
            self.ranges += grown;
            self.burden += 2 * grown * size_of::<PageRange>();
        } else {
            (data.latest_step, data.pages_before) = (self.steps.len() as u32, pages_before);
            self.push(Step { size, stamp, pages: new, ..Step::new(id, StepKind::More) }, files);
        }
        Some((id, range))
    }

    fn push(&mut self, step: Step, files: &mut Files) {
        files.hold(step.file);
        self.burden += step.cost();
        self.ranges += step.pages.ranges().len();
        self.repeats = 0;
        self.steps.push(step);
    }

    pub fn has_referenced(&self, file: FileId) -> bool {
        self.seen.get(&file).is_some_and(|seen| seen.references > 0)
    }

    /// The step that opened the file, with all the pages that were used so far.
    pub fn whole_step(&self, file: FileId) -> Option<Step> {
        let data = self.seen.get(&file)?.data.as_ref()?;
        Some(Step {
            pages: data.pages.clone(),
            mapped: data.is_mapped(),
            ..self.steps[data.first_step as usize].clone()
        })
    }

    pub fn saw_pages(&self) -> bool {
        let sighted = |data: &Data| data.flags.is_watched();
        self.seen.values().filter_map(|seen| seen.data.as_ref()).any(sighted)
    }

    /// Whether some file's pages were not all seen, so that earlier runs have something to add.
    pub fn has_blind_spots(&self) -> bool {
        self.seen
            .values()
            .filter_map(|seen| seen.data.as_ref())
            .any(|data| !data.flags.contains(Flags::TOUCHES))
    }

    /// Takes over what `earlier` runs know of files whose touches this one did not see. A page
    /// that was prefetched never misses, so a map that is learned from misses may only grow.
    pub fn inherit<'a>(&mut self, earlier: impl Iterator<Item = &'a Run>) {
        let mut known: HashMap<FileId, bool> = HashMap::default();
        for old in earlier
            .flat_map(|run| &run.steps)
            .filter(|old| old.kind.opens_data() || old.kind == StepKind::More)
        {
            let Some(data) = self.seen.get_mut(&old.file).and_then(|seen| seen.data.as_mut())
            else {
                continue;
            };
            let step = &mut self.steps[data.first_step as usize];
            if data.flags.contains(Flags::TOUCHES) || step.stamp != old.stamp {
                continue;
            }
            *known.entry(old.file).or_default() |= old.mapped;
            for &range in old.pages.ranges() {
                let new = data.pages.lacks(range);
                if self.ranges + new.ranges().len() <= MAX_RANGES {
                    self.ranges += new.ranges().len();
                    step.pages.add(&new);
                    data.pages.insert(range);
                }
            }
        }
        for (file, mapped) in known {
            if let Some(data) = self.seen.get_mut(&file).and_then(|seen| seen.data.as_mut()) {
                data.flags = if mapped { Flags::TOUCHES } else { data.flags - Flags::COLD };
            }
        }
    }

    pub fn finish(mut self, usage: Usage, files: &Files) -> Run {
        for data in self.seen.values().filter_map(|seen| seen.data.as_ref()) {
            self.steps[data.first_step as usize].mapped = data.is_mapped();
        }
        Run::new(self.label, usage, self.steps, files)
    }
}
